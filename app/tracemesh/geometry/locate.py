"""Finds the cells that hold points, by a walk that passes from rank to rank."""

import copy
import functools
from dataclasses import dataclass

import numpy as np

from tracemesh.arrays import Array, Indices, Mask, Reals
from tracemesh.exchange import Exchange
from tracemesh.geometry.boundary.nearest import nearest_boundary_cells
from tracemesh.geometry.grid import Grid
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.native.sums import RowSums
from tracemesh.native.walk import walk
from tracemesh.parallel import global_any

#: A walk that the boundary stops further out than this, in cell heights, may be behind a hole.
FAR = 0.5
#: Hand-overs after which a walk ends on the rank that it has reached.
MAX_ROUNDS = 200
#: In cell heights: from here on, looking at where the neighbours went saves more than it costs.
SHORTCUT_FROM = 3.0
#: A barycentric coordinate below minus this is outside the cell, and not round-off.
OUTSIDE = 1e-9


@dataclass
class Located:
    """Located points, on the ranks that hold their cells.

    ``cells`` and ``weights`` (barycentric, negative outside the mesh) list the points that
    this rank hosts: first its own, with placeholders for those that left, then those of
    other ranks. A rank without cells hosts nothing, not even placeholders.
    """

    grid: Grid
    cells: Indices
    weights: Reals
    _asked: int
    _left: Indices
    _exchange: Exchange | None

    def collect(self, hosted: Array) -> Array:
        """Return a row for each hosted point to the rank that asked, in place. Collective."""
        if self._exchange is None:
            return hosted
        shape = self._asked, *hosted.shape[1:]
        result = hosted[: self._asked] if len(hosted) else np.empty(shape, hosted.dtype)
        result[self._left] = self._exchange.send(hosted[self._asked :])
        return result

    def distribute(self, asked: Array) -> Array:
        """The reverse of :meth:`collect`: a row for each hosted point. Collective."""
        if self._exchange is None:
            return asked
        return np.concatenate([asked[: len(self.cells)], self._exchange.reply(asked[self._left])])

    def places(self) -> Indices:
        """The global number of each asked point's cell. Collective."""
        return self.collect(self.cells + self.grid.first_cell)

    def depths(self) -> Reals:
        """The least barycentric coordinate of each asked point. Collective."""
        return self.collect(self.weights.min(axis=1))

    def interpolate(self, nodal: Reals, *, clip: bool = False) -> Reals:
        """A P1 field at the asked points; with ``clip``, never extrapolated. Collective."""
        weights = self.weights
        if clip:
            weights = np.maximum(weights, 0)
            weights /= (weights @ np.ones(weights.shape[1]))[:, None]
        corners = self.grid.cells.take(self.cells, 0)
        return self.collect(RowSums.even(corners, weights, self.grid.size)(nodal))


