"""Moves the thin layers at a boundary along when its nodes are projected onto it."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from tracemesh.arrays import Indices, Reals
from tracemesh.exchange import to_boxes

#: A node near a boundary follows at most this many of its nodes: the
#: corners of a few facets.
NEAREST = 8


class BoundaryLayers:
    """Extends a small displacement of a boundary to nearby nodes. Every call is collective.

    Boundary layer cells can be thinner than the gap between a facet and its surface. They would
    turn over if the boundary were put back on its surface and the layers above it stayed.

    Args:
        comm: The ranks.
        points: The input coordinates of the owned nodes.
        on_boundary: Those among them whose moves are passed on.
        lengths: How far each of these reaches.
    """

    def __init__(self, comm: MPI.Comm, points: Reals, on_boundary: Indices, lengths: Reals) -> None:
        self._exchange, self._rows = to_boxes(comm, points[on_boundary], lengths, points)
        places = self._exchange.send(points[on_boundary][self._rows])
        reach = self._exchange.send(lengths[self._rows])

        distances, near = KDTree(places).query(
            points, k=NEAREST, distance_upper_bound=reach.max(initial=0)
        )
        rows, columns = np.nonzero(np.isfinite(distances))
        distances, near = distances[rows, columns], near[rows, columns]
        # Shepard's weights: all of the move at the boundary, and none a facet's length from
        # it.
        closeness = np.maximum(reach[near] / np.maximum(distances, 1e-12 * reach[near]) - 1, 0) ** 2
        weights = closeness / (1 + np.bincount(rows, closeness, len(points)))[rows]
        self._matrix = scipy.sparse.csr_array((weights, (rows, near)), (len(points), len(places)))

    def spread(self, moves: Reals) -> Reals:
        """The move of each owned node, from those of the boundary's nodes."""
        return self._matrix @ self._exchange.send(np.nan_to_num(moves)[self._rows])
