"""Interpolates any element from one mesh to another."""

from collections.abc import Sequence

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.functions import corner_mean
from tracemesh.geometry.pullback import InCells
from tracemesh.parallel import global_max
from tracemesh.transfer import divergence, projection
from tracemesh.transfer.components import Component, Pair
from tracemesh.transfer.elements import PolynomialElement, QuadratureElement
from tracemesh.transfer.meshes import Meshes

#: A dof below this fraction of the greatest is zero, as the flux through a closed boundary is.
ZERO = 1e-12


def _recovered(part: Component, frame: Frame) -> Reals:
    """A continuous field near a component, at each cell's corners: ``(cells, corners, width)``."""
    mesh, grid, width = frame.mesh, frame.grid, part.element.width
    assert isinstance(part.element, PolynomialElement)
    at_corners = part.element.on_cells(part.read(), frame, mesh.cell.corners).reshape(-1, width)
    recovered = np.empty((*mesh.corners.shape, width))
    materials: Sequence[Mask] = grid.materials or [np.ones(len(grid.cells), bool)]
    for material in materials:  # between which the field may jump
        inside = mesh.by_cell(material)[:, 0]
        nodal = corner_mean(mesh, at_corners, frame.cell_volumes * np.where(inside, 1, 1e-100))
        nodal = grid.periodic_mean(nodal, frame.patches_within(material))
        recovered[inside] = nodal[mesh.corners[inside]]
    return recovered


def _missing_part(part: Component, frame: Frame, found: InCells) -> Reals:
    """At the points that were found: the recovered field, less its interpolant in this element.

    A first-order vector element lacks most of a field's gradient within a cell. Without this part,
    short steps would drag such a field along with the mesh.
    """
    element, weights = part.element, frame.mesh.cell.corner_weights
    recovered = _recovered(part, frame)
    interpolant = element.interpolate(weights(element.points) @ recovered, frame)
    at_points = np.einsum("nk,nkw->nw", weights(found.reference), recovered[found.cells])
    missing = at_points - element.evaluate([interpolant], frame, found.cells, found.reference)[:, 0]
    return np.where(np.isfinite(missing), missing, 0)


def interpolate(meshes: Meshes, group: list[Pair], *, agree: bool) -> list[Reals]:
    """Return the new dofs, by cell, of components that have one element. Collective.

    With ``agree``, all ranks get exactly the same value for a shared dof, as an integral needs.
    """
    (source, target), old, new = group[0], meshes.old, meshes.new
    element, dofs, count = target.element, target.dofs, len(target.element.points)
    slots = shared = np.arange(len(dofs) * count)
    if element.is_nodal and not element.is_cellwise:  # a dof that cells share is looked up once
        _, slots, shared = np.unique(dofs.ravel(), return_index=True, return_inverse=True)
    found = meshes.find(slots // count, element.points[slots % count], may_jump=element.may_jump)
    # Outside the old mesh, two cells can find two values for one dof. So can two ranks.
    is_averaged = not element.is_cellwise and (agree or not element.is_nodal)
    sharers = target.summed(np.ones(dofs.shape)) if is_averaged else None

    def new_dofs(at_points: Reals) -> Reals:
        values = found.located.collect(at_points)[shared]
        by_cell = element.interpolate(values.reshape(len(dofs), count, element.width), new)
        return by_cell if sharers is None else target.summed(by_cell) / sharers

    before = [each.read() for each, _ in group]
    values = source.element.evaluate(before, old, found.cells, found.reference)
    after = [new_dofs(values[:, i].copy()) for i in range(len(group))]
    if element.is_first_order and element.width > 1:
        for (part, _), own in zip(group, after, strict=True):
            is_zero = abs(own) <= ZERO * global_max(old.grid.comm, np.nan_to_num(abs(own)))
            own += np.where(is_zero, 0, new_dofs(_missing_part(part, old, found)))
    elif element.may_jump and not element.is_cellwise and projection.applies(element, meshes):
        after = [projection.with_jumps(meshes, *each) for each in zip(group, after, strict=True)]

    if isinstance(element, QuadratureElement):
        for data, fitted in zip(before, after, strict=True):  # a fit overshoots at a steep front
            bounds = meshes.stencil.bounds(data.T[:, None])
            low, high = (
                found.located.collect(b[0, found.cells]).reshape(-1, count) for b in bounds
            )
            np.clip(fitted, low.min(axis=1)[:, None], high.max(axis=1)[:, None], out=fitted)
        if new.mesh is old.mesh:  # and it would smooth data that have not moved
            still = (old.nodes == new.nodes).all(axis=1)[new.mesh.cell_nodes].all(axis=1)
            return [np.where(still[:, None], *pair) for pair in zip(before, after, strict=True)]
    return divergence.restore(meshes, group, after) if element.has_divergence else after