class Locator:
    """Locates points in the mesh that a grid makes with any valid coordinates.

    With ``regions`` (a number for each cell), a point stays in the region of its first cell.
    In a tangled mesh a walk can end anywhere, so there ``far`` must be :data:`OUTSIDE`.
    """

    def __init__(self, mesh: UserMesh, regions: Indices | None = None, far: float = FAR) -> None:
        grid, self.far = mesh.grid, far
        self.mesh, self.grid, self._regions = mesh, grid, regions
        #: The global number of the cell behind each facet, or -1 where a walk ends.
        self.neighbours = grid.neighbours
        # A shortcut begins in another point's cell, which may be in another region.
        self._shortcut_from = SHORTCUT_FROM if regions is None else np.inf
        if regions is not None:
            same = grid.across(regions) == regions[:, None]
            self.neighbours = np.where(same, grid.neighbours, -1)
        cell_at = np.zeros(grid.size, np.int64)
        cell_at[grid.cells] = grid.cell_ids[:, None]
        if grid.has_orphans:
            ghosts = np.intersect1d(grid.cells, np.arange(grid.owned, grid.size))
            exchange, nodes = grid.send_nodes(grid.node_ids[ghosts])
            cell_at[nodes] = exchange.send(cell_at[ghosts])
        #: A cell at each owned node.
        self.node_cells: Indices = cell_at[: grid.owned]

    def locate(self, x: Reals, points: Reals, starts: Indices, far: float | None = None) -> Located:
        """Walk from the cells ``starts`` (global numbers) to ``points``. Collective.

        A point that ends more than ``far`` cell heights outside is searched for anew.
        """
        found, far = self._walk(x, points, starts), far or self.far
        if not global_any(self.grid.comm, found.weights < -far):
            return found
        lost = np.flatnonzero(found.depths() < -far)
        places = found.places()
        searched = self.mesh.search(x, points[lost])
        searched = np.where(searched < 0, places[lost], searched)
        if self._regions is not None:
            stays = self._region_of(searched) == self._region_of(places[lost])
            searched = np.where(stays, searched, places[lost])
        places[lost] = searched
        return self._walk(x, points, places)

    def locate_near(self, x: Reals, points: Reals, starts: Indices) -> Located:
        """As :meth:`locate`, but a point outside the mesh gets the nearest cell. Collective.

        Where a walk leaves the mesh depends on its path, and so on the partition. In a thin
        boundary layer, an extrapolation from that cell can be off by many layers.
        """
        found = self.locate(x, points, starts)
        if self.grid.dim == 1 or not global_any(self.grid.comm, found.weights < -OUTSIDE):
            return found
        first_places, out = found.places(), np.flatnonzero(found.depths() < -OUTSIDE)
        distances = np.linalg.norm((found.interpolate(x, clip=True) - points)[out], axis=1)
        nearest = nearest_boundary_cells(self.grid, x, points[out], first_places[out], distances)
        # A concave boundary may have stopped the walk to a point that is inside.
        again = self._walk(x, points[out], nearest)
        places = first_places.copy()
        places[out] = np.where(again.depths() >= -OUTSIDE, again.places(), nearest)

        changed = np.flatnonzero(places != first_places)
        is_local = ~(self._is_away(places[changed]) | np.isin(changed, found._left))
        if global_any(self.grid.comm, ~is_local):
            return self.within(x, points, places)
        found.weights[changed] = self._walled._walk_here(x, points[changed], places[changed], 0)
        found.cells[changed] = places[changed] - self.grid.first_cell
        return found

    def within(self, x: Reals, points: Reals, places: Indices) -> Located:
        """Take ``points`` to be in the cells ``places``, wherever they are. Collective."""
        return self._walled._walk(x, points, places)

    @functools.cached_property
    def _walled(self) -> "Locator":
        """One whose points never leave their first cells."""
        walled = copy.copy(self)
        walled.neighbours, walled._shortcut_from = np.full_like(self.neighbours, -1), np.inf
        return walled

    def _is_away(self, cell_ids: Indices) -> Mask:
        first = self.grid.first_cell
        return (cell_ids < first) | (cell_ids >= first + len(self.grid.cells))

    def _region_of(self, cell_ids: Indices) -> Indices:
        assert self._regions is not None
        exchange = self.grid.to_cell_owners(cell_ids)
        return exchange.reply(self._regions[exchange.send(cell_ids) - self.grid.first_cell])

    def _walk_here(self, x: Reals, points: Reals, places: Indices, hand_over: int) -> Reals:
        return walk(
            cells=self.grid.cells,
            neighbours=self.neighbours,
            first_cell=self.grid.first_cell,
            x=x,
            points=points,
            places=places,
            shortcut_from=self._shortcut_from,
            hand_over=hand_over,
        )

    def _walk(self, x: Reals, points: Reals, starts: Indices) -> Located:
        grid, comm = self.grid, self.grid.comm
        places = np.array(starts, np.int64)
        weights = self._walk_here(x, points, places, int(comm.size > 1))
        if comm.size == 1:
            return Located(grid, places, weights, len(places), places[:0], None)

        # Few points leave, so the rest keep their rows. Those that do leave a placeholder.
        left = np.flatnonzero(self._is_away(places))
        going = [points[left], places[left], np.column_stack([np.full(len(left), comm.rank), left])]
        places[left], weights[left] = grid.first_cell, 1 / (grid.dim + 1)
        hosted = slice(None if len(grid.cells) else 0)
        arrived = [(places[hosted], weights[hosted], going[2][:0])]
        for turn in range(2, MAX_ROUNDS + 1):
            if not global_any(comm, len(going[1])):
                break
            exchange = grid.to_cell_owners(going[1])
            arrivals, ends, askers = map(exchange.send, going)
            shares = self._walk_here(x, arrivals, ends, turn % MAX_ROUNDS)
            away = self._is_away(ends)
            arrived.append((ends[~away], shares[~away], askers[~away]))
            going = [arrivals[away], ends[away], askers[away]]
        cells, weights, askers = (np.concatenate(part) for part in zip(*arrived, strict=True))
        exchange = Exchange(comm, askers[:, 0])
        cells -= grid.first_cell
        return Located(grid, cells, weights, len(places), exchange.send(askers[:, 1]), exchange)
