"""Finds the cells that hold points, by a walk that passes from rank to rank."""

import copy
from dataclasses import dataclass

import dolfinx
import numpy as np
import scipy.sparse

from tracemesh.geometry.grid import Grid, apply
from tracemesh.native import loops
from tracemesh.parallel import Array, Post, anywhere, least

#: A walk that a wall stops further out than this, in cell heights, may be behind a hole.
FAR = 0.5
#: Hand-overs after which a walk ends on the rank that it has reached.
MAX_ROUNDS = 200


@dataclass
class Located:
    """Points at rest on the ranks that hold their cells.

    ``cells`` and ``weights`` (barycentric, negative outside the mesh) list the points that
    this rank hosts: first its own, with stand-ins for those that left, then its guests.
    """

    grid: Grid
    cells: Array
    weights: Array
    _asked: int
    _left: Array
    _post: Post | None

    def collect(self, hosted: Array) -> Array:
        """Return a row for each hosted point to the rank that asked, in place. Collective."""
        if self._post is None:
            return hosted
        result = hosted[: self._asked]
        result[self._left] = self._post.send(hosted[self._asked :])
        return result

    def places(self) -> Array:
        """The global number of each asked point's cell. Collective."""
        return self.collect(self.cells + self.grid.first_cell)

    def depths(self) -> Array:
        """The least barycentric coordinate of each asked point. Collective."""
        return self.collect(self.weights.min(axis=1))

    def interpolate(self, nodal: Array, *, clip: bool = False) -> Array:
        """A P1 field at the asked points; with ``clip``, never extrapolated. Collective."""
        weights = self.weights
        if clip:
            weights = np.maximum(weights, 0)
            weights /= (weights @ np.ones(weights.shape[1]))[:, None]
        rows = np.arange(0, weights.size + 1, weights.shape[1], dtype=np.int32)
        matrix = scipy.sparse.csr_array(
            (weights.ravel(), self.grid.cells.take(self.cells, 0).ravel(), rows),
            shape=(len(weights), self.grid.size),
        )
        return self.collect(apply(matrix, nodal))


