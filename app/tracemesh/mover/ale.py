"""The coefficients of the user's ALE forms: the mesh velocity, and the time levels."""

import weakref
from collections.abc import Iterable, Sequence
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_arguments, extract_coefficients, extract_type
from ufl.classes import Derivative, FormArgument, GeometricQuantity
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.geometry.mesh.functions import NodeField
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.mover.path import Path
from tracemesh.parallel import global_any
from tracemesh.transfer.levels import Dofs, LastStep, Levels
from tracemesh_forms import ale as forms


class Coefficients:
    """Mirrors a :class:`Path` in UFL coefficients. Every method is collective.

    Attributes:
        velocity: The mesh velocity.
        fraction: The fraction of the last step at which the mesh is.
        orders: Those of the difference formulas that have been handed out.
        time_levels: The functions that they were given.
        earlier_levels: The dofs of ``old`` and ``older``, for each unknown of BDF2.
    """

    def __init__(self, mesh: UserMesh, velocity_order: int, path: Path) -> None:
        self._velocity_order, self._path = velocity_order, path
        self._x = ufl.SpatialCoordinate(mesh.dolfinx)
        self.velocity = NodeField(mesh, "mesh_velocity")
        self._steps: list[NodeField] = []  # the last two, once a difference formula needs them
        scalar = dolfinx.default_scalar_type
        self.fraction = dolfinx.fem.Constant(mesh.dolfinx, scalar(1))
        self._weights = {
            n: dolfinx.fem.Constant(mesh.dolfinx, np.zeros(n + 1, scalar)) for n in (1, 2)
        }
        self.orders: set[int] = set()
        self.time_levels = weakref.WeakSet[dolfinx.fem.Function]()
        self.earlier_levels: list[Levels] = []
        self._has_stepped_since_form = False
        self._comm = mesh.comm

    def write(self, path: Path) -> None:
        """Give the coefficients the values for this path."""
        self._path = path
        self.velocity.write(path.velocity(self._velocity_order))
        for field, step in zip(self._steps, path.steps, strict=False):
            field.write(step)
        for order in self.orders:
            self._weights[order].value = path.weights(order)

    def would_change(self, path: Path) -> bool:
        """Whether :meth:`write` would change a coefficient that is in use on this rank."""

        def values(of: Path) -> list[Any]:
            steps = of.steps[: max(self.orders, default=0)]
            return [of.velocity(self._velocity_order), *steps, *map(of.weights, self.orders)]

        return not all(map(np.array_equal, values(self._path), values(path)))

    def last_step(self, drift: Reals, at_start: Sequence[Dofs]) -> LastStep | None:
        """What a new mesh needs to continue from the last step, if there is one."""
        path, self._has_stepped_since_form = self._path.continued, True
        if not path.dt:
            return None
        dt = path.dt if 2 in {self._velocity_order, *self.orders} else 0.0
        levels = [each for pair in self.earlier_levels for each in pair] or None
        return LastStep(path.start, path.end, dt, drift, levels, at_start)

    def _formula(self, order: int) -> tuple[list[Expr], list[Expr]]:
        """The weight of each time level, and the displacement since it."""
        self.orders.add(order)
        self._steps = self._steps or [self.velocity.another(n) for n in ("last", "earlier")]
        self.write(self._path)
        last, earlier = (field.function for field in self._steps)
        steps = [(self.fraction - 1) * last, self.fraction * last, self.fraction * last + earlier]
        return list(self._weights[order]), steps[: order + 1]

    def _as_function(self, weight: Any) -> forms.Weight | None:
        """The user's weight, as a function of the displacement since an earlier time level."""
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
                "Multiply each time level by a Lagrangian Function instead."
            )
        return lambda step: ufl.replace(weight, {self._x: self._x - step})

    def swept_velocity(self, order: int, weight: Any) -> Expr:
        """See ``MeshMover.swept_velocity``."""
        weight = self._as_function(weight)
        return forms.velocity(*self._formula(order), weight)

    def time_derivative(self, test: Any, levels: list[Any], weight: Any, remapped: Any) -> Expr:
        """See ``MeshMover.time_derivative``."""
        shapes = {getattr(each, "ufl_shape", None) for each in (test, *levels)}
        if len(shapes) > 1 or None in shapes:
            raise InputError(
                "time_derivative takes a test function and the time levels of its unknown, all "
                "UFL expressions of one shape: for a mixed space, pass the parts from ufl.split."
            )
        if _is_stabilised(test):
            raise InputError(
                "time_derivative integrates the mesh's flux by parts, so the test function v may "
                "contain no derivative or cell size. For SUPG, with s = tau * dot(b, grad(v)), "
                "write mover.time_derivative(v, u, old) + ((u - old) / dt - dot(grad(u), "
                "mover.velocity)) * s."
            )
        weight = self._as_function(weight)
        functions = [each for level in levels for each in extract_type(level, dolfinx.fem.Function)]
        refuse_double_counting(self._comm, remapped, functions)
        self.time_levels.update(functions)
        if len(levels) == 3:
            # A program that builds its forms in every step may give them new functions each time.
            kept = [] if self._has_stepped_since_form else self.earlier_levels
            self.earlier_levels = kept + _paired(*levels[1:])
            self._has_stepped_since_form = False
        carried = self.fraction * levels[0] + (1 - self.fraction) * levels[1]
        return forms.time_derivative(levels, *self._formula(len(levels) - 1), carried, test, weight)


def refuse_double_counting(comm: MPI.Comm, carried: Iterable[Any], levels: Iterable[Any]) -> None:
    """Refuse a function that is both remapped and a time level of the ALE form. Collective."""
    for function in carried:
        is_level = any(np.may_share_memory(function.x.array, each.x.array) for each in levels)
        if global_any(comm, is_level):
            raise InputError(
                f"'{function.name}' is both carried by step and given to time_derivative, which "
                "would count the mesh's motion twice: remove it from carry, or write its time "
                "derivative as on a fixed mesh."
            )


def _paired(old: Expr, older: Expr) -> list[Levels]:
    """The functions in which two time levels differ, in pairs."""
    first, second = (extract_coefficients(each) for each in (old, older))
    pairs = zip(
        (Dofs.of(each) for each in first if each not in second),
        (Dofs.of(each) for each in second if each not in first),
        strict=False,
    )
    return list(pairs)


def _is_stabilised(test: Expr) -> bool:
    """Whether a test function jumps at facets where its space does not, as SUPG's does."""
    if any(extract_type(each, FormArgument) for each in extract_type(test, Derivative)):
        return True
    is_continuous = any(not v.ufl_element().discontinuous for v in extract_arguments(test))
    geometry = extract_type(test, GeometricQuantity) - extract_type(test, ufl.SpatialCoordinate)
    return is_continuous and bool(geometry)
