"""Interpolates functions across ranks: over a move of their mesh, or onto another mesh."""

import functools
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
from tracemesh.petsc import logged
from tracemesh.transfer import divergence
from tracemesh.transfer.bounds import neighbour_bounds
from tracemesh.transfer.components import Component, components
from tracemesh.transfer.conserve import integrals, match_integrals, restore_integrals
from tracemesh.transfer.elements import PolynomialElement, QuadratureElement

#: A function that may jump is read this far inside a cell, so a dof on a facet keeps its side.
INSET = 1e-6
#: A component that is read, and the one that is written.
type Pair = tuple[Component, Component]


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

    @logged("carry")
    def carry(self, old: Frame, new: Frame) -> None:
        """Make the functions hold on ``new`` what they held on ``old``. Collective."""
        self.carry_into(self._components, old, new, new.grid.cell_ids)

    def carry_into(
        self, targets: Sequence[Component], old: Frame, new: Frame, starts: Indices
    ) -> None:
        """The same into other components, on any mesh of the domain. Collective.

        ``starts`` has the global number of an old simplex near each new one, in the same region.
        """
        groups: dict[Any, list[Pair]] = {}
        for source, target in zip(self._components, targets, strict=True):
            source.vector.scatter_forward()
            groups.setdefault(source.element.key, []).append((source, target))
        # All is read before anything is written: two functions may share one vector.
        results: list[tuple[Component, Reals]] = []
        for group in groups.values():
            interpolated = self._interpolate(group, old, new, starts)
            for (source, target), values in zip(group, interpolated, strict=True):
                if self._conserve:
                    before = source.read()
                    wanted = integrals(source, before, old)
                    extremes = (
                        before if self._conserve == "bounded" else np.vstack([before, values])
                    )
                    values = restore_integrals(target, new, values, wanted, extremes)
                results.append((target, values))
        for target, values in results:
            target.write(values)

    def match_integrals(self, formulas: Mapping[Any, Any], frame: Frame) -> None:
        """With ``conserve``, give each function on the mesh its formula's integral. Collective."""
        for function, formula in formulas.items() if self._conserve else ():
            if function.function_space.mesh.ufl_domain() is frame.mesh.dolfinx.ufl_domain():
                match_integrals(function, formula, frame)

    def _interpolate(
        self, group: list[Pair], old: Frame, new: Frame, starts: Indices
    ) -> list[Reals]:
        """The new dofs of components that have one element."""
        source, target = group[0]
        element, dofs, before = target.element, target.dofs, [each.read() for each, _ in group]
        find = functools.partial(self._find, old, new, starts)
        count = len(element.points)
        slots = shared = np.arange(len(dofs) * count)
        if element.is_nodal:  # a dof that cells share is looked up once
            _, slots, shared = np.unique(dofs.ravel(), return_index=True, return_inverse=True)
        found = find(slots // count, element.points[slots % count], may_jump=element.may_jump)
        values = source.element.evaluate(before, old, found.cells, found.reference)
        if isinstance(element, QuadratureElement):  # a fit overshoots at a steep front
            for column, data in zip(values[:, :, 0].T, before, strict=True):
                low, high = neighbour_bounds(old.mesh, self._regions, data)
                np.clip(column, low[found.cells], high[found.cells], out=column)
        values = found.located.collect(values)
        values = values[shared].reshape(len(dofs), count, len(group), element.width)
        after = [element.interpolate(values[:, :, i], new) for i in range(len(group))]

        if isinstance(element, QuadratureElement) and new.mesh is old.mesh:
            # A fit would smooth data that have not moved.
            still = (old.nodes == new.nodes).all(axis=1)[new.mesh.cell_nodes].all(axis=1)
            return [np.where(still[:, None], *pair) for pair in zip(before, after, strict=True)]
        # Outside the old mesh, two cells can find two values for one dof. So can two ranks for a
        # nodal one, which matters to its integral alone.
        if self._conserve or not element.is_nodal:
            sharers = target.summed(np.ones(dofs.shape))
            after = [to.summed(own) / sharers for (_, to), own in zip(group, after, strict=True)]
        if isinstance(element, PolynomialElement) and element.has_divergence:
            points = divergence.sample_points(element)
            cells = np.repeat(new.mesh.own_cells, len(points))
            found = find(cells, np.tile(points, (len(dofs), 1)), may_jump=True)
            return [
                divergence.restore(element, to, new, own, divergence.read(of, old, found))
                for (of, to), own in zip(group, after, strict=True)
            ]
        return after

    def _find(
        self,
        old: Frame,
        new: Frame,
        starts: Indices,
        cells: Indices,
        reference: Reals,
        *,
        may_jump: bool,
    ) -> pullback.InCells:
        """Where a reference point in each of these new cells lies in the old mesh."""
        mesh, locator = new.mesh, self._locator
        nodes = new.nodes[mesh.cell_nodes[cells]]

        def image(at: Reals) -> Reals:
            return np.einsum("nk,nka->na", mesh.cell.node_weights(at), nodes)

        points = probes = image(reference)
        if may_jump:
            locator = Locator(old.mesh, self._regions)
            reference = reference + INSET * (mesh.cell.corners.mean(axis=0) - reference)
            probes = image(reference)
        if old.mesh.cell.is_affine:
            located = locator.locate(old.x, probes, starts[cells])
            if may_jump:
                located = locator.within(old.x, points, located.places())
            return pullback.InCells(located, located.cells, located.weights[:, 1:])
        guesses, simplices = pullback.on_grid(mesh, new.x, cells, reference)
        found = pullback.find(locator, old, probes, guesses, starts[simplices])
        return pullback.pull_back(old, found.located, points) if may_jump else found
