"""A PETSc matrix over the vertices, with the boundary constraints built in."""

from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from tracemesh.flow.petsc import destroy_with
from tracemesh.geometry.boundary import Boundary
from tracemesh.geometry.grid import Grid
from tracemesh.native import loops
from tracemesh.parallel import Array


class VertexMatrix:
    """``Q K Q + s (I - Q)``, where Q projects each vertex onto its free directions.

    No coordinates are rotated, so sides of any direction slide alike.
    """

    def __init__(self, grid: Grid, boundary: Boundary) -> None:
        d, graph = grid.dim, grid.graph
        self._projectors = boundary.projectors
        self._rows = graph.indptr.astype(np.int32, copy=False)
        columns = graph.indices.astype(np.int32, copy=False)
        self._places = np.empty((len(grid.cells), (d + 1) ** 2), np.uint16)
        loops.call(
            "find_columns", d, len(grid.cells), grid.cells, self._rows, columns, self._places
        )
        blocks = (np.ones((len(columns), d, d), bool), columns, self._rows)
        pattern = scipy.sparse.bsr_array(blocks, shape=(d * grid.size,) * 2).tocsr()
        self._pattern = [
            a.astype(PETSc.IntType, copy=False) for a in (pattern.indptr, pattern.indices)
        ]
        self._slots = np.full(grid.size, -1, np.int32)
        self._slots[boundary.nodes] = np.arange(len(boundary.nodes))

        lengths = np.diff(self._rows)
        summed = grid.add_ghosts(lengths.astype(float))[: grid.owned]
        ghosts = np.bincount(columns[self._rows[grid.owned] :], minlength=grid.size)
        remote = (ghosts[: grid.owned] + summed - lengths[: grid.owned]).astype(PETSc.IntType)
        near = np.minimum(summed, grid.owned).astype(PETSc.IntType)
        remote = np.minimum(remote, grid.node_map.size_global - grid.owned)
        size = (d * grid.owned, d * grid.node_map.size_global)
        entries = (np.repeat(d * near, d), np.repeat(d * remote, d)) if grid.owned else 0
        self.mat = PETSc.Mat().createAIJ((size, size), d, entries, comm=grid.comm)
        numbering = PETSc.LGMap().create(grid.node_ids.astype(PETSc.IntType), d, comm=grid.comm)
        self.mat.setLGMap(numbering, numbering)
        destroy_with(self, self.mat, numbering)

    def assemble(self, kernel_arguments: list[Any]) -> None:
        """Fill the matrix from an element kernel. Collective."""
        values = np.zeros(len(self._pattern[1]))
        loops.call(
            "add_matrix", *kernel_arguments, self._slots, self._projectors, self._rows,
            self._places, values,
        )  # fmt: skip
        self.mat.zeroEntries()
        self.mat.setValuesLocalCSR(*self._pattern, values, PETSc.InsertMode.ADD)
        self.mat.assemble()

    def add_diagonal(self, blocks: Array) -> None:
        """Add a d×d block at each owned node. Collective."""
        nodes = np.arange(len(blocks) + 1, dtype=PETSc.IntType)
        self.mat.setValuesBlockedLocalCSR(nodes, nodes[:-1], blocks.ravel(), PETSc.InsertMode.ADD)
        self.mat.assemble()
