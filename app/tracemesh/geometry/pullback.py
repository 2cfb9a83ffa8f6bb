"""Finds points in the user's own cells: the cell, and the reference coordinates in it."""

from dataclasses import dataclass

import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.locate import Located, Locator
from tracemesh.geometry.mesh.reference import ReferenceCell, slopes_at
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.parallel import global_any

#: Newton's method starts from the straight simplex's answer, and needs three to five steps.
NEWTON_STEPS = 12
#: In reference coordinates: a step after which the next would be round-off; and being outside.
CONVERGED, OUTSIDE = 1e-8, 1e-9
#: Searches on the straight grid. The first is off by the cells' bulge, and each gains their angle.
SEARCHES = 6


@dataclass(frozen=True)
class InCells:
    """Points on the ranks that hold their cells, in the order of ``located``.

    Attributes:
        located: Their simplices, and the way back to the ranks that asked.
        cells: Their cells.
        reference: Their reference coordinates, which may be a little outside at a boundary.
    """

    located: Located
    cells: Indices
    reference: Reals


def jacobians(cell: ReferenceCell, nodes: Reals, reference: Reals) -> Reals:
    """At one point in each cell, from node coordinates of shape ``(cells, nodes, d)``."""
    return (nodes - nodes[:, :1]).transpose(0, 2, 1) @ slopes_at(cell.element, reference)


def _gaps(cell: ReferenceCell, nodes: Reals, reference: Reals, points: Reals) -> Reals:
    """The step to each point from the image of its reference point."""
    origins = nodes[:, 0]
    images = np.einsum("nk,nka->na", cell.node_weights(reference), nodes - origins[:, None])
    return points - origins - images


def _invert(cell: ReferenceCell, nodes: Reals, points: Reals, start: Reals) -> Reals:
    """Reference coordinates by Newton's method. Far outside a cell it may fail: then ``start``."""
    reference, going = start.copy(), np.arange(len(points))
    for _ in range(NEWTON_STEPS):
        J = jacobians(cell, nodes[going], reference[going])
        gaps = _gaps(cell, nodes[going], reference[going], points[going])
        J[np.linalg.det(J) == 0] = np.eye(points.shape[1])  # at a corner of 180 degrees
        steps = np.linalg.solve(J, gaps[:, :, None])[:, :, 0]
        reference[going] += steps
        going = going[abs(steps).max(axis=1) > CONVERGED]
    reference[going] = start[going]
    return reference


def on_grid(mesh: UserMesh, x: Reals, cells: Indices, reference: Reals) -> tuple[Reals, Indices]:
    """The points of the straight grid that stand for reference points, and their simplices."""
    count = mesh.splitting.count
    if mesh.cell.is_simplex:
        simplices, weights = cells, mesh.cell.corner_weights(reference)
    else:
        simplices, weights = count * cells, np.full((len(cells), mesh.dim + 1), -np.inf)
        for part in range(count):
            trial = mesh.splitting.barycentric(count * cells + part, reference)
            deeper = trial.min(axis=1) > weights.min(axis=1)
            simplices[deeper], weights[deeper] = count * cells[deeper] + part, trial[deeper]
    return np.einsum("nk,nka->na", weights, x[mesh.grid.cells[simplices]]), simplices


def pull_back(frame: Frame, located: Located, points: Reals) -> InCells:
    """The asked ``points`` in the cells of ``located``, be they inside or not. Collective."""
    mesh, cells = frame.mesh, located.cells // frame.mesh.splitting.count
    corners = mesh.splitting.reference_corners(located.cells)
    start = mesh.cell.nearest_inside(np.einsum("nk,nka->na", located.weights, corners))
    with np.errstate(all="ignore"):
        nodes = frame.nodes[mesh.cell_nodes[cells]]
        return InCells(located, cells, _invert(mesh.cell, nodes, located.distribute(points), start))


def find(locator: Locator, frame: Frame, points: Reals, guesses: Reals, starts: Indices) -> InCells:
    """Locate points in a frame whose cells are not affine. Collective.

    A point can be many thin, curved cells away from where the straight grid has it. So the grid
    is searched for a guess, which is then corrected by how far the cell's own map misses.

    Args:
        locator: Walks the grid.
        frame: The mesh.
        points: What is sought.
        guesses: Where each may be on the straight grid.
        starts: The global number of a simplex near each.
    """
    mesh = frame.mesh
    for _ in range(SEARCHES):
        found = pull_back(frame, locator.locate(frame.x, guesses, starts), points)
        located, inside = found.located, mesh.cell.nearest_inside(found.reference)
        nodes = frame.nodes[mesh.cell_nodes[found.cells]]
        gaps = _gaps(mesh.cell, nodes, inside, located.distribute(points))
        corrected = located.collect(on_grid(mesh, frame.x, found.cells, inside)[0] + gaps)
        misses = located.collect(np.linalg.norm(gaps, axis=1) / np.ptp(nodes, axis=1).max(axis=1))
        lost, starts = misses > OUTSIDE, located.places()
        if not global_any(mesh.comm, lost):
            break
        guesses = np.where(lost[:, None], corrected, guesses)
    return found
