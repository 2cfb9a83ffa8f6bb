"""The order of convergence at a singularity, in the number of cells, with and without remeshing."""

from mpi4py import MPI

import dolfinx
import numpy as np

from payoff import steady
from tracemesh.progress import table

CORNER = steady.ELLIPTIC["re-entrant corner"]


class Edge(steady.Mitchell):
    """The corner's L, drawn out along z."""

    coarsest = 8

    def mesh(self, comm: MPI.Comm, n: int) -> dolfinx.mesh.Mesh:
        """The uniform one."""
        box = dolfinx.mesh.create_box(comm, [[-1, -1, 0], [1, 1, 1]], [n, n, n // 2])
        cells = np.arange(box.topology.index_map(3).size_local, dtype=np.int32)
        x, y, _ = dolfinx.mesh.compute_midpoints(box, 3, cells).T
        return dolfinx.mesh.create_submesh(box, 3, cells[(x < 0) | (y > 0)])[0]


EDGE = Edge(lambda x, y, z: CORNER.solution(x, y) * (1 + z))


def remeshed(program: steady.Mitchell, comm: MPI.Comm, degree: int, counts: list[int]) -> list:
    """Cells and errors, after three remeshes to each number of cells."""
    rounds = steady.remeshings(program, comm, degree, sorted(counts * 3))
    return [(solver.cell_count(), solver.error()) for _, solver in rounds][2::3]


def order(runs: list[tuple[int, float]]) -> float:
    """The power of the number of cells with which the error falls, by least squares."""
    return -np.polyfit(*np.log(runs).T, 1)[0]


def orders_table() -> str:
    """The best order is that of a smooth solution."""
    comm, rows = MPI.COMM_WORLD, [("", "best order", "uniform", "remeshed", "cells and errors")]
    for name, program, degree, best, sizes, counts in [
        ("corner, P2", CORNER, 2, 3 / 2, (24, 48, 96), [1000, 4000, 16000, 64000]),
        ("edge, P1", EDGE, 1, 2 / 3, (12, 20, 32), [4000, 12000, 36000, 108000]),
    ]:
        uniform = []
        for n in sizes:
            solver = program.solver(program.mesh(comm, n), degree)
            solver.problem.solve()
            uniform.append((solver.cell_count(), solver.error()))
        runs = remeshed(program, comm, degree, counts)
        listed = ", ".join(f"{cells}: {error:.2g}" for cells, error in runs)
        rows.append((name, best, order(uniform), order(runs), listed))
    return table(rows)
