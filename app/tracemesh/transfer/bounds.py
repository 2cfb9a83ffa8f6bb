"""The range of cell data near each cell, and a slope limiter."""

import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.parallel import global_max


def limited(means: Reals, deviations: Reals, low: Reals, high: Reals) -> Reals:
    """Add the deviations to the means, scaled on each cell so that all sums are within bounds.

    The arrays have the axes cell, point and field.
    """
    room = np.where(deviations > 0, high - means, low - means)
    is_beyond = abs(deviations) > abs(room)
    factors = np.divide(room, deviations, np.ones_like(deviations), where=is_beyond)
    return np.clip(means + factors.min(axis=1, keepdims=True) * deviations, low, high)


def neighbour_bounds(mesh: UserMesh, regions: Indices, data: Reals) -> tuple[Reals, Reals]:
    """The least and the greatest of the data in and round each cell, in its region. Collective.

    The neighbours are the cells up to ``dim`` facets away. Their points surround the cell, so that
    the bounds leave a linear field as it is, except at the region's edge.
    """
    grid = mesh.grid
    is_joined = (grid.neighbours >= 0) & (grid.across(regions) == regions[:, None])

    def greatest(values: Reals) -> Reals:
        overall = global_max(grid.comm, values[~np.isnan(values)])
        values = np.fmax.reduce(values, axis=1)
        for _ in range(mesh.dim):
            own = mesh.by_simplex(values)
            beside = np.fmax.reduce(np.where(is_joined, grid.across(own), own[:, None]), axis=1)
            values = np.fmax.reduce(mesh.by_cell(np.fmax(own, beside)), axis=1)
        return np.minimum(values, overall)  # what comes across a facet has round-off

    return -greatest(-data), greatest(data)
