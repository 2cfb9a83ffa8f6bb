"""Interpolates any element from one mesh to another."""

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.transfer import divergence
from tracemesh.transfer.bounds import neighbour_bounds
from tracemesh.transfer.components import Pair
from tracemesh.transfer.elements import PolynomialElement, QuadratureElement
from tracemesh.transfer.meshes import Meshes


def interpolate(meshes: Meshes, group: list[Pair], *, agree: bool) -> list[Reals]:
    """Return the new dofs, by cell, of components that have one element. Collective.

    With ``agree``, all ranks get exactly the same value for a shared dof, as an integral needs.
    """
    (source, target), old, new = group[0], meshes.old, meshes.new
    element, dofs, before = target.element, target.dofs, [each.read() for each, _ in group]
    count = len(element.points)
    slots = shared = np.arange(len(dofs) * count)
    if element.is_nodal and not element.is_cellwise:  # a dof that cells share is looked up once
        _, slots, shared = np.unique(dofs.ravel(), return_index=True, return_inverse=True)
    found = meshes.find(slots // count, element.points[slots % count], may_jump=element.may_jump)
    values = found.located.collect(
        source.element.evaluate(before, old, found.cells, found.reference)
    )
    values = values[shared].reshape(len(dofs), count, len(group), element.width)
    after = [element.interpolate(values[:, :, i], new) for i in range(len(group))]

    if isinstance(element, QuadratureElement):
        for data, fitted in zip(before, after, strict=True):  # a fit overshoots at a steep front
            bounds = neighbour_bounds(old.mesh, meshes.regions, data)
            low, high = (found.located.collect(b[found.cells]).reshape(-1, count) for b in bounds)
            np.clip(fitted, low.min(axis=1)[:, None], high.max(axis=1)[:, None], out=fitted)
        if new.mesh is old.mesh:  # and it would smooth data that have not moved
            still = (old.nodes == new.nodes).all(axis=1)[new.mesh.cell_nodes].all(axis=1)
            return [np.where(still[:, None], *pair) for pair in zip(before, after, strict=True)]
    # Outside the old mesh, two cells can find two values for one dof. So can two ranks.
    if not element.is_cellwise and (agree or not element.is_nodal):
        sharers = target.summed(np.ones(dofs.shape))
        after = [to.summed(own) / sharers for (_, to), own in zip(group, after, strict=True)]
    if isinstance(element, PolynomialElement) and element.has_divergence:
        points = divergence.sample_points(element)
        cells = np.repeat(new.mesh.own_cells, len(points))
        found = meshes.find(cells, np.tile(points, (len(dofs), 1)), may_jump=True)
        return [
            divergence.restore(element, to, new, own, divergence.read(of, old, found))
            for (of, to), own in zip(group, after, strict=True)
        ]
    return after
