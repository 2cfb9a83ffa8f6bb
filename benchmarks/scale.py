"""Time, epochs, error and memory up to a million cells; and two ranks against one."""

import json
import sys

from mpi4py import MPI

from common import child, example, peak, rows, seconds, warm_up

import tracemesh
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.progress import say

SIZES = {"sine": [80, 500], "sphere": [24, 55]}
REPEATS = 3


def measure(name: str, n: int) -> dict:
    """One move, in a process that has done nothing else but load its kernels."""
    warm_up(name)
    bare, (mesh, f), reports = peak(), example(name, n), []
    MPI.COMM_WORLD.barrier()
    spent = seconds(
        lambda: reports.append(tracemesh.MeshMover(mesh, tracemesh.HessianMetric(f)).move())
    )
    cells, report = mesh.topology.index_map(mesh.topology.dim).size_global, reports[0]
    return {
        "case": name,
        "ranks": mesh.comm.size,
        "cells": cells,
        "seconds": spent,
        "epochs": report.epochs,
        "converged": report.converged,
        "µs/cell/epoch": 1e6 * spent / cells / report.epochs,
        "bytes/cell": round(mesh.comm.allreduce(peak() - bare) / cells),
        "L2 error": interpolation_error(mesh, f),
    }


def main() -> None:
    """Print the table, and the ratios."""
    for name, (small, large) in SIZES.items():
        # The least time of each, in turns: memory that a machine touches first is slow.
        sizes = [(1, small), (1, large), (2, large)]
        turns = [[child(__file__, ranks, name, n) for ranks, n in sizes] for _ in range(REPEATS)]
        runs = [min(same, key=lambda run: run["seconds"]) for same in zip(*turns, strict=True)]
        print(rows(runs))
        growth = runs[1]["seconds"] / runs[1]["cells"] / (runs[0]["seconds"] / runs[0]["cells"])
        gain = runs[1]["seconds"] / runs[2]["seconds"]
        print(f"time per cell: {growth:.2f} times; two ranks: {gain:.2f} times faster\n")


if __name__ == "__main__":
    if sys.argv[1:]:
        say(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
    else:
        main()
