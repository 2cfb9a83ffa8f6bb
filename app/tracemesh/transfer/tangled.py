"""Interpolates from a mesh whose cells overlap, where the usual remaps do not apply."""

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.parallel import global_max, global_min
from tracemesh.transfer.components import Component
from tracemesh.transfer.meshes import Meshes

#: In reference coordinates, how far outside its cell a point may be, as at a curved boundary.
MARGIN = 0.1
#: A linear extrapolation may leave the function's range by this fraction of it, as a linear
#: function does beyond a curved boundary.
OVERSHOOT = 0.1
#: The inverse map has converged if it misses the point by less than this fraction of the cell.
MISS = 1e-5


def interpolate_tangled(meshes: Meshes, part: Component) -> Reals:
    """Return the new dofs by cell, after the nodes of a tangled mesh have moved. Collective.

    A point that several cells cover takes its value from one of them. A folded cell may have no
    inverse map there: then the value is linear between the vertices. Where only a flat cell is
    found, the dof keeps its value.
    """
    old, mesh, element = meshes.old, meshes.old.mesh, part.element
    part.vector.scatter_forward()
    dofs = part.read()
    cells = mesh.own_cells.repeat(len(element.points))
    reference = np.tile(element.points, (len(dofs), 1))
    nodes = meshes.new.nodes[mesh.cell_nodes[cells]]
    points = np.einsum("nk,nka->na", mesh.cell.node_weights(reference), nodes)

    found = meshes.find(cells, reference, may_jump=element.may_jump)
    hosts = old.nodes[mesh.cell_nodes[found.cells]]
    images = np.einsum("nk,nka->na", mesh.cell.node_weights(found.reference), hosts)
    misses = np.linalg.norm(images - found.located.distribute(points), axis=1)
    outside = abs(mesh.cell.nearest_inside(found.reference) - found.reference).max(axis=1)
    is_found = (outside < MARGIN) & (misses < MISS * np.ptp(hosts, axis=1).max(axis=1))
    exact = element.evaluate([dofs], old, found.cells, found.reference)[:, 0, 0]
    exact = found.located.collect(np.where(is_found, exact, np.nan))

    locator = meshes.regional if element.may_jump else old.locator
    straight = locator.locate(old.x, points, meshes.starts[mesh.splitting.count * cells])
    corners = mesh.splitting.reference_corners(straight.cells).swapaxes(0, 1)
    at_corners = [
        element.evaluate([dofs], old, straight.cells // mesh.splitting.count, corner)[:, 0, 0]
        for corner in corners
    ]
    linear = straight.collect(np.einsum("nk,kn->n", straight.weights, at_corners))
    # A search can end in a sliver far from the point. Such an extrapolation is discarded if it
    # leaves the function's range.
    low, high = global_min(mesh.comm, dofs.real), global_max(mesh.comm, dofs.real)
    slack = OVERSHOOT * (high - low)
    linear[(linear.real < low - slack) | (linear.real > high + slack)] = np.nan

    values = np.where(np.isnan(exact), linear, exact).reshape(len(dofs), len(element.points), 1)
    by_cell = element.interpolate(values, meshes.new)
    by_cell = np.where(np.isfinite(by_cell), by_cell, dofs)
    return part.summed(by_cell) / part.summed(np.ones(dofs.shape))
