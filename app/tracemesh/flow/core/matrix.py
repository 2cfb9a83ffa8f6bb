"""A PETSc matrix over the vertices, with the boundary constraints built in."""

from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.grid import Grid
from tracemesh.native.assembly import (
    CellInputs,
    Compiled,
    MatrixTable,
    assemble_matrix,
    find_places,
)
from tracemesh.petsc import shared_communicator


def _blocks(pattern: scipy.sparse.csr_array, d: int) -> tuple[Indices, Indices]:
    """The row starts and columns of a pattern with a d×d block for each of its entries."""
    blocks = (np.ones((pattern.nnz, d, d), bool), pattern.indices, pattern.indptr)
    full = scipy.sparse.bsr_array(blocks, shape=np.multiply(d, pattern.shape)).tocsr()
    starts, columns = (
        each.astype(PETSc.IntType, copy=False) for each in (full.indptr, full.indices)
    )
    return starts, columns


def _patterns(grid: Grid) -> tuple[scipy.sparse.csr_array, ...]:
    """Pairs of vertices that share a cell, in three parts. Collective.

    They are: on any rank, those of two of this rank's own; on any rank, those of one of its own
    and another's, by global number; and on this rank, those with a ghost.
    """

    def pattern(rows: Indices, columns: Indices, *shape: int) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)

    owned, first = grid.owned, grid.node_map.local_range[0]
    rim = grid.cells[(grid.cells >= owned).any(axis=1)]
    i, j = np.repeat(rim, grid.dim + 1, axis=1).ravel(), np.tile(rim, grid.dim + 1).ravel()
    ghostly = (i >= owned) | (j >= owned)
    shared = pattern(i[ghostly], j[ghostly], grid.size, grid.size)
    i, j = (grid.node_ids[index] for index in shared.nonzero())
    exchange = grid.to_node_owners(i)
    i, j = exchange.send(i) - first, exchange.send(j)
    own = (j >= first) & (j < first + owned)
    inner = grid.graph[:owned, :owned].astype(bool) + pattern(i[own], j[own] - first, owned, owned)
    inner.sort_indices()
    return inner, pattern(i[~own], j[~own], owned, grid.node_map.size_global), shared


class VertexMatrix:
    """``Q K Q + s (I - Q)``, where Q projects each vertex onto its free directions.

    No coordinates are rotated, so sides of any direction slide alike. The loop over the cells
    adds straight into PETSc's storage; only entries with a ghost go through ``setValues``.
    """

    def __init__(self, grid: Grid, boundary: Boundary) -> None:
        d, (inner, outer, shared) = grid.dim, _patterns(grid)
        rows = np.concatenate([inner.indptr, inner.nnz + shared.indptr[1:]], dtype=np.int32)
        columns = np.concatenate([inner.indices, shared.indices], dtype=np.int32)
        slot = np.full(grid.size, -1, np.int32)
        slot[boundary.nodes] = np.arange(len(boundary.nodes))
        self._table = MatrixTable(
            owned=grid.owned,
            rows=rows,
            places=find_places(cells=grid.cells, owned=grid.owned, rows=rows, columns=columns),
            slot=slot,
            projectors=boundary.projectors,
        )
        self._values = np.zeros(d * d * len(columns))
        own_values, self._shared_values = np.split(self._values, [d * d * inner.nnz])

        numbers = (d * grid.node_ids[:, None] + np.arange(d)).ravel().astype(PETSc.IntType)
        starts, shared_columns = _blocks(shared, d)
        filled = np.flatnonzero(np.diff(starts))
        self._shared = np.append(starts[filled], starts[-1]), numbers[shared_columns]
        self._shared_rows = numbers[filled]
        self._owned = grid.node_ids[: grid.owned].astype(PETSc.IntType)

        arrays: Any = (*_blocks(inner, d), own_values)
        if grid.comm.size > 1:
            arrays = arrays, (*_blocks(outer, d), np.zeros(d * d * outer.nnz))
        size = (d * grid.owned, d * grid.node_map.size_global)
        comm = shared_communicator(grid.comm)
        self.mat = PETSc.Mat().createAIJWithArrays((size, size), arrays, comm=comm)
        self.mat.setBlockSize(d)
        self.mat.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, False)

    def assemble(self, kernel: Compiled, inputs: CellInputs) -> None:
        """Fill the matrix from an element kernel. Collective."""
        self.mat.zeroEntries()
        self._shared_values[:] = 0
        assemble_matrix(kernel, inputs, self._table, out=self._values)
        add = PETSc.InsertMode.ADD
        self.mat.setValuesIJV(*self._shared, self._shared_values, add, self._shared_rows)
        self.mat.assemble()

    def add_diagonal(self, blocks: Reals) -> None:
        """Add a d×d block at each owned node. Collective."""
        nodes = np.arange(len(blocks) + 1, dtype=PETSc.IntType)
        self.mat.setValuesBlockedCSR(nodes, self._owned, blocks.ravel(), PETSc.InsertMode.ADD)
        self.mat.assemble()
