"""Keeps sliding vertices on the facets and ridges that the mesh had at first."""

import numpy as np
from scipy.spatial import KDTree

from tracemesh.geometry.grid import Grid
from tracemesh.parallel import Array, Post, anywhere

CANDIDATES = 16


def closest_points(corners: Array, points: Array) -> Array:
    """The closest point of each segment or triangle ``corners[i]`` to ``points[i]``."""
    origin = corners[:, 0]
    edges = corners[:, 1:] - origin[:, None]
    along = np.einsum("nea,na->ne", edges, points - origin)
    if edges.shape[1] == 1:
        return origin + edges[:, 0] * np.clip(along / np.sum(edges**2, axis=2), 0, 1)
    weights = np.linalg.solve(edges @ edges.transpose(0, 2, 1), along[..., None])[..., 0]
    result = origin + np.einsum("ne,nea->na", weights, edges)
    out = np.flatnonzero((weights.min(axis=1) < 0) | (weights.sum(axis=1) > 1))
    sides = corners[out][:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2, 3)
    on_sides = closest_points(sides, np.repeat(points[out], 3, axis=0)).reshape(-1, 3, 3)
    result[out] = _nearest(on_sides, points[out])
    return result


def _nearest(options: Array, points: Array) -> Array:
    best = np.sum((options - points[:, None]) ** 2, axis=2).argmin(axis=1)
    return options[np.arange(len(points)), best]


class Surface:
    """Segments or triangles in numbered pieces, spread over the ranks.

    Each rank borrows the simplices near its own points, and no others.
    """

    def __init__(self, grid: Grid, corners: Array, pieces: Array, extent: float) -> None:
        self._comm, self._dim, self._extent = grid.comm, grid.dim, extent
        self._corners, self._pieces = corners, pieces
        sizes = np.ptp(corners, axis=1).max(initial=0.0)
        self._margin = 2 * self._comm.allreduce(sizes, max)
        self._box = np.array([[np.inf] * grid.dim, [-np.inf] * grid.dim])

    def _borrow(self, points: Array) -> None:
        if len(points):
            low, high = points.min(axis=0), points.max(axis=0)
            slack = self._margin + np.max(high - low) / 4
            self._box = np.array([low - slack, high + slack])
        boxes = np.array(self._comm.allgather(self._box))[:, :, None]
        low, high = self._corners.min(axis=1), self._corners.max(axis=1)
        wanted = (low <= boxes[:, 1] + self._margin) & (high >= boxes[:, 0] - self._margin)
        ranks, simplices = np.nonzero(wanted.all(axis=2))
        post = Post(self._comm, ranks)
        self._near = post.send(self._corners[simplices])
        self._near_pieces = post.send(self._pieces[simplices])
        self._tree = KDTree(self._lift(self._near.mean(axis=1), self._near_pieces))

    def _lift(self, points: Array, pieces: Array) -> Array:
        """One more coordinate, which puts other pieces far away."""
        return np.column_stack([points, 10 * self._extent * pieces])

    def project(self, points: Array, pieces: Array) -> Array:
        """The closest point on each point's own piece; NaN if that is far off. Collective."""
        if anywhere(self._comm, (points < self._box[0]) | (points > self._box[1])):
            self._borrow(points)
        if len(points) == 0 or len(self._near) == 0:
            return np.full_like(points, np.nan)
        count = min(CANDIDATES, len(self._near))
        near = self._tree.query(self._lift(points, pieces), k=count)[1].reshape(-1, count)
        near = np.where(self._near_pieces[near] == pieces[:, None], near, near[:, :1])
        options = closest_points(self._near[near.ravel()], np.repeat(points, count, axis=0))
        result = _nearest(options.reshape(-1, count, self._dim), points)
        result[self._near_pieces[near[:, 0]] != pieces] = np.nan
        return result
