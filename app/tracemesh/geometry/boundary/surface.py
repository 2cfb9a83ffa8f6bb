"""The smooth surface through the input facets or ridges, and points on it.

A curved facet is its own patch. A flat one carries a cubic patch, which meets the surface's tangent
at each corner (the point-normal triangles of Vlachos et al., 2001). The same formula serves curves.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from tracemesh.arrays import Indices, Mask, Reals
from tracemesh.exchange import Exchange
from tracemesh.geometry.boundary.features import FLAT, Entities, area_normals, sum_alike, unit
from tracemesh.geometry.boundary.patches import along_simplices
from tracemesh.geometry.grid import Grid
from tracemesh.parallel import global_any, global_max

#: The closest simplex is sought among so many with the nearest centres.
CANDIDATES = 16
#: Rounds that find the foot of a point on a patch. Each gains the square of the facets' angle.
REFINEMENTS = 2
#: On curved facets, the search is repeated so often, or until it misses by this fraction of a
#: facet.
SEARCHES, NEAR = 4, 1e-7


def closest_weights(corners: Reals, points: Reals) -> Reals:
    """Barycentric coordinates of the closest point to ``points[i]`` of segment or triangle i."""
    edges, offsets = corners[:, 1:] - corners[:, :1], points - corners[:, 0]
    along = np.einsum("nea,na->en", edges, offsets)
    squares = np.einsum("nea,nea->en", edges, edges)
    if len(along) == 1:
        share = np.clip(along[0] / squares[0], 0, 1)
        return np.column_stack([1 - share, share])
    overlap = np.einsum("na,na->n", edges[:, 0], edges[:, 1])
    shares = (squares[::-1] * along - overlap * along[::-1]) / (squares.prod(axis=0) - overlap**2)
    weights = np.column_stack([1 - shares.sum(axis=0), *shares])
    outside = np.flatnonzero((weights[:, 0] < 0) | (shares[0] < 0) | (shares[1] < 0))
    corners, points = corners[outside], points[outside]
    on_sides = np.zeros((len(outside), 3, 3))
    for side, ends in enumerate([[0, 1], [1, 2], [2, 0]]):
        on_sides[:, side, ends] = closest_weights(corners[:, ends], points)
    weights[outside] = on_sides[np.arange(len(outside)), _nearest(on_sides @ corners, points)]
    return weights


def _nearest(options: Reals, points: Reals) -> Indices:
    gaps = options - points[:, None]
    return np.einsum("noa,noa->no", gaps, gaps).argmin(axis=1)


def _between(weights: Reals, corners: Reals) -> Reals:
    return np.einsum("nk,nka->na", weights, corners)


def cubic_rise(weights: Reals, bulges: Reals) -> Reals:
    """The step from a point of a flat simplex to the cubic patch that :func:`fit` gave it."""
    own, other = weights[:, :, None], weights[:, None, :]
    return np.einsum("nij,nija->na", own * other * (1 + own - other) / 2, bulges)


def fit(grid: Grid, entities: Entities, pieces: Indices, at_end: Mask) -> Reals:
    """The patches of facets or ridges: for each edge, how far it lies off the tangent at its start.

    Args:
        grid: The mesh. The call is collective.
        entities: Facets or ridges.
        pieces: Each simplex's smooth piece.
        at_end: For each corner, whether the piece ends there, so that it has no tangent of its own.

    Returns:
        Vectors of shape ``(simplices, start, end, d)``.
    """
    count, width, d = entities.corners.shape
    edges = entities.corners[:, None] - entities.corners[:, :, None]
    squares = np.einsum("nija,nija->nij", edges, edges)
    # Max's weights (1999), with which a tangent is exact on a circle or a sphere, however graded.
    weights = 1 / (squares + np.eye(width)).prod(axis=2)
    vectors = area_normals(entities.corners) if width == d else edges[:, 0, 1]
    exchange = grid.to_node_owners(entities.ids.ravel())
    keys = exchange.send(np.column_stack([entities.ids.ravel(), np.repeat(pieces, width)]))
    _, first, node = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    weighted = exchange.send((weights[:, :, None] * vectors[:, None]).reshape(-1, d))
    directions = exchange.reply(unit(sum_alike(weighted, first, node)[0])[node])
    directions = directions.reshape(count, width, 1, d)

    along = np.sum(edges * directions, axis=3, keepdims=True) * directions
    bulges = -along if width == d else along - edges
    # An edge with one good tangent is an arc of a circle, and so is symmetric.
    backward, tangents = bulges.transpose(0, 2, 1, 3), unit(edges)
    mirrored = backward - 2 * np.sum(backward * tangents, axis=3, keepdims=True) * tangents
    starts, ends = at_end[:, :, None, None], at_end[:, None, :, None]
    bulges = np.where(starts & ~ends, mirrored, bulges)
    return np.where(starts & ends & (width == 2), 0, bulges)


class Surface:
    """Patches in numbered pieces, spread over the ranks.

    Each rank borrows the patches near its own points, and no others.

    Args:
        grid: The mesh.
        corners: Those of this rank's flat simplices.
        bulges: What describes the patch over each.
        pieces: Each one's piece.
        extent: The size of the domain.
        rise: Takes barycentric weights, and a patch's bulges, to the step from simplex to patch.
    """

    def __init__(
        self,
        grid: Grid,
        corners: Reals,
        bulges: Reals,
        pieces: Indices,
        extent: float,
        rise: Callable[[Reals, Reals], Reals],
    ) -> None:
        self._comm, self._dim, self._extent = grid.comm, grid.dim, extent
        self._corners, self._bulges, self._pieces = corners, bulges, pieces
        self._rise = rise
        self._margin = 2 * global_max(grid.comm, np.ptp(corners, axis=1))
        # What has been borrowed, and the box round this rank's points that it serves.
        self._box = np.array([[np.inf] * grid.dim, [-np.inf] * grid.dim])
        self._near, self._near_bulges, self._near_pieces = corners[:0], bulges[:0], pieces[:0]
        self._tree = KDTree(np.empty((0, grid.dim + 1)))

    def _borrow(self, points: Reals) -> None:
        if len(points):
            low, high = points.min(axis=0), points.max(axis=0)
            slack = self._margin + np.max(high - low) / 4
            self._box = np.array([low - slack, high + slack])
        boxes = np.array(self._comm.allgather(self._box))[:, :, None]
        low, high = self._corners.min(axis=1), self._corners.max(axis=1)
        wanted = (low <= boxes[:, 1] + self._margin) & (high >= boxes[:, 0] - self._margin)
        ranks, simplices = np.nonzero(wanted.all(axis=2))
        exchange = Exchange(self._comm, ranks)
        self._near = exchange.send(self._corners[simplices])
        self._near_bulges = exchange.send(self._bulges[simplices])
        self._near_pieces = exchange.send(self._pieces[simplices])
        self._tree = KDTree(self._lift(self._near.mean(axis=1), self._near_pieces))

    def _lift(self, points: Reals, pieces: Indices) -> Reals:
        """One more coordinate, which puts other pieces far away."""
        return np.column_stack([points, 10 * self._extent * pieces])

    def _feet(self, points: Reals, pieces: Indices) -> tuple[Reals, Indices]:
        """The points of the patches over the closest flat simplices, and those simplices."""
        count = min(CANDIDATES, len(self._near))
        near = self._tree.query(self._lift(points, pieces), k=count)[1].reshape(-1, count)
        near = np.where(self._near_pieces[near] == pieces[:, None], near, near[:, :1])
        rows, rise = np.arange(len(points)), np.zeros_like(points)
        first = distances = self._distances(near, points, np.ones(near.shape, bool))
        for refinement in range(1 + REFINEMENTS):
            if refinement:
                # The foot may cross an edge. Without a new choice, round-off would decide its side.
                reach = first.min(axis=1) + 2 * np.linalg.norm(rise, axis=1)
                distances = self._distances(near, points - rise, first <= reach[:, None])
            simplices = near[rows, distances.argmin(axis=1)]
            weights = closest_weights(self._near[simplices], points - rise)
            rise = self._rise(weights, self._near_bulges[simplices])
        return _between(weights, self._near[simplices]) + rise, simplices

    def _distances(self, candidates: Indices, points: Reals, eligible: Mask) -> Reals:
        """From each point to its row of flat simplices; infinite for those not eligible."""
        corners, own = self._near[candidates[eligible]], points[np.nonzero(eligible)[0]]
        distances = np.full(candidates.shape, np.inf)
        feet = _between(closest_weights(corners, own), corners)
        distances[eligible] = np.linalg.norm(feet - own, axis=1)
        return distances

    def project(self, points: Reals, pieces: Indices) -> Reals:
        """The closest point on each point's own piece; NaN if that is far off. Collective."""
        if global_any(self._comm, (points < self._box[0]) | (points > self._box[1])):
            self._borrow(points)
        if len(points) == 0 or len(self._near) == 0:
            return np.full_like(points, np.nan)
        feet, simplices = self._feet(points, pieces)
        feet[self._near_pieces[simplices] != pieces] = np.nan
        return feet


