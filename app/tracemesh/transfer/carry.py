"""Interpolates functions from the mesh before a move to the mesh after it, across ranks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tracemesh import checks
from tracemesh.arrays import Indices, Reals
from tracemesh.errors import InputError
from tracemesh.geometry import pullback
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.locate import Locator
from tracemesh.parallel import global_any
from tracemesh.transfer import divergence
from tracemesh.transfer.bounds import neighbour_bounds
from tracemesh.transfer.components import Component, components
from tracemesh.transfer.conserve import integrals, match_integrals, restore_integrals
from tracemesh.transfer.elements import PolynomialElement, QuadratureElement

#: A function that may jump is read this far inside a cell, so a dof on a facet keeps its side.
INSET = 1e-6


class Transfer:
    """Functions that are checked now, and carried once the mesh has moved.

    Args:
        locator: That of the mesh.
        regions: Each simplex's. A function that may jump is read within its own.
        functions: The user's ``carry``.
        conserve: The user's too.
    """

    def __init__(
        self, locator: Locator, regions: Indices, functions: Sequence[Any], *, conserve: Any
    ) -> None:
        if isinstance(conserve, str):
            checks.choice("conserve", conserve, [False, True, "bounded"])
        self._locator, self._regions, self._conserve = locator, regions, conserve
        listed = functions if isinstance(functions, list | tuple) else [functions]
        self.functions = listed
        self._components = [c for i, f in enumerate(listed) for c in components(locator.mesh, f, i)]
        for part in self._components if conserve else ():
            if global_any(locator.mesh.comm, ~np.isfinite(part.read())):
                raise InputError(
                    f"{part.name} has no value, or no finite one, on part of the mesh, and so no "
                    "integral to conserve: fill that part, or leave out conserve."
                )

    def carry(self, old: Frame, new: Frame) -> None:
        """Make the functions hold on ``new`` what they held on ``old``. Collective."""
        groups: dict[Any, list[Component]] = {}
        for component in self._components:
            component.vector.scatter_forward()
            groups.setdefault(component.element.key, []).append(component)
        # All is read before anything is written: two functions may share one vector.
        results: list[tuple[Component, Reals]] = []
        for group in groups.values():
            for component, values in zip(group, self._interpolate(group, old, new), strict=True):
                if self._conserve:
                    before = component.read()
                    wanted = integrals(component, before, old)
                    extremes = (
                        before if self._conserve == "bounded" else np.vstack([before, values])
                    )
                    values = restore_integrals(component, new, values, wanted, extremes)
                results.append((component, values))
        for component, values in results:
            component.write(values)

    def match_integrals(self, formulas: Mapping[Any, Any], frame: Frame) -> None:
        """With ``conserve``, give each function on the mesh its formula's integral. Collective."""
        for function, formula in formulas.items() if self._conserve else ():
            if function.function_space.mesh.ufl_domain() is frame.mesh.dolfinx.ufl_domain():
                match_integrals(function, formula, frame)

    def _interpolate(self, group: list[Component], old: Frame, new: Frame) -> list[Reals]:
        """The new dofs of components that have one element."""
        element, dofs, before = group[0].element, group[0].dofs, [each.read() for each in group]
        count = len(element.points)
        slots = shared = np.arange(len(dofs) * count)
        if element.is_nodal:  # a dof that cells share is looked up once
            _, slots, shared = np.unique(dofs.ravel(), return_index=True, return_inverse=True)
        cells, points = slots // count, element.points[slots % count]
        found = self._find(old, new, cells, points, may_jump=element.may_jump)
        values = element.evaluate(before, old, found.cells, found.reference)
        if isinstance(element, QuadratureElement):  # a fit overshoots at a steep front
            for column, data in zip(values[:, :, 0].T, before, strict=True):
                low, high = neighbour_bounds(old.mesh, self._regions, data)
                np.clip(column, low[found.cells], high[found.cells], out=column)
        values = found.located.collect(values)
        values = values[shared].reshape(len(dofs), count, len(group), element.width)
        after = [element.interpolate(values[:, :, i], new) for i in range(len(group))]

        if isinstance(element, QuadratureElement):  # a fit would smooth data that have not moved
            still = (old.nodes == new.nodes).all(axis=1)[new.mesh.cell_nodes].all(axis=1)
            return [np.where(still[:, None], *pair) for pair in zip(before, after, strict=True)]
        if not element.is_nodal:  # outside the old mesh, two cells can find two values for one dof
            sharers = group[0].summed(np.ones(dofs.shape))
            after = [part.summed(own) / sharers for part, own in zip(group, after, strict=True)]
        if isinstance(element, PolynomialElement) and element.has_divergence:
            points = divergence.sample_points(element)
            cells = np.repeat(new.mesh.own_cells, len(points))
            found = self._find(old, new, cells, np.tile(points, (len(dofs), 1)), may_jump=True)
            pairs = zip(group, after, strict=True)
            return [divergence.restore(element, c, old, new, v, found) for c, v in pairs]
        return after

    def _find(
        self, old: Frame, new: Frame, cells: Indices, reference: Reals, *, may_jump: bool
    ) -> pullback.InCells:
        """Where a reference point in each of these new cells lies in the old mesh."""
        mesh, locator = new.mesh, self._locator
        nodes = new.nodes[mesh.cell_nodes[cells]]

        def image(at: Reals) -> Reals:
            return np.einsum("nk,nka->na", mesh.cell.node_weights(at), nodes)

        points = probes = image(reference)
        if may_jump:
            locator = Locator(mesh, self._regions)
            reference = reference + INSET * (mesh.cell.corners.mean(axis=0) - reference)
            probes = image(reference)
        if mesh.cell.is_affine:
            located = locator.locate(old.x, probes, cells + mesh.grid.first_cell)
            if may_jump:
                located = locator.within(old.x, points, located.places())
            return pullback.InCells(located, located.cells, located.weights[:, 1:])
        guesses, simplices = pullback.on_grid(mesh, new.x, cells, reference)
        found = pullback.find(locator, old, probes, guesses, simplices + mesh.grid.first_cell)
        return pullback.pull_back(old, found.located, points) if may_jump else found
