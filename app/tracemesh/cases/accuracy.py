"""The error of linear interpolation."""

from collections.abc import Callable

import basix
import dolfinx
import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.grid import barycentric
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.parallel import global_sum

#: Quadrature points at a time, so that memory does not grow with the mesh.
BATCH = 200_000


def interpolation_error(mesh: dolfinx.mesh.Mesh, function: Callable[[Reals], Reals]) -> float:
    """The L2 distance of a function from its P1 interpolant, by a rule of degree 10. Collective."""
    nodes = Nodes(mesh)
    d, x = nodes.dim, nodes.points()
    points, weights = basix.make_quadrature(mesh.basix_cell(), 10)
    basis = barycentric(points).T
    cells = nodes.of_cells[: mesh.topology.index_map(d).size_local]
    nodal, square = function(x.T), 0.0
    for batch in np.array_split(cells, 1 + len(cells) * len(weights) // BATCH):
        corners = x[batch]
        exact = function((corners.transpose(2, 0, 1) @ basis).reshape(3, -1))
        gaps = exact.reshape(-1, len(weights)) - nodal[batch] @ basis
        square += abs(np.linalg.det(corners[:, 1:, :d] - corners[:, :1, :d])) @ gaps**2 @ weights
    return float(np.sqrt(global_sum(mesh.comm, square)))
