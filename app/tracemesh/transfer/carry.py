"""Interpolation, across ranks, of Lagrange and DG functions of any shape and degree."""

from collections.abc import Iterator, Sequence
from typing import Any

import basix
import dolfinx
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.ghosts import write_dofs
from tracemesh.geometry.grid import barycentric
from tracemesh.geometry.locate import Locator
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.transfer.conserve import Component, restore_integral

#: A discontinuous function is read this far inside a cell, so a dof on a facet keeps its side.
INSET = 1e-6


def _scalar_spaces(space: dolfinx.fem.FunctionSpace) -> Iterator[dolfinx.fem.FunctionSpace]:
    if space.num_sub_spaces == 0:
        yield space
    for index in range(space.num_sub_spaces):
        yield from _scalar_spaces(space.sub(index))


def _components(mesh: UserMesh, function: Any) -> list[Component]:
    if not isinstance(function, dolfinx.fem.Function):
        raise InputError(f"carry takes a list of Functions, not a {type(function).__name__}.")
    if function.function_space.mesh.ufl_domain() is not mesh.dolfinx.ufl_domain():
        raise InputError(f"carry: '{function.name}' lives on another mesh than the one moved.")
    if function.x.array.dtype != np.float64:
        raise InputError(f"carry: '{function.name}' must hold real double-precision values.")
    components = []
    for space in _scalar_spaces(function.function_space):
        element = space.ufl_element()
        if (
            element.is_quadrature
            or element.reference_value_size > 1
            or element.embedded_subdegree < 0
            or space.element.needs_dof_transformations
            or space.element.basix_element.interpolation_nderivs
        ):
            raise InputError(
                f"carry: '{function.name}' has {element.family_name} elements, and only Lagrange "
                "and DG ones can be carried: interpolate it into a DG space first."
            )
        dofs = space.dofmap.list[: len(mesh.own_cells)]
        components.append(Component(function.x, space.element.basix_element, dofs))
    return components


class Transfer:
    """Functions that are checked now, and carried once the mesh has moved."""

    def __init__(self, locator: Locator, regions: Indices, functions: Sequence[Any]) -> None:
        self._locator, self._regions, self._grid = locator, regions, locator.grid
        if not isinstance(functions, list | tuple):
            functions = [functions]
        self._components = [c for f in functions for c in _components(locator.mesh, f)]

    def carry(self, old: Reals, new: Reals, *, conserve: bool) -> None:
        """Make the functions hold on ``new`` what they held on ``old``. Collective."""
        groups: dict[int, list[Component]] = {}
        for component in self._components:
            component.vector.scatter_forward()
            groups.setdefault(component.element.hash(), []).append(component)
        # All is read before anything is written: two functions may share one vector.
        results: list[tuple[Component, Reals]] = []
        for group in groups.values():
            results += zip(group, self._interpolate(group, old, new), strict=True)
        if conserve:
            results = [(c, restore_integral(self._grid, c, old, new, v)) for c, v in results]
        for component, values in results:
            write_dofs(component.vector, component.dofs, values)

    def _interpolate(self, group: list[Component], old: Reals, new: Reals) -> list[Reals]:
        """Each component's new dof values, by cell."""
        grid, element, dofs = self._grid, group[0].element, group[0].dofs
        weights = barycentric(element.points)
        slots = shared = np.arange(len(dofs) * len(weights))
        if element.interpolation_is_identity:  # a dof that cells share is looked up once
            _, slots, shared = np.unique(dofs.ravel(), return_index=True, return_inverse=True)
        cells, corners = slots // len(weights), new[grid.cells[slots // len(weights)]]
        points = np.einsum("nk,nka->na", weights[slots % len(weights)], corners)
        locator, probes = self._locator, points
        if element.sobolev_space == basix.SobolevSpace.L2:
            locator = Locator(locator.mesh, self._regions)
            probes = points + INSET * (corners.mean(axis=1) - points)
        found = locator.locate(old, probes, cells + grid.first_cell)
        if probes is not points:
            found = locator.within(old, points, found.places())
        table = element.tabulate(0, np.ascontiguousarray(found.weights[:, 1:]))[0, :, :, 0]
        values = [np.einsum("nk,nk->n", table, c.vector.array[c.dofs[found.cells]]) for c in group]
        at_points = found.collect(np.column_stack(values))[shared].T
        at_points = at_points.reshape(len(group), len(dofs), len(weights))
        return list(at_points @ element.interpolation_matrix.T)