class Locator:
    """Locates points in the mesh that a grid makes with any valid coordinates.

    With ``regions`` (a number for each cell), a point stays in the region of its first cell.
    """

    def __init__(self, grid: Grid, regions: Array | None = None) -> None:
        self.grid, self._regions = grid, regions
        self._neighbours = grid.neighbours
        # In cell heights. A shortcut begins in another point's cell, which may be behind a wall.
        self._shortcut_from = 3.0 if regions is None else np.inf
        if regions is not None:
            same = grid.across(regions) == regions[:, None]
            self._neighbours = np.where(same, grid.neighbours, -1)
        home = np.zeros(grid.size, np.int64)
        home[grid.cells] = grid.cell_ids[:, None]
        if grid.has_orphans:
            ghosts = np.intersect1d(grid.cells, np.arange(grid.owned, grid.size))
            post, nodes = grid.send_nodes(grid.node_ids[ghosts])
            home[nodes] = post.send(home[ghosts])
        #: A cell at each owned node.
        self.node_cells = home[: grid.owned]

    def locate(self, x: Array, points: Array, starts: Array) -> Located:
        """Walk from the cells ``starts`` (global numbers) to ``points``. Collective."""
        found = self._walk(x, points, starts)
        if not anywhere(self.grid.comm, found.weights < -FAR):
            return found
        lost = np.flatnonzero(found.depths() < -FAR)
        places = found.places()
        searched = self._search(x, points[lost])
        searched = np.where(searched < 0, places[lost], searched)
        if self._regions is not None:
            stays = self._region_of(searched) == self._region_of(places[lost])
            searched = np.where(stays, searched, places[lost])
        places[lost] = searched
        return self._walk(x, points, places)

    def locate_near(self, x: Array, points: Array, starts: Array, inward: Array) -> Located:
        """As :meth:`locate`; a point outside the mesh gets the first cell along ``inward``.

        Where a walk leaves the mesh depends on its path, and so on the partition. This does not.
        """
        found = self.locate(x, points, starts)
        places, out = found.places(), np.flatnonzero(found.depths() < -1e-9)
        for reach in (0.25, 1, 4):
            if not anywhere(self.grid.comm, len(out)):
                break
            probes = self._walk(x, points[out] + reach * inward[out], places[out])
            inside = probes.depths() >= -1e-9
            places[out[inside]], out = probes.places()[inside], out[~inside]
        return self.within(x, points, places)

    def within(self, x: Array, points: Array, places: Array) -> Located:
        """Take ``points`` to be in the cells ``places``, wherever they are. Collective."""
        walled = copy.copy(self)
        walled._neighbours = np.full_like(self._neighbours, -1)
        walled._shortcut_from = np.inf
        return walled._walk(x, points, places)

    def _region_of(self, cell_ids: Array) -> Array:
        assert self._regions is not None
        post = self.grid.to_cell_owners(cell_ids)
        return post.reply(self._regions[post.send(cell_ids) - self.grid.first_cell])

    def _walk_here(self, x: Array, points: Array, places: Array, leave: int) -> Array:
        grid = self.grid
        weights = np.empty((len(points), grid.dim + 1))
        loops.call(
            "walk", grid.dim, len(points), grid.cells, self._neighbours, grid.first_cell,
            len(grid.cells), x, np.ascontiguousarray(points), places, weights,
            np.full(grid.size, -1, np.int32), self._shortcut_from, leave,
        )  # fmt: skip
        return weights

    def _walk(self, x: Array, points: Array, starts: Array) -> Located:
        grid, comm = self.grid, self.grid.comm
        places = np.array(starts, np.int64)
        weights = self._walk_here(x, points, places, int(comm.size > 1))
        if comm.size == 1:
            return Located(grid, places, weights, len(places), places[:0], None)

        def is_away(ids: Array) -> Array:
            return (ids < grid.first_cell) | (ids >= grid.first_cell + len(grid.cells))

        # Few points leave, so the rest keep their rows. Those that do leave a stand-in.
        left = np.flatnonzero(is_away(places))
        going = [points[left], places[left], np.column_stack([np.full(len(left), comm.rank), left])]
        places[left], weights[left] = grid.first_cell, 1 / (grid.dim + 1)
        arrived = [(places, weights, going[2][:0])]
        for turn in range(2, MAX_ROUNDS + 1):
            if not anywhere(comm, len(going[1])):
                break
            post = grid.to_cell_owners(going[1])
            guests, ends, askers = map(post.send, going)
            shares = self._walk_here(x, guests, ends, turn % MAX_ROUNDS)
            away = is_away(ends)
            arrived.append((ends[~away], shares[~away], askers[~away]))
            going = [guests[away], ends[away], askers[away]]
        cells, weights, askers = (np.concatenate(part) for part in zip(*arrived, strict=True))
        post = Post(comm, askers[:, 0])
        cells -= grid.first_cell
        return Located(grid, cells, weights, len(places), post.send(askers[:, 1]), post)

    def _search(self, x: Array, points: Array) -> Array:
        """Cells by DOLFINx's tree search, or -1. Its tolerances are absolute, hence the scaling."""
        grid = self.grid
        origin, extent = least(grid.comm, x, 0), grid.extent(x)
        scaled = np.zeros((len(points), 3))
        scaled[:, : grid.dim] = (points - origin) / extent
        with grid.placed((x - origin) / extent):
            found = dolfinx.geometry.determine_point_ownership(
                grid.mesh, scaled, 1e-3, np.arange(len(grid.cells), dtype=np.int32)
            )
        owners = np.asarray(found.src_owner)
        places = np.full(len(points), -1)
        hosted = np.asarray(found.dest_cells, np.int64) + grid.first_cell
        places[owners >= 0] = Post(grid.comm, owners[owners >= 0]).reply(hosted)
        return places
