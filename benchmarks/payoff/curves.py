"""Error against wall time for programs in time, on uniform, refined and moved meshes."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from payoff import transient
from payoff.evolutions import PROGRAMS
from tracemesh.progress import table

#: Cells along a side, for each way. A refined mesh has that many before it is refined twice.
SIZES = {
    "Nagumo, 2D": {"uniform": (40, 80, 160, 280), "refined": (16, 28, 48), "moved": (20, 28, 40)},
    "rotating hill": {"uniform": (48, 96, 192), "refined": (20, 32, 48), "moved": (24, 34, 48)},
    "porous medium, 2D": {"uniform": (32, 64, 96), "refined": (12, 20, 32), "moved": (32, 48, 64)},
    "spreading Gaussian": {"uniform": (34, 50, 72), "refined": (14, 20, 28), "moved": (24, 34, 50)},
}
STYLES = {"uniform": "s-C7", "refined": "^-C0", "moved": "o-C3", "remeshed": "^-C0", "both": "D-C2"}
#: The seconds and the error of each run, by the way and in the order of the sizes.
type Curves = dict[str, list[tuple[float, float]]]


def measure(name: str) -> Curves:
    """Every run of one program."""
    program, comm = PROGRAMS[name], MPI.COMM_WORLD
    reference = transient.reference_solution(program, comm)
    short = replace(program, end=program.end / program.steps * 3, steps=3, samples=1)
    curves: Curves = {}
    for how, sizes in SIZES[name].items():
        transient.run(short, comm, how, 8, reference)  # compiles
        runs = (transient.run(program, comm, how, n, reference) for n in sizes)
        curves[how] = [(run.seconds, run.error) for run in runs]
    return curves


def speed_up(curves: Curves, rival: str) -> float | str:
    """The rival's time over the moved mesh's, at the least error that both have reached."""
    moved, other = (np.log(sorted(curves[how], key=lambda run: run[1])) for how in ("moved", rival))
    error = max(moved[0, 1], other[0, 1])
    if error > min(moved[-1, 1], other[-1, 1]):
        return "no common error"
    ours, theirs = (np.interp(error, curve[:, 1], curve[:, 0]) for curve in (moved, other))
    return float(np.exp(theirs - ours))


def draw(results: dict[str, Curves], file: Path) -> None:
    """One chart for each program."""
    figure = Figure(figsize=(9, 6.2), layout="constrained")
    for index, (name, curves) in enumerate(results.items(), 1):
        axes = figure.add_subplot(2, 2, index, title=name[0].upper() + name[1:])
        for how, runs in curves.items():
            axes.loglog(
                *np.transpose(runs),
                STYLES[how],
                label="moved and remeshed" if how == "both" else f"{how} mesh",
            )
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(FormatStrFormatter("%g"))
            axis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.supxlabel("Wall time in seconds")
    figure.supylabel("Relative L2 error")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=90)


def transient_table() -> str:
    """Each program has a process of its own: in one, remeshing uses up MPI's communicators."""
    head = (
        "program",
        "n",
        "error, fixed",
        "moved",
        "gain",
        "speed-up over uniform",
        "over refined",
    )
    rows, results = [head], {}
    for name, sizes in SIZES.items():
        printed = subprocess.check_output([sys.executable, "-m", "payoff.curves", name], text=True)
        results[name] = curves = json.loads(printed.splitlines()[-1])
        n = PROGRAMS[name].size
        fixed, moved = (curves[how][sizes[how].index(n)][1] for how in ("uniform", "moved"))
        ratios = speed_up(curves, "uniform"), speed_up(curves, "refined")
        rows.append((name, n, fixed, moved, fixed / moved, *ratios))
    file = Path(__file__).parents[2] / "results/payoff.png"
    draw(results, file)
    file.with_suffix(".json").write_text(json.dumps(results))
    return f"{table(rows)}\nThe curves are in {file}."


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
