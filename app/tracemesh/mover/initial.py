"""Functions that are interpolated anew from formulas: initial data, and those that follow."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import dolfinx
import ufl

from tracemesh import jit
from tracemesh.errors import InputError
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.parallel import collective_errors


@contextmanager
def undone_on_error(functions: Iterable[dolfinx.fem.Function]) -> Iterator[None]:
    """Gives the functions their old values back if the block fails."""
    kept = [(function, function.x.array.copy()) for function in functions]
    try:
        yield
    except BaseException:
        for function, values in kept:
            function.x.array[:] = values
        raise


class Formulas:
    """The user's ``{function: formula}``, which was passed as ``name``. All is collective."""

    def __init__(self, mesh: UserMesh, formulas: Mapping[Any, Any] | None, name: str) -> None:
        if not isinstance(formulas or {}, Mapping):
            raise InputError(f"{name} must be a dict, such as {{u: lambda x: x[0]}}.")
        self._mesh, self.given, self._compiled = mesh, dict(formulas or {}), []
        for function, formula in self.given.items():
            if not isinstance(function, dolfinx.fem.Function) or not callable(formula):
                raise InputError(f"{name} must map Functions to callables or UFL expressions.")
            if isinstance(formula, ufl.core.expr.Expr):
                points = function.function_space.element.interpolation_points
                formula = jit.expression(mesh.comm, formula, points)
            self._compiled.append((function, formula))

    def interpolate(self) -> None:
        """On the mesh as it stands."""
        for function, formula in self._compiled:
            with collective_errors(self._mesh.comm):
                try:
                    function.interpolate(formula)
                except RuntimeError as error:
                    raise InputError(
                        f"The formula of '{function.name}' does not fit it ({error}): it must have "
                        "the function's shape, and be a callable or UFL on the function's own mesh."
                    ) from error
            function.x.scatter_forward()

    def on(self, frame: Frame) -> Frame:
        """Interpolate on a frame, and return the frame on which to sample the metric."""
        if not self.given:
            return frame
        with self._mesh.placed(frame.nodes):
            self.interpolate()
        fresh = {function.count(): formula for function, formula in self.given.items()}
        return frame.moved(frame.nodes, fresh=fresh)
