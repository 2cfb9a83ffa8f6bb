"""Splits each cell into simplices between its corners: two a quadrilateral, six a hexahedron.

The vertices are ranked. Each face is cut through its lowest vertex, so both cells beside it cut it
alike, on any ranks. A cell's lowest vertex is then joined to the faces that do not touch it.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.mesh.reference import ReferenceCell
from tracemesh.native.volumes import signed_volumes
from tracemesh.parallel import global_sum

#: A simplex with less than this fraction of the mean of its cell's is poor: another split is
#: sought.
POOR = 0.2
#: Directions by which vertices are ranked if their numbers give poor tetrahedra. In thin, warped
#: layers the top and the bottom of a cell must be cut alike. No lattice is aligned with these.
DIRECTIONS = [(1, 0.4142, 0.1416), (-0.1416, 1, 0.4142), (0.4142, -0.1416, 1), (1, -0.732, -0.618)]


def _faces(cell: ReferenceCell) -> list[list[int]]:
    """The corners of each facet. On a quadrilateral one, corners i and 3 - i are opposite."""
    return basix.topology(cell.type)[-2]


def _simplices(cell: ReferenceCell, apex: int, cuts: tuple[int, ...]) -> Iterator[list[int]]:
    """From the apex to each far facet. ``cuts`` says which diagonal each far face has."""
    if cell.is_simplex:
        yield list(range(len(cell.corners)))
        return
    for cut, face in zip(cuts, (f for f in _faces(cell) if apex not in f), strict=False):
        halves = (
            [[face[cut], face[3 - cut], face[tip]] for tip in (1 - cut, 2 + cut)]
            if face[2:]
            else [face]
        )
        for half in halves:
            is_positive = np.linalg.det(cell.corners[half] - cell.corners[apex]) > 0
            yield [apex, *(half if is_positive else half[::-1])]


@dataclass(frozen=True)
class _Patterns:
    """Every split of a kind of cell, numbered ``8 apex + cuts as bits``.

    Each array has the axes pattern, simplex, and vertex or the facet opposite it.

    Attributes:
        corners: The cell's corner that a vertex is. Each simplex has the cell's orientation.
        sides: The cell's facet that a facet is part of, or -1 inside the cell.
        inner: The number, within the cell, of a facet inside it.
        tips: For half of a face, its corner off the diagonal, and that of the other half.
    """

    corners: Indices
    sides: Indices
    inner: Indices
    tips: Indices


@functools.cache
def _patterns(cell: ReferenceCell) -> _Patterns:
    choices = itertools.product(range(len(cell.corners)), itertools.product((0, 1), repeat=3))
    corners = np.array([list(_simplices(cell, apex, cuts)) for apex, cuts in choices])
    sides, inner = np.full(corners.shape, -1), np.zeros(corners.shape, int)
    tips, numbers = np.zeros((*corners.shape, 2), int), dict[int, dict[frozenset[int], int]]()
    for at in np.ndindex(corners.shape):
        facet = frozenset(np.delete(corners[at[:2]], at[2]).tolist())
        for side, face in enumerate(_faces(cell)):
            if facet <= set(face):
                sides[at] = side
                for left_out in set(face) - facet:
                    tips[at] = face[3 - face.index(left_out)], left_out
        if sides[at] < 0:
            known = numbers.setdefault(at[0], {})
            inner[at] = known.setdefault(facet, len(known))
    return _Patterns(corners, sides, inner, tips)


def _hexahedron_patterns(cell: ReferenceCell, ranks: Reals) -> Indices:
    """From the rank of each corner of each cell."""
    apex, faces = ranks.argmin(axis=1), np.array(_faces(cell))
    far_faces = np.array([[f for f in faces if corner not in f] for corner in range(8)])[apex]
    lowest = ranks[np.arange(len(ranks))[:, None, None], far_faces].argmin(axis=2)
    return 8 * apex + np.minimum(lowest, 3 - lowest) @ [4, 2, 1]


class Splitting:
    """The simplices of this rank's cells. Those of a cell are numbered in a row.

    Args:
        cell: Their kind.
        corners: The vertices of each cell.
        x: The vertices' coordinates.
        numbers: Their numbers in the input, which no partition changes.
        comm: Making one is collective.

    Attributes:
        count: Simplices a cell.
        simplices: Their vertices.
        facet_parts: Simplex facets a facet of the cell.
    """

    def __init__(
        self, cell: ReferenceCell, corners: Indices, x: Reals, numbers: Indices, comm: MPI.Comm
    ) -> None:
        self._cell, self._corners, self._table = cell, corners, _patterns(cell)
        self.count: int = self._table.corners.shape[1]
        self.facet_parts = 2 if cell.type == basix.CellType.hexahedron else 1
        self._ranks: Reals = numbers.astype(float)
        self._pattern: Indices = np.zeros(len(corners), np.uint8)
        if cell.type == basix.CellType.quadrilateral:
            self._choose_diagonals(x)
        elif cell.type == basix.CellType.hexahedron:
            self._choose_ranks(x, comm)
        self.simplices = corners if cell.is_simplex else self._simplices(self._pattern)

    def _simplices(self, pattern: Indices) -> Indices:
        local = self._table.corners[pattern]
        return self._corners[np.arange(len(local))[:, None, None], local].reshape(
            -1, local.shape[2]
        )

    def _least_shares(self, pattern: Indices, x: Reals) -> Reals:
        """Each cell's least simplex over its mean one."""
        volumes = signed_volumes(cells=self._simplices(pattern), x=x).reshape(-1, self.count)
        with np.errstate(all="ignore"):
            return np.nan_to_num(volumes / volumes.mean(axis=1, keepdims=True)).min(axis=1)

    def _choose_diagonals(self, x: Reals) -> None:
        """A quadrilateral's diagonal is its own affair, so a poor one is swapped."""
        apex = self._ranks[self._corners].argmin(axis=1)
        usual, other = 8 * apex, 8 * (apex ^ 1)
        shares = self._least_shares(usual, x)
        self._pattern = np.where(
            (shares < POOR) & (self._least_shares(other, x) > shares), other, usual
        )

    def _choose_ranks(self, x: Reals, comm: MPI.Comm) -> None:
        """Take the ranking that gives the fewest inverted simplices, and then poor ones."""
        fewest = (np.inf, np.inf)
        # Summed by hand: every rank that has a vertex must get the same bits for it.
        along = (a * x[:, 0] + b * x[:, 1] + c * x[:, 2] for a, b, c in DIRECTIONS)
        for ranks in itertools.chain([self._ranks], along):
            pattern = _hexahedron_patterns(self._cell, ranks[self._corners])
            shares = self._least_shares(pattern, x)
            faults = tuple(global_sum(comm, [np.sum(shares < 1e-6), np.sum(shares < POOR)]))
            if faults < fewest:
                fewest, self._ranks, self._pattern = faults, ranks, pattern
            if not any(faults):
                break

    def local_corners(self) -> Indices:
        """The corner of its cell that each vertex is, of shape ``(cells, simplices, d + 1)``."""
        return self._table.corners[self._pattern]

    def reference_corners(self, simplices: Indices) -> Reals:
        """The vertices of these simplices in their cells' reference coordinates."""
        cells, parts = np.divmod(simplices, self.count)
        return self._cell.corners[self._table.corners[self._pattern[cells], parts]]

    def barycentric(self, simplices: Indices, reference: Reals) -> Reals:
        """The barycentric coordinates, in these simplices, of reference points of their cells."""
        vertices = self._cell.corners[self._table.corners]
        inverses = np.linalg.inv(np.insert(vertices, 0, 1, axis=3))
        cells, parts = np.divmod(simplices, self.count)
        homogeneous = np.insert(reference, 0, 1, axis=1)
        return np.einsum("na,nak->nk", homogeneous, inverses[self._pattern[cells], parts])

    def sides(self) -> Indices:
        """For each facet of each simplex, its cell's facet that it is part of, or -1."""
        return self._table.sides[self._pattern].reshape(self.simplices.shape)

    def facet_numbers(self, cell_facets: Indices, facet_count: int) -> Indices:
        """A number for each facet of each simplex, from those of the cells' facets.

        The parts of the mesh's facet ``f`` are numbered from ``f * facet_parts``. Those inside
        the cells come after all ``facet_count`` of them.
        """
        if self._cell.is_simplex:  # only an interval's facets are not opposite their vertices
            return cell_facets.take(self._table.sides[0, 0], 1)
        table, pattern = self._table, self._pattern
        cells, sides = np.arange(len(pattern))[:, None, None], table.sides[pattern]
        numbers = self.facet_parts * cell_facets[cells, sides].astype(np.int64)
        if self.facet_parts > 1:
            tips = self._ranks[self._corners[cells[..., None], table.tips[pattern]]]
            numbers += tips[..., 0] > tips[..., 1]
        inner = (
            self.facet_parts * facet_count + (table.inner.max() + 1) * cells + table.inner[pattern]
        )
        return np.where(sides < 0, inner, numbers).reshape(self.simplices.shape)
