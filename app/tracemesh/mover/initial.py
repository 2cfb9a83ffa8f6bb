"""Initial data: functions that are interpolated anew on each mesh of a move."""

from collections.abc import Mapping
from typing import Any

import dolfinx
import ufl

from tracemesh import jit
from tracemesh.errors import InputError
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.parallel import collective_errors


class InitialData:
    """As a context, it gives the functions their old values back if the move fails."""

    def __init__(self, mesh: UserMesh, formulas: Mapping[Any, Any] | None) -> None:
        self._mesh, self._entries = mesh, []
        self._formulas: dict[int, Any] = {}
        if not isinstance(formulas or {}, Mapping):
            raise InputError("initial must be a dict, such as {u: lambda x: x[0]}.")
        for function, formula in (formulas or {}).items():
            if not isinstance(function, dolfinx.fem.Function) or not callable(formula):
                raise InputError("initial must map Functions to callables or UFL expressions.")
            self._formulas[function.count()] = formula
            if isinstance(formula, ufl.core.expr.Expr):
                points = function.function_space.element.interpolation_points
                formula = jit.expression(mesh.comm, formula, points)
            self._entries.append((function, formula, function.x.array.copy()))

    def __enter__(self) -> "InitialData":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        for function, _formula, kept in self._entries if kind else ():
            function.x.array[:] = kept

    def on(self, frame: Frame) -> Frame:
        """Interpolate on a frame, and return the frame on which to sample the metric."""
        if not self._entries:
            return frame
        for function, formula, _ in self._entries:
            with self._mesh.placed(frame.nodes), collective_errors(self._mesh.comm):
                function.interpolate(formula)
            function.x.scatter_forward()
        return frame.moved(frame.nodes, fresh=self._formulas)
