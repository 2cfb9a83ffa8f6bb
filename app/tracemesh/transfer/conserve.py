"""Gives an interpolated function back the integral that it had."""

from dataclasses import dataclass

import basix
import dolfinx
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.grid import Grid, barycentric
from tracemesh.parallel import global_sum


@dataclass(frozen=True)
class Component:
    """One scalar part of a function: its vector, its element, and its dofs on each owned cell."""

    vector: dolfinx.la.Vector
    element: basix.finite_element.FiniteElement
    dofs: Indices


def restore_integral(grid: Grid, part: Component, old: Reals, new: Reals, values: Reals) -> Reals:
    """Correct the new dof ``values`` (by cell), so that the integral is the old one. Collective.

    The correction goes where the function varies, which is where interpolation errs. Where
    it is flat, as in the bulk of a phase, it stays as it is.
    """
    element = part.element
    points, weights = basix.make_quadrature(element.cell_type, max(element.embedded_superdegree, 1))
    means = weights @ element.tabulate(0, points)[0, :, :, 0] / weights.sum()
    volumes = grid.volumes(new)
    before = part.vector.array[part.dofs] @ means
    defect = global_sum(grid.comm, grid.volumes(old) @ before - volumes @ (values @ means))

    centres = values @ means
    gaps = abs(grid.patch_mean(centres, volumes)[grid.cells] - centres[:, None]).sum(axis=1)
    to_dofs = element.interpolation_matrix @ barycentric(element.points)
    shape = grid.patch_mean(gaps, volumes)[grid.cells] @ to_dofs.T
    weight = global_sum(grid.comm, volumes @ (shape @ means))
    if weight <= 10 * abs(defect):  # too flat to take it: the domain's own volume has changed
        shape = np.ones(grid.cells.shape) @ to_dofs.T
        weight = global_sum(grid.comm, volumes.sum())
    return values + defect / weight * shape
