"""Finds the boundary facet that is nearest to a point, on whichever rank it is."""

import numpy as np
from scipy.spatial import KDTree

from tracemesh.arrays import Indices, Reals
from tracemesh.exchange import to_boxes
from tracemesh.geometry.boundary.surface import CANDIDATES, closest_weights
from tracemesh.geometry.grid import Grid
from tracemesh.parallel import global_max

#: Facets that share the nearest point are equally near. The distance to their centres then decides,
#: with this weight, since round-off would depend on the partition.
TIE_BREAK = 1e-9


def nearest_boundary_cells(
    grid: Grid, x: Reals, points: Reals, known_cells: Indices, known_distances: Reals
) -> Indices:
    """The global number of the cell at the boundary facet nearest to each point. Collective.

    Args:
        grid, x: The mesh, in two or three dimensions, and its coordinates.
        points: Points near its boundary.
        known_cells: A cell for each, which is returned if no facet is found to be as near.
        known_distances: An upper bound on the distance to that cell.
    """
    cells, sides = np.nonzero(grid.neighbours < 0)
    corners = x[grid.facet_nodes(cells, sides)]
    reach = np.ptp(corners, axis=1).max(axis=1) + global_max(grid.comm, known_distances)
    exchange, rows = to_boxes(grid.comm, corners.mean(axis=1), reach, points)
    corners = exchange.send(corners[rows])
    cell_ids = exchange.send(cells[rows] + grid.first_cell)
    if len(corners) == 0:
        return known_cells

    count = min(CANDIDATES, len(corners))
    to_centres, candidates = KDTree(corners.mean(axis=1)).query(points, k=range(1, count + 1))
    facets, repeated = corners[candidates.ravel()], points.repeat(count, axis=0)
    feet = np.einsum("nk,nka->na", closest_weights(facets, repeated), facets)
    distances = np.linalg.norm(feet - repeated, axis=1).reshape(candidates.shape)
    best = np.arange(len(points)), (distances + TIE_BREAK * to_centres).argmin(axis=1)
    # Among facets of very different sizes, the candidates may lack the nearest.
    is_nearer = distances[best] <= known_distances + TIE_BREAK * to_centres[best]
    return np.where(is_nearer, cell_ids[candidates[best]], known_cells)
