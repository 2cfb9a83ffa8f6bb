"""Prints the table. The worst cell and the time are taken at half the best rival's reach."""

import functools
import itertools
import statistics
import sys

from mpi4py import MPI

from deforming.cases import CASES
from deforming.movers import Extension, Tracemesh
from deforming.study import follow
from tracemesh.progress import say, table

MOVERS = {
    f"{kind}, {'by steps' if by_steps else 'whole'}": functools.partial(
        Extension, kind=kind, is_incremental=by_steps
    )
    for kind, by_steps in itertools.product(["harmonic", "elastic", "biharmonic"], [False, True])
}

for name in sys.argv[1:] or CASES:
    case = CASES[name]
    paths = {way: follow(case, make, MPI.COMM_WORLD) for way, make in MOVERS.items()}
    half = max(len(path.amounts) for path in paths.values()) // 2
    paths["tracemesh"] = follow(case, Tracemesh, MPI.COMM_WORLD)
    unit = statistics.mean(paths["elastic, by steps"].seconds[1:half])
    rows = [(name, f"reach ({case.unit})", "worst cell", "time over the elastic step's")]
    for way, path in paths.items():
        worst = path.worst[half - 1] if half <= len(path.worst) else "inverted"
        rows.append((way, path.amounts[-1], worst, statistics.mean(path.seconds[1:half]) / unit))
    say(table(rows) + "\n")
