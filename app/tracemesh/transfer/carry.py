"""Carries functions over a move or a step of their mesh, or onto another mesh, across ranks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tracemesh import checks
from tracemesh.arrays import Indices, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.parallel import global_any
from tracemesh.petsc import logged
from tracemesh.transfer import projection, vertices
from tracemesh.transfer.components import Component, Pair, components
from tracemesh.transfer.conserve import integrals, match_integrals, restore_integrals
from tracemesh.transfer.interpolation import interpolate
from tracemesh.transfer.meshes import Meshes
from tracemesh.transfer.tangled import interpolate_tangled


class Transfer:
    """Functions that are checked now, and carried after the mesh moves. Every call is collective.

    Args:
        mesh: Their mesh.
        regions: Each simplex's. A function that may jump is read within its own.
        carry, conserve: The user's arguments.
    """

    def __init__(self, mesh: UserMesh, regions: Indices, carry: Any, *, conserve: Any) -> None:
        if isinstance(conserve, str):
            checks.choice("conserve", conserve, [False, True, "bounded"])
        self._regions, self._conserve = regions, conserve
        self.functions = list(carry) if isinstance(carry, list | tuple) else [carry]
        self._components = [c for i, f in enumerate(self.functions) for c in components(mesh, f, i)]
        for part in self._components if conserve else ():
            if global_any(mesh.comm, not part.is_finite()):
                raise InputError(
                    f"{part.name} has no value, or no finite one, on part of the mesh, and so no "
                    "integral to conserve: fill that part, or leave out conserve."
                )

    @logged("carry")
    def carry(self, old: Frame, new: Frame) -> None:
        """Make the functions represent on ``new`` the fields that they did on ``old``."""
        self.carry_into(self._components, old, new, new.grid.cell_ids)

    def require_nodal(self) -> None:
        """Refuse the functions that :meth:`carry_tangled` cannot carry."""
        for part in self._components:
            if not part.element.is_nodal:
                raise InputError(
                    "The cells of the mesh overlap, so only Lagrange and DG functions can be "
                    f"carried, and {part.name} is neither: interpolate it into a DG space first."
                )

    def carry_tangled(self, old: Frame, new: Frame) -> None:
        """As :meth:`carry`, for frames whose simplices may overlap. Nothing is conserved."""
        self.require_nodal()
        meshes = Meshes(old, new, new.grid.cell_ids, self._regions)
        with np.errstate(all="ignore"):  # in flat cells
            results = [interpolate_tangled(meshes, part) for part in self._components]
        for part, values in zip(self._components, results, strict=True):
            part.write(values)

    def carry_into(
        self, targets: Sequence[Component], old: Frame, new: Frame, starts: Indices
    ) -> None:
        """Carry them into other components, on any mesh of the domain. See :class:`Meshes`."""
        meshes, groups = Meshes(old, new, starts, self._regions), dict[Any, list[Pair]]()
        for source, target in zip(self._components, targets, strict=True):
            source.vector.scatter_forward()
            groups.setdefault(source.element.key, []).append((source, target))
        # All is read before anything is written: two functions may share one vector.
        results: list[tuple[Component, Reals]] = []
        for group in groups.values():
            remapped = zip(group, *self._remap(meshes, group), strict=True)
            for (source, target), values, is_conserved in remapped:
                if self._conserve and not is_conserved:
                    before = source.read()
                    wanted = integrals(source, before, old)
                    is_bounded = self._conserve == "bounded"
                    extremes = before if is_bounded else np.vstack([before, values])
                    values = restore_integrals(target, new, values, wanted, extremes)
                results.append((target, values))
        for target, values in results:
            target.write(values)

    def _remap(self, meshes: Meshes, group: list[Pair]) -> tuple[list[Reals], list[bool]]:
        """The new dofs of components with one element, and whether each has its old integral."""
        element, conserve = group[0][1].element, bool(self._conserve)
        if element.is_at_vertices:
            return vertices.remap(meshes, group, conserve=conserve)
        interpolants = interpolate(meshes, group, agree=conserve)
        if not (element.is_cellwise and projection.applies(element, meshes)):
            return interpolants, [False] * len(group)
        before, wanted = [source.read() for source, _ in group], None
        if conserve:
            wanted = np.concatenate([integrals(group[0][0], dofs, meshes.old) for dofs in before])
        return projection.project(meshes, element, before, interpolants, wanted)

    def match_integrals(self, formulas: Mapping[Any, Any], frame: Frame) -> None:
        """With ``conserve``, give each function on the mesh its formula's integral. Collective."""
        for function, formula in formulas.items() if self._conserve else ():
            if function.function_space.mesh.ufl_domain() is frame.mesh.dolfinx.ufl_domain():
                match_integrals(function, formula, frame)
