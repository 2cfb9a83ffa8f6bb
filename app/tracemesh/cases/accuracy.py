"""The error of linear interpolation."""

from collections.abc import Callable

import basix
import dolfinx
import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.mesh.jacobians import determinants
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.parallel import global_sum

#: Quadrature points at a time, so that memory does not grow with the mesh.
BATCH = 200_000
#: The degree that the rule integrates exactly. A front can be narrower than a cell.
EXACTNESS = 10


def interpolation_error(mesh: dolfinx.mesh.Mesh, function: Callable[[Reals], Reals]) -> float:
    """The L2 distance of a function from its interpolant of degree 1. Collective."""
    nodes = Nodes(mesh)
    cell, d, x = nodes.cell, nodes.dim, nodes.points()
    points, weights = basix.make_quadrature(cell.type, EXACTNESS)
    geometry, linear = cell.node_weights(points).T, cell.corner_weights(points).T
    cells = nodes.of_cells[: mesh.topology.index_map(d).size_local]
    nodal, square = function(x.T), 0.0
    for batch in np.array_split(cells, 1 + len(cells) * len(weights) // BATCH):
        exact = function((x[batch].transpose(2, 0, 1) @ geometry).reshape(3, -1))
        gaps = exact.reshape(-1, len(weights)) - nodal[batch[:, : len(linear)]] @ linear
        sizes = abs(determinants(cell, x[batch, :d], points[: 1 if cell.is_affine else None]))
        square += np.sum((sizes * gaps**2) @ weights)
    return float(np.sqrt(global_sum(mesh.comm, square)))
