"""Reads the user's ``displacement`` at the nodes of boundaries and interfaces."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from tracemesh import jit
from tracemesh.arrays import Array, Mask, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh import formulas, tags
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.parallel import collective_errors, global_max, refuse

#: Two displacements of a node agree if they differ by less than this fraction of the greatest.
AGREEING = 1e-6
#: This many compiled expressions are kept.
KEPT = 16


@dataclass(frozen=True)
class Displacement:
    """Where nodes are told to go.

    Attributes:
        given: A mask of those geometry nodes.
        steps: The step of each node.
        callables: Those of its fields that can be read anywhere, each with a mask of its nodes.
    """

    given: Mask
    steps: Reals
    callables: Sequence[tuple[Any, Mask]] = ()


def _callables(fields: list[tuple[Any, Mask]]) -> list[tuple[Any, Mask]]:
    return [each for each in fields if not formulas.is_ufl(each[0])]


class DisplacementReader:
    """Every method is collective.

    Args:
        mesh: The mesh.
        facet_tags: The mover's.
        held: A mask of the geometry nodes on boundaries and interfaces, and of the pinned ones.
    """

    def __init__(self, mesh: UserMesh, facet_tags: Any, held: Mask) -> None:
        self._mesh, self._facet_tags, self.held = mesh, facet_tags, held
        self._sides: dict[Any, Mask] = {}
        self._expressions: dict[Any, Any] = {}

    def read(self, displacement: Any) -> Displacement:
        """One field for all held nodes, or a dict of fields by facet tag."""
        if not isinstance(displacement, Mapping):
            steps = self._steps(displacement, self.held)
            return Displacement(self.held, steps, _callables([(displacement, self.held)]))
        mesh, given = self._mesh, np.zeros_like(self.held)
        steps = np.zeros((len(given), mesh.dim))
        for tag, field in displacement.items():
            if tag not in self._sides:
                self._sides[tag] = tags.tagged_geometry(mesh, self._facet_tags, tag)
            side = self._sides[tag]
            own = self._steps(field, side)
            size = global_max(mesh.comm, np.maximum(abs(own), abs(steps)))
            refuse(
                mesh.comm,
                given & side & (abs(own - steps).max(axis=1) > AGREEING * size),
                mesh.coordinates,
                f"displacement[{tag}] differs from another boundary's where they meet, at "
                f"{{where}}: make them agree there, or omit a boundary that only moves "
                "tangentially.",
            )
            steps[side], given = own[side], given | side
        fields = [(field, self._sides[tag]) for tag, field in displacement.items()]
        return Displacement(given, steps, _callables(fields))

    def at_points(self, displacement: Displacement, frame: Frame, points: Reals) -> Reals:
        """Its steps at points on the displaced boundaries, one for each given vertex."""
        grid, at_vertices = frame.grid, self._mesh.at_vertices
        given, own_steps = at_vertices(displacement.given), at_vertices(displacement.steps)
        located = frame.locator.locate(frame.x, points[: grid.owned], frame.locator.node_cells)
        sums = located.interpolate(np.column_stack([own_steps, given]), clip=True)
        steps = grid.fill_ghosts(sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300))
        with collective_errors(grid.comm):
            for field, on_side in displacement.callables:
                if (nodes := at_vertices(on_side)).any():
                    steps[nodes] = self._called(
                        field, np.pad(points[nodes], [(0, 0), (0, 3 - grid.dim)]).T
                    )
        return np.where((points == frame.x).all(axis=1, keepdims=True), own_steps, steps)

    def _steps(self, field: Any, nodes: Mask) -> Reals:
        """A field at these nodes, and 0 at the others."""
        mesh, points = self._mesh, self._mesh.nodes.points()
        steps = np.zeros((len(points), mesh.dim))
        if formulas.is_ufl(field):
            steps[nodes] = self._evaluated(field, nodes)[nodes]
        else:
            with collective_errors(mesh.comm):
                if nodes.any():
                    steps[nodes] = self._called(field, points[nodes].T.copy())
        refuse(
            mesh.comm,
            ~np.isfinite(steps).all(axis=1),
            mesh.coordinates,
            "The displacement is NaN or infinite, for example at {where}: make it finite on the "
            "boundary.",
        )
        return steps

    def _called(self, field: Any, points: Reals) -> Array:
        """A callable's values, or a constant vector's, by node."""
        d, count = self._mesh.dim, points.shape[1]
        try:
            parts = field(points) if callable(field) else field
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:  # raised inside the callable
                raise
            raise InputError(
                f"The displacement must take x of shape (3, n), but: {error}"
            ) from error
        try:
            parts = [parts] if d == 1 and np.shape(parts) in ((), (count,)) else parts
            values = np.array([np.broadcast_to(np.real(part), count) for part in parts], float)
        except (TypeError, ValueError):
            values = np.empty((0, count))
        if not d <= len(values) <= 3 or values[d:].any():
            raise InputError(
                f"The displacement must be a vector of {d} components: a Function, a UFL "
                f"expression, {d} numbers, or a callable of x that returns shape ({d}, n)."
            )
        return values[:d].T

    def _evaluated(self, field: Any, nodes: Mask) -> Reals:
        mesh = self._mesh
        field = formulas.on_mesh(mesh.dolfinx, field, "The displacement")
        width = int(np.prod(field.ufl_shape))
        if field not in self._expressions:
            if any(d is not mesh.dolfinx.ufl_domain() for d in ufl.domain.extract_domains(field)):
                raise InputError(
                    "The displacement is defined on another mesh: interpolate it into a Function "
                    "on the mesh that moves. Only its values on the boundary are used."
                )
            is_vector = width in (mesh.dim, mesh.nodes.ufl_dim)
            if not is_vector or ufl.algorithms.extract_arguments(field):
                raise InputError(
                    f"The displacement must be a vector of {mesh.dim} components, with no test or "
                    f"trial function in it, but its shape is {field.ufl_shape}."
                )
            self._expressions = dict(list(self._expressions.items())[-KEPT:])
            self._expressions[field] = jit.expression(mesh.comm, field, mesh.cell.element.points)
        cells = mesh.own_cells[nodes[mesh.cell_nodes].any(axis=1)]
        values = self._expressions[field].eval(mesh.dolfinx, cells).real
        values = values.reshape(*mesh.cell_nodes[cells].shape, width)
        return mesh.from_cells(values[:, :, : mesh.dim], cells)
