"""Initial data: functions that are interpolated anew on each mesh of a move."""

from collections.abc import Mapping
from typing import Any

import dolfinx
import ufl

from tracemesh.errors import InputError
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.grid import Grid
from tracemesh.native import kernels
from tracemesh.parallel import together


class InitialData:
    """As a context, it gives the functions their old values back if the move fails."""

    def __init__(self, grid: Grid, formulas: Mapping[Any, Any] | None) -> None:
        self._grid, self._entries = grid, []
        self._formulas: dict[int, Any] = {}
        if not isinstance(formulas or {}, Mapping):
            raise InputError("initial must be a dict, such as {u: lambda x: x[0]}.")
        for function, formula in (formulas or {}).items():
            if not isinstance(function, dolfinx.fem.Function) or not callable(formula):
                raise InputError("initial must map Functions to callables or UFL expressions.")
            self._formulas[function.count()] = formula
            if isinstance(formula, ufl.core.expr.Expr):
                points = function.function_space.element.interpolation_points
                formula = kernels.expression(grid.comm, formula, points)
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
            with self._grid.placed(frame.x), together(self._grid.comm):
                function.interpolate(formula)
            function.x.scatter_forward()
        return frame.moved(frame.x, fresh=self._formulas)
