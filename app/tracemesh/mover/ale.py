"""The coefficients of the conservative time derivative, kept up to date as the mesh moves."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.classes import FormArgument, GeometricQuantity
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.geometry.mesh.functions import NodeField
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh_forms import ale as forms


class TimeLevels:
    """The last two steps of the mesh, as UFL. Making one is collective."""

    def __init__(self, mesh: UserMesh) -> None:
        self._last, self._earlier = (
            NodeField(mesh, name) for name in ("last_step", "earlier_step")
        )
        self._x = ufl.SpatialCoordinate(mesh.dolfinx)
        scalar = dolfinx.default_scalar_type
        self._fraction = dolfinx.fem.Constant(mesh.dolfinx, scalar(1))
        #: The weights of the time levels, newest first, in Euler's formula and in BDF2.
        self._weights = [dolfinx.fem.Constant(mesh.dolfinx, np.zeros(n, scalar)) for n in (2, 3)]
        self._orders: set[int] = set()  # of the formulas that have been handed out

    def weights(self) -> list[list[complex]]:
        """Those that the user's forms hold."""
        return [self._weights[order - 1].value.tolist() for order in sorted(self._orders)]

    def write(self, last: Reals, dt: float, earlier: Reals, earlier_dt: float) -> None:
        """Take in the steps of the nodes, and their lengths. With no earlier one, BDF2 is Euler."""
        self._last.write(last)
        self._earlier.write(earlier)
        ratio, rate = dt / earlier_dt if earlier_dt else 0.0, 1 / dt if dt else 0.0
        self._weights[0].value = [rate, -rate]
        self._weights[1].value = (
            rate * np.array([1 + 2 * ratio, -((1 + ratio) ** 2), ratio**2]) / (1 + ratio)
        )

    @contextmanager
    def at(self, fraction: float) -> Iterator[None]:
        """For a mesh that stands part of the way through its last step."""
        kept, self._fraction.value = self._fraction.value.copy(), fraction
        try:
            yield
        finally:
            self._fraction.value = kept

    def _formula(self, order: int) -> tuple[list[Expr], list[Expr]]:
        self._orders.add(order)
        last, fraction = self._last.function, self._fraction
        steps = [(fraction - 1) * last, fraction * last, fraction * last + self._earlier.function]
        return list(self._weights[order - 1]), steps[: order + 1]

    def _as_function(self, weight: Any) -> forms.Weight | None:
        """The user's weight, as a function of the step by which a point lies back."""
        if weight is None:
            return None
        weight = ufl.as_ufl(weight) if isinstance(weight, int | float) else weight
        is_scalar = isinstance(weight, Expr) and weight.ufl_shape == ()
        if not is_scalar or any(
            isinstance(terminal, FormArgument | GeometricQuantity) and terminal != self._x
            for terminal in traverse_unique_terminals(weight)
        ):
            raise InputError(
                "weight must be a scalar UFL expression of SpatialCoordinate(mesh) and Constants. "
                "Multiply each time level by a Function that rides with the mesh instead."
            )
        return lambda step: ufl.replace(weight, {self._x: self._x - step})

    def velocity(self, order: int, weight: Any) -> Expr:
        """See ``MeshMover.swept_velocity``."""
        return forms.velocity(*self._formula(order), self._as_function(weight))

    def derivative(self, test: Any, levels: list[Any], weight: Any) -> Expr:
        """See ``MeshMover.time_derivative``."""
        shapes = {getattr(each, "ufl_shape", None) for each in (test, *levels)}
        if len(shapes) > 1 or None in shapes:
            raise InputError(
                "time_derivative takes a test function and the time levels of its unknown, all "
                "UFL expressions of one shape: for a mixed space, pass the parts from ufl.split."
            )
        carried = self._fraction * levels[0] + (1 - self._fraction) * levels[1]
        return forms.time_derivative(
            levels,
            *self._formula(len(levels) - 1),
            carried,
            ufl.as_ufl(test),
            self._as_function(weight),
        )
