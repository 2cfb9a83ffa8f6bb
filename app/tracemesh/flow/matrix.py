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
        self._entries = pattern.nnz
        self._slots = np.full(grid.size, -1, np.int32)
        self._slots[boundary.nodes] = np.arange(len(boundary.nodes))

        numbers = (d * grid.node_ids[:, None] + np.arange(d)).ravel().astype(PETSc.IntType)
        size = (d * grid.owned, d * grid.node_map.size_global)
        self.mat = PETSc.Mat().create(grid.comm)
        self.mat.setSizes((size, size), d)
        self.mat.setType("aij")
        self.mat.setPreallocationCOO(
            np.repeat(numbers, np.diff(pattern.indptr)), numbers[pattern.indices]
        )
        self._owned = grid.node_ids[: grid.owned].astype(PETSc.IntType)
        destroy_with(self, self.mat)

    def assemble(self, kernel_arguments: list[Any]) -> None:
        """Fill the matrix from an element kernel. Collective."""
        values = np.zeros(self._entries)
        loops.call(
            "add_matrix", *kernel_arguments, self._slots, self._projectors, self._rows,
            self._places, values,
        )  # fmt: skip
        self.mat.setValuesCOO(values)

    def add_diagonal(self, blocks: Array) -> None:
        """Add a d×d block at each owned node. Collective."""
        nodes = np.arange(len(blocks) + 1, dtype=PETSc.IntType)
        self.mat.setValuesBlockedCSR(nodes, self._owned, blocks.ravel(), PETSc.InsertMode.ADD)
        self.mat.assemble()