class PatchSurface(Surface):
    """The surface that the curved facets, or ridges, of a mesh make.

    Their edges can bend within the surface too, and by many times the width of a thin facet. The
    closest flat simplex is then another's, so the search is moved on by what it has missed.
    """

    def __init__(self, grid: Grid, entities: Entities, pieces: Indices, extent: float) -> None:
        patches = entities.patches
        assert patches is not None
        super().__init__(grid, entities.corners, patches.offsets, pieces, extent, patches.rise)

    def _feet(self, points: Reals, pieces: Indices) -> tuple[Reals, Indices]:
        feet, simplices = np.empty_like(points), np.empty(len(points), np.int64)
        sought, rows = points.copy(), np.arange(len(points))
        for _ in range(SEARCHES):
            feet[rows], simplices[rows] = super()._feet(sought[rows], pieces[rows])
            corners = self._near[simplices[rows]]
            missed = along_simplices(corners, (points[rows] - feet[rows])[:, None])[:, 0]
            is_far = abs(missed).max(axis=1) > NEAR * np.ptp(corners, axis=1).max(axis=1)
            rows, missed = rows[is_far], missed[is_far]
            sought[rows] += missed
            if not len(rows):
                break
        # On a flat boundary, what is still missed can be made up exactly.
        corners, offsets = self._near[simplices], self._near_bulges[simplices]
        heights = abs(offsets - along_simplices(corners, offsets)).max(axis=(1, 2))
        is_flat = heights <= FLAT * np.ptp(corners, axis=1).max(axis=1)
        rest = along_simplices(corners, (points - feet)[:, None])[:, 0]
        return feet + rest * is_flat[:, None], simplices
