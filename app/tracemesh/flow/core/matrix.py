"""A PETSc matrix over the vertices, with the boundary constraints built in."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.boundary.projection import Projection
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


def _numbering(grid: Grid) -> tuple[Indices, Indices]:
    """The cells' nodes as the matrix has them, and the global number of each. Collective.

    A periodic follower is replaced by one more ghost, which stands for its leader.
    """
    if grid.periodic is None:
        return grid.cells, grid.node_ids
    leader_ids = grid.fill_ghosts(grid.periodic.leader_ids).astype(np.int64)
    followers = np.flatnonzero(leader_ids != grid.node_ids)
    numbers = np.arange(grid.size, dtype=np.int32)
    numbers[followers] = grid.size + np.arange(len(followers))
    return numbers[grid.cells], np.append(grid.node_ids, leader_ids[followers])


def _patterns(grid: Grid, cells: Indices, ids: Indices) -> tuple[scipy.sparse.csr_array, ...]:
    """Pairs of vertices that share a cell, in three parts. Collective.

    They are: on any rank, those of two of this rank's own; on any rank, those of one of its own
    and another's, by global number; and on this rank, those with a ghost.
    """

    def pattern(rows: Indices, columns: Indices, *shape: int) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)

    owned, first = grid.owned, grid.node_map.local_range[0]
    rim = cells[(cells >= owned).any(axis=1)]
    i, j = np.repeat(rim, grid.dim + 1, axis=1).ravel(), np.tile(rim, grid.dim + 1).ravel()
    ghostly = (i >= owned) | (j >= owned)
    shared = pattern(i[ghostly], j[ghostly], len(ids), len(ids))
    i, j = (ids[index] for index in shared.nonzero())
    exchange = grid.to_node_owners(i)
    i, j = exchange.send(i) - first, exchange.send(j)
    own = (j >= first) & (j < first + owned)
    inner = grid.graph[:owned, :owned].astype(bool) + pattern(i[own], j[own] - first, owned, owned)
    inner.sort_indices()
    return inner, pattern(i[~own], j[~own], owned, grid.node_map.size_global), shared


class VertexMatrix:
    """``Q K Q + s (I - Q)``, where Q projects each vertex onto its free directions.

    No coordinates are rotated, so boundaries of any orientation slide alike. The loop over the
    cells adds straight into PETSc's storage; only entries with a ghost go through ``setValues``.
    """

    def __init__(self, grid: Grid, constraints: Projection) -> None:
        d, (cells, ids) = grid.dim, _numbering(grid)
        inner, outer, shared = _patterns(grid, cells, ids)
        rows = np.concatenate([inner.indptr, inner.nnz + shared.indptr[1:]], dtype=np.int32)
        columns = np.concatenate([inner.indices, shared.indices], dtype=np.int32)
        self._table = MatrixTable(
            numbering=cells,
            owned=grid.owned,
            rows=rows,
            places=find_places(cells=cells, owned=grid.owned, rows=rows, columns=columns),
            slot=np.empty(grid.size, np.int32),
            projectors=constraints.projectors,
        )
        self.constrain(constraints)
        self._values = np.zeros(d * d * len(columns))
        self._own_values, self._shared_values = np.split(self._values, [d * d * inner.nnz])

        numbers = (d * ids[:, None] + np.arange(d)).ravel().astype(PETSc.IntType)
        starts, shared_columns = _blocks(shared, d)
        filled = np.flatnonzero(np.diff(starts))
        self._shared = np.append(starts[filled], starts[-1]), numbers[shared_columns]
        self._shared_rows = numbers[filled]
        partners, own_ids = grid.periodic, grid.node_ids[: grid.owned].astype(PETSc.IntType)
        self._leader_ids = partners.leader_ids.astype(PETSc.IntType) if partners else own_ids
        self._follower_ids = own_ids[partners.followers] if partners else own_ids[:0]

        # In a real build this is the same memory. A complex one gets a copy at each assembly.
        self._stored = self._own_values.astype(PETSc.ScalarType, copy=False)
        arrays: Any = (*_blocks(inner, d), self._stored)
        if grid.comm.size > 1:
            arrays = arrays, (*_blocks(outer, d), np.zeros(d * d * outer.nnz, PETSc.ScalarType))
        size = (d * grid.owned, d * grid.node_map.size_global)
        comm = shared_communicator(grid.comm)
        self.mat = PETSc.Mat().createAIJWithArrays((size, size), arrays, comm=comm)
        self.mat.setBlockSize(d)
        self.mat.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, False)

    def constrain(self, constraints: Projection) -> None:
        """Build these constraints into the matrix, from the next assembly on."""
        slot = np.full_like(self._table.slot, -1)
        slot[constraints.nodes] = np.arange(len(constraints.nodes))
        self._table = replace(self._table, slot=slot, projectors=constraints.projectors)

    def assemble(self, kernel: Compiled, inputs: CellInputs) -> None:
        """Fill the matrix from an element kernel. Collective."""
        self.mat.zeroEntries()
        is_copy = self._stored is not self._own_values
        (self._values if is_copy else self._shared_values)[:] = 0
        assemble_matrix(kernel, inputs, self._table, out=self._values)
        if is_copy:
            self._stored[:] = self._own_values
        if len(self._shared_rows):
            add = PETSc.InsertMode.ADD
            self.mat.setValuesIJV(*self._shared, self._shared_values, add, self._shared_rows)
        if len(self._follower_ids):  # their rows would be empty
            d = inputs.x.shape[1]
            self._add_blocks(
                self._follower_ids, np.tile(np.eye(d), (len(self._follower_ids), 1, 1))
            )
        self.mat.assemble()

    def _add_blocks(self, ids: Indices, blocks: Reals) -> None:
        starts = np.arange(len(ids) + 1, dtype=PETSc.IntType)
        self.mat.setValuesBlockedIJV(starts, ids, blocks.ravel(), PETSc.InsertMode.ADD, rowmap=ids)

    def add_diagonal(self, blocks: Reals) -> None:
        """Add a d×d block at each owned node. Collective."""
        self._add_blocks(self._leader_ids, blocks)
        self.mat.assemble()
