"""An argument picks ``steady``, ``drag``, ``transient`` or a program in time.

"Sooner" is the time in which the other way reaches the moved mesh's error, over the moved mesh's
time. It is interpolated between runs, and extrapolated from the last two where it is marked.
"""

import statistics
import subprocess
import sys
import time
from collections.abc import Iterable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from harm.walls import Cylinder

import tracemesh
from payoff import steady, transient
from payoff.evolutions import PROGRAMS
from tracemesh.progress import say, table

COMM = MPI.COMM_WORLD
SIZES = (40, 80)
type Run = tuple[float, float]  # seconds and error


def sooner(moved: Run, others: list[Run]) -> str:
    """The others are in the order of their cost."""
    reached = next((i for i, run in enumerate(others) if run[1] <= moved[1]), None)
    last = len(others) - 1 if reached is None else max(reached, 1)
    (t0, e0), (t1, e1) = np.log(others[last - 1 : last + 1])
    needed = np.exp(t1 + (t1 - t0) * (np.log(moved[1]) - e1) / (e1 - e0))
    return "~" * (reached is None or reached == 0) + f"{needed / moved[0]:.2g}"


def _until(runs, error: float, seconds: float) -> list[Run]:
    """At least two, and more until one has this error or takes this long."""
    found = []
    for run in runs:
        found.append(run)
        if len(found) > 1 and (run[1] <= error or run[0] > seconds):
            break
    return found


def steady_table() -> str:
    """Gains at two sizes, and the times of the larger."""
    rows, gains = (
        [
            (
                "program",
                "degree",
                *(f"gain, n = {n}" for n in SIZES),
                "error",
                "seconds",
                "sooner than uniform",
                "than refined",
            )
        ],
        {},
    )
    for name, program in (steady.ELLIPTIC | steady.OTHERS).items():
        for degree in (1, 2):
            steady.moved(program, COMM, degree, 20)  # compiles
            moved = [steady.moved(program, COMM, degree, n) for n in SIZES]
            fixed = [steady.uniform(program, COMM, degree, n) for n in SIZES]
            gains[name, degree] = [f[1] / m[1] for f, m in zip(fixed, moved, strict=True)]
            seconds, error = moved[-1]
            finer = (steady.uniform(program, COMM, degree, n // degree) for n in (160, 320, 640))
            finer = _until(finer, error, 5 * seconds)
            rounds = steady.refinements(program, COMM, degree, 20)
            refined = _until(
                ((spent, solver.error()) for spent, solver in rounds), error, 5 * seconds
            )
            ratios = (
                sooner(moved[-1], fixed[-1:] * (degree == 1) + finer),
                sooner(moved[-1], refined),
            )
            rows.append((name, degree, *gains[name, degree], error, seconds, *ratios))
    for degree in (1, 2):
        columns = zip(*(gains[name, degree] for name in steady.ELLIPTIC), strict=True)
        rows.append(
            ("mean of Mitchell's", degree, *map(statistics.geometric_mean, columns), *[""] * 4)
        )
    return table(rows)


def _drag(cell: str, size: float, *, move: bool) -> Run:
    began, flow = time.perf_counter(), Cylinder(mesh := Cylinder.curved_mesh(COMM, cell, size))
    drag = flow.solve()["drag"]
    if move:
        tracemesh.MeshMover(mesh, tracemesh.HessianMetric(flow.field)).move(carry=[flow.state])
        drag = flow.solve()["drag"]
    return time.perf_counter() - began, abs(drag - Cylinder.EXACT["drag"])


def drag_table() -> str:
    """DOLFINx cannot refine curved cells, so the rival is a finer mesh from Gmsh."""
    rows = [("DFG 2D-1", "drag error", "moved", "seconds", "sooner than a finer mesh")]
    for cell in ("triangle", "quadrilateral"):
        _drag(cell, 2, move=True)  # compiles
        moved = _drag(cell, 1, move=True)
        finer = [_drag(cell, size, move=False) for size in (1, 0.7, 0.5, 0.35)]
        rows.append((cell, finer[0][1], moved[1], moved[0], sooner(moved, finer)))
    return table(rows)


def transient_table(names: Iterable[str]) -> str:
    """Errors on the fixed and the moved mesh, those with half the step, and the times."""
    rows = [
        (
            "program",
            "n",
            "fixed",
            "moved",
            "fixed, dt/2",
            "moved, dt/2",
            "seconds",
            "fixed",
            "sooner than uniform",
            "than refined",
        )
    ]
    for name in names:
        program = PROGRAMS[name]
        reference = (
            program.reference and transient.run(program, COMM, "uniform", program.reference)[0]
        )

        def measured(
            how: str, n: int, factor: int = 1, program=program, reference=reference
        ) -> Run:
            solver, seconds = transient.run(program, COMM, how, n, factor * program.steps)
            return seconds, transient.error(program, solver, reference or None)

        for how in ("uniform", "moved"):  # compiles
            transient.run(
                replace(program, end=program.end / program.steps * 3, steps=3), COMM, how, 8
            )
        n = program.size
        fixed, moved = measured("uniform", n), measured("moved", n)
        halved = [measured(how, n, 2)[1] for how in ("uniform", "moved")]
        finer = (measured("uniform", round(n * factor)) for factor in (1.5, 2.3))
        finer = [fixed, *_until(finer, moved[1], 2 * moved[0])]
        refined = _until(
            (measured("refined", round(n * f)) for f in (0.4, 0.6, 0.9)), moved[1], moved[0]
        )
        ratios = sooner(moved, finer), sooner(moved, refined)
        rows.append((name, n, fixed[1], moved[1], *halved, moved[0], fixed[0], *ratios))
    return table(rows)


def main(parts: list[str]) -> None:
    """Each part has a process of its own: in one, the remeshed runs use up MPI's communicators."""
    tables = {"steady": steady_table, "drag": drag_table}
    parts = parts or [*tables, "transient"]
    parts = [name for part in parts for name in (PROGRAMS if part == "transient" else [part])]
    if len(parts) == 1:
        say((tables[parts[0]]() if parts[0] in tables else transient_table(parts)) + "\n")
        return
    for part in parts:
        subprocess.run([sys.executable, "-m", "payoff", part], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
