"""Remaps continuous functions of degree 1, by limited quadratic interpolation.

Linear interpolation is too diffusive to be repeated in every time step. With the recovered gradient
``g`` and the weights ``λ`` of a point ``p`` in its old cell, the value is instead

    u(p) = Σ λ_i (u_i + g_i · (p - x_i) / 2),

which is exact for a quadratic whose gradients are exact. It is cut to the range of the ``u_i``. On
a facet only that facet's vertices count, so constant boundary values and periodicity are preserved.
"""

from collections.abc import Sequence

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.geometry.frame import Frame
from tracemesh.native.quadratic import limited_quadratic
from tracemesh.parallel import global_sum
from tracemesh.transfer.components import Component, Pair
from tracemesh.transfer.conserve import spread_defects
from tracemesh.transfer.meshes import Meshes


def _vertex_integrals(part: Component, frame: Frame) -> Reals:
    """The integral of each owned vertex's basis function."""
    mesh, grid = frame.mesh, frame.grid
    if mesh.cell.is_affine:
        return frame.patches[: grid.owned] / (grid.dim + 1)
    by_cell = part.element.integrals(frame).ravel()
    sums = np.bincount(mesh.corners.ravel(), by_cell, grid.size).astype(float)
    return grid.add_ghosts(sums)[: grid.owned]


def remap(meshes: Meshes, group: list[Pair], *, conserve: bool) -> tuple[list[Reals], list[bool]]:
    """Return the new dofs by cell, and whether each component has its integral. Collective."""
    old, new, mesh = meshes.old, meshes.new, meshes.old.mesh
    values = old.grid.share(np.column_stack([source.at_vertices() for source, _ in group]))
    found = meshes.find_vertices()
    corners = mesh.corners.take(found.cells, 0)
    weights = mesh.cell.corner_weights(found.reference)

    hosted = np.empty((len(corners), len(group), 3))
    materials: Sequence[Mask | None] = old.grid.materials or (None,)
    for material in materials:  # a solution may have kinks between them
        points = slice(None) if material is None else material[found.located.cells]
        hosted[points] = limited_quadratic(
            corners=corners[points],
            weights=weights[points],
            x=old.unstretched,
            values=values,
            gradients=old.gradient(values, material),
        )
    remapped, low, high = np.ascontiguousarray(found.located.collect(hosted).T)

    is_conserved = [False] * len(group)
    if conserve:
        before, after = map(_vertex_integrals, group[0], (old, new))
        wanted = global_sum(mesh.comm, before @ values[: old.grid.owned])
        remapped, is_conserved = spread_defects(mesh.comm, remapped, (low, high), after, wanted)
    return [new.grid.fill_ghosts(each).take(new.mesh.corners) for each in remapped], is_conserved
