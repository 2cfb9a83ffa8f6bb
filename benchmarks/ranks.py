"""What a rank does in an epoch, as ranks are added at 25,600 cells each. Counted, not timed."""

import json
import sys
from collections import Counter
from typing import Any

from mpi4py import MPI

import numpy as np
from common import child, example, peak, rows, warm_up
from petsc4py import PETSc

import tracemesh
from tracemesh import parallel
from tracemesh.exchange import Exchange
from tracemesh.geometry import ghosts as ghost_exchange
from tracemesh.progress import say

COMM = MPI.COMM_WORLD


def count_traffic(counts: Counter) -> None:
    """Count what tracemesh sends. PETSc counts its own."""
    reduce, swap, update = parallel._reduce, Exchange._swap, ghost_exchange.Ghosts.update
    start, address = ghost_exchange.Ghosts.__init__, Exchange.__init__

    def reducing(*arguments: Any) -> Any:
        counts["collectives"] += 1
        return reduce(*arguments)

    def addressing(*arguments: Any) -> None:
        counts["collectives"] += 1
        address(*arguments)

    def swapping(exchange: Exchange, sent: np.ndarray, out: np.ndarray, back: np.ndarray) -> Any:
        others = np.delete(out, COMM.rank)
        size = int(others.sum() * sent.itemsize * np.prod(sent.shape[1:]))
        counts.update(collectives=1, messages=int(np.count_nonzero(others)), bytes=size)
        return swap(exchange, sent, out, back)

    def starting(ghosts: Any, index_map: Any) -> None:
        start(ghosts, index_map)
        sent = np.bincount(index_map.owners, minlength=COMM.size)
        ghosts.routes = [np.array(COMM.alltoall(sent.tolist())), sent]  # forward, reverse

    def updating(ghosts: Any, values: np.ndarray, add: bool) -> np.ndarray:
        for route in ghosts.routes[: 1 + add]:
            size = int(route.sum() * 8 * np.prod(values.shape[1:]))
            counts.update(messages=int(np.count_nonzero(route)), bytes=size)
        return update(ghosts, values, add)

    parallel._reduce, Exchange._swap = reducing, swapping
    Exchange.__init__ = addressing
    ghost_exchange.Ghosts.__init__, ghost_exchange.Ghosts.update = starting, updating


def measure() -> dict:
    """One move of ``sine``. Each count is that of the rank on which it is greatest."""
    warm_up("sine")
    bare, counts = peak(), Counter[str]()
    mesh, f = example("sine", round(80 * COMM.size**0.5))
    built = peak()
    count_traffic(counts)
    PETSc.Log.begin()
    mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(f))
    mover.solver.getKSP().setMonitor(lambda _, count, __: counts.update(iterations=min(count, 1)))
    counts.clear()
    with PETSc.Log.Event("move") as event:
        report = mover.move()
    log = event.getPerfInfo()
    counts.update(
        messages=log["numMessages"], bytes=log["messageLength"], collectives=log["numReductions"]
    )
    each = {
        f"{k}/epoch": round(COMM.allreduce(v, max) / report.epochs, 1) for k, v in counts.items()
    }
    cells = mesh.topology.index_map(2).size_global
    neighbours = int(np.count_nonzero(sum(mover._mesh.grid._ghosts.routes)))
    row = {"ranks": COMM.size, "cells": cells, "epochs": report.epochs}
    row["neighbours"] = COMM.allreduce(neighbours, max)
    # DOLFINx builds a rectangle on rank 0, so that rank's peak may be the mesh's, not the move's.
    each["MB, rank 0, mesh"] = COMM.bcast(built - bare) / 1e6
    each["MB, rank 0"] = COMM.bcast(peak() - bare) / 1e6
    return row | each | {"MB, others": COMM.allreduce((peak() - bare) * bool(COMM.rank), max) / 1e6}


if __name__ == "__main__":
    if sys.argv[1:]:
        say(json.dumps(measure()))
    else:
        print(rows([child(__file__, ranks, "measure") for ranks in (2, 4, 8, 16)]))
