"""An argument picks ``steady``, ``drag``, ``remesh``, ``orders``, ``transient`` or ``loops``.

The speed-up is the other method's time to reach the moved mesh's error, over the moved mesh's time.
It is interpolated between runs, or extrapolated from two where it is marked.
"""

import statistics
import subprocess
import sys
import time

from mpi4py import MPI

import numpy as np
from harm.walls import Cylinder

import tracemesh
from payoff import steady
from payoff.curves import transient_table
from payoff.loops import loops_table
from payoff.orders import orders_table
from tracemesh.progress import say, table

COMM = MPI.COMM_WORLD
SIZES = (40, 80)
type Run = tuple[float, float]  # seconds and error


def speed_up(moved: Run, others: list[Run]) -> str:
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
                "speed-up over uniform",
                "over refined",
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
                speed_up(moved[-1], fixed[-1:] * (degree == 1) + finer),
                speed_up(moved[-1], refined),
            )
            rows.append((name, degree, *gains[name, degree], error, seconds, *ratios))
    for degree in (1, 2):
        columns = zip(*(gains[name, degree] for name in steady.ELLIPTIC), strict=True)
        rows.append(
            ("mean of Mitchell's", degree, *map(statistics.geometric_mean, columns), *[""] * 4)
        )
    return table(rows)


def remesh_table() -> str:
    """Moving, refining and remeshing in P1: on as many cells, and in time to the same error."""
    ways = ("move", "refine", "remesh")
    head = [f"{what}, {way}" for what in ("gain", "seconds") for way in ways]
    rows = []
    for name, program in (steady.ELLIPTIC | steady.OTHERS).items():
        steady.moved(program, COMM, 1, 20), list(steady.remeshings(program, COMM, 1, [1000]))
        cells = program.mesh(COMM, 80).topology.index_map(2).size_global
        fixed, moved = (way(program, COMM, 1, 80) for way in (steady.uniform, steady.moved))
        refined, counts = [], []
        for spent, solver in steady.refinements(program, COMM, 1, 20):
            refined.append((spent, solver.error()))
            counts.append(solver.cell_count())
            if counts[-1] > cells and (refined[-1][1] <= moved[1] or spent > 5 * moved[0]):
                break
        at_cells = np.exp(np.interp(np.log(cells), np.log(counts), np.log(refined)[:, 1]))
        *_, (_, last) = steady.remeshings(program, COMM, 1, [cells // k for k in (8, 4, 2, 1, 1)])
        remeshed = last.error() * last.cell_count() / cells  # it has a few more cells, or fewer
        growing = steady.remeshings(program, COMM, 1, (1000 * 2**k for k in range(8)))
        growing = _until(((spent, each.error()) for spent, each in growing), moved[1], 5 * moved[0])
        gains = (fixed[1] / error for error in (moved[1], at_cells, remeshed))
        seconds = (
            moved[0] * float(speed_up(moved, runs).strip("~")) for runs in (refined, growing)
        )
        rows.append((name, *gains, moved[0], *seconds))
    _, *columns = zip(*rows[: len(steady.ELLIPTIC)], strict=True)
    mean = ("mean of Mitchell's", *map(statistics.geometric_mean, columns))
    return table([("program", *head), *rows, mean])


def _drag(cell: str, size: float, *, move: bool) -> Run:
    began, flow = time.perf_counter(), Cylinder(mesh := Cylinder.curved_mesh(COMM, cell, size))
    drag = flow.solve()["drag"]
    if move:
        tracemesh.MeshMover(mesh, tracemesh.HessianMetric(flow.field)).move(carry=[flow.state])
        drag = flow.solve()["drag"]
    return time.perf_counter() - began, abs(drag - Cylinder.EXACT["drag"])


def drag_table() -> str:
    """DOLFINx cannot refine curved cells, so the rival is a finer mesh from Gmsh."""
    rows = [("DFG 2D-1", "drag error", "moved", "seconds", "speed-up over a finer mesh")]
    for cell in ("triangle", "quadrilateral"):
        _drag(cell, 2, move=True)  # compiles
        moved = _drag(cell, 1, move=True)
        finer = [_drag(cell, size, move=False) for size in (1, 0.7, 0.5, 0.35)]
        rows.append((cell, finer[0][1], moved[1], moved[0], speed_up(moved, finer)))
    return table(rows)


def main(parts: list[str]) -> None:
    """Print the tables."""
    tables = {"steady": steady_table, "drag": drag_table, "transient": transient_table}
    tables |= {"remesh": remesh_table, "orders": orders_table, "loops": loops_table}
    if unknown := set(parts) - set(tables):
        sys.exit(f"There is no table {unknown.pop()}: choose from {', '.join(tables)}.")
    if len(parts) == 1:
        say(tables[parts[0]]() + "\n")
        return
    for part in parts or tables:  # each in a process of its own, as refining uses up communicators
        subprocess.run([sys.executable, "-m", "payoff", part], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
