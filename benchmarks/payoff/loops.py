"""Error against wall time for moving, remeshing and both, with a cheap and with a costly solve."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from payoff import transient
from payoff.curves import Curves, draw
from payoff.evolutions import PROGRAMS
from payoff.program import DIRECT, Program
from tracemesh.progress import table

#: Cells along a side of the input mesh, for each way.
SIZES = {
    "Nagumo, 2D": {"moved": (20, 32, 48), "remeshed": (9, 12, 18), "both": (10, 14, 20)},
    "one peak fades, another appears": {
        "moved": (24, 40, 64),
        "remeshed": (16, 24, 36),
        "both": (16, 24, 36),
    },
}
#: A costly step assembles and factorises its matrix so many times, as Newton's method would.
COSTLY = {"solves": 5, "keeps_factors": False, "solver": DIRECT}


def measure(program: Program, sizes: dict[str, tuple[int, ...]]) -> Curves:
    """Every run of one program, by the remap."""
    program, curves = replace(program, is_remapped=True), {}
    short = replace(program, end=program.end / program.steps * 3, steps=3, samples=1)
    for how, each in sizes.items():
        transient.run(short, MPI.COMM_WORLD, how, 12)  # compiles
        runs = (transient.run(program, MPI.COMM_WORLD, how, n) for n in each)
        curves[how] = [(run.seconds, run.error) for run in runs]
    return curves


def loops_table() -> str:
    """The seconds in which each way reaches the least error that all of them reach."""
    rows, results = [("", "error", "seconds: moved", "remeshed", "both")], {}
    for name, sizes in SIZES.items():
        for cost, changes in (("cheap", {}), ("costly", COSTLY)):
            title = f"{name.split(',')[0]}, {cost} solve"
            results[title] = measure(replace(PROGRAMS[name], **changes), sizes)
            curves = [
                np.log(sorted(runs, key=lambda run: run[1])) for runs in results[title].values()
            ]
            error = max(curve[0, 1] for curve in curves)
            seconds = (np.interp(error, curve[:, 1], curve[:, 0]) for curve in curves)
            rows.append((title, *np.exp([error, *seconds]).tolist()))
    file = Path(__file__).parents[2] / "results/remeshing.png"
    draw(results, file)
    return f"{table(rows)}\nThe curves are in {file}."
