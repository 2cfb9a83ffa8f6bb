"""Remaps continuous functions of degree 1, by limited Hermite interpolation.

Linear interpolation is too diffusive to be repeated in every time step. With recovered gradients
``g``, and the weights ``λ`` of a point in its old cell, the value is instead

    Σ_i λ_i u_i + Σ_ij λ_i λ_j (1 + β (λ_i - λ_j)) / 2 · (u_i + g_i · (x_j - x_i) - u_j),

which is exact for a quadratic whose gradients are exact. It is cut to the range of the ``u_i``. On
a facet only that facet's vertices count, so constant boundary values and periodicity are preserved.
"""

from collections.abc import Sequence

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.geometry.frame import Frame
from tracemesh.native.hermite import limited_hermite
from tracemesh.native.recovery import mass_product
from tracemesh.parallel import global_sum
from tracemesh.transfer.bounds import spread_defects
from tracemesh.transfer.components import Component, Pair
from tracemesh.transfer.meshes import Meshes

#: β. At 0 the interpolant is quadratic, and smears features that the mesh travels with. At 1 it is
#: cubic along the edges and damps nothing, which raised the error at shocks by a third.
CUBIC = 0.7
#: Jacobi iterations toward the L2 projection of the gradient. With them the remap has the phase
#: accuracy of Galerkin's method; a third and a fourth lower the errors by under 2%.
ITERATIONS = 2


def _gradients(frame: Frame, values: Reals, within: Mask | None) -> Reals:
    """The gradient in these cells, or in all, projected onto the vertices' basis functions."""
    grid, patches = frame.grid, frame.patches_within(within)
    volumes = frame.volumes if within is None else frame.volumes * within
    gradients = lumped = frame.gradient(values, within)
    for _ in range(ITERATIONS):
        sums = grid.add_ghosts(mass_product(cells=grid.cells, volumes=volumes, nodal=gradients))
        smoothed = grid.periodic_mean(sums / patches[:, None, None], patches)
        gradients = gradients + lumped - smoothed
    return gradients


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
        hosted[points] = limited_hermite(
            corners=corners[points],
            weights=weights[points],
            x=old.unstretched,
            values=values,
            gradients=_gradients(old, values, material),
            cubic=CUBIC,
        )
    remapped, low, high = np.ascontiguousarray(found.located.collect(hosted).T)

    is_conserved = [False] * len(group)
    if conserve:
        before, after = map(_vertex_integrals, group[0], (old, new))
        wanted = global_sum(mesh.comm, before @ values[: old.grid.owned])
        remapped, is_conserved = spread_defects(mesh.comm, remapped, (low, high), after, wanted)
    return [new.grid.fill_ghosts(each).take(new.mesh.corners) for each in remapped], is_conserved
