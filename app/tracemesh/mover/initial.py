"""Functions that are re-interpolated from formulas: initial data, and followed functions."""

import functools
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from traceback import walk_tb
from typing import Any

import dolfinx

from tracemesh import jit
from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.formulas import call, is_ufl, on_mesh
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.parallel import collective_errors


class Formulas:
    """The user's ``{function: formula}``, passed as ``name``. Every call is collective."""

    def __init__(
        self,
        mesh: UserMesh,
        formulas: Mapping[Any, Any] | None,
        name: str,
        placed: Callable[[Reals], AbstractContextManager[None]] | None = None,
    ) -> None:
        """``placed`` puts the mesh, and the submeshes that follow it, at some nodes temporarily."""
        self._placed = placed or mesh.placed
        if not isinstance(formulas or {}, Mapping):
            raise InputError(f"{name} must be a dict, such as {{u: lambda x: x[0]}}.")
        self._mesh, self.given, self._compiled = mesh, dict[Any, Any](), []
        for function, formula in (formulas or {}).items():
            is_formula = callable(formula) or is_ufl(formula)
            if not (isinstance(function, dolfinx.fem.Function) and is_formula):
                raise InputError(f"{name} must map Functions to callables or UFL expressions.")
            space = function.function_space
            self.given[function] = on_mesh(space.mesh, formula, f"The formula of '{function.name}'")
            if not is_ufl(formula):
                formula = functools.partial(call, formula)
            elif not isinstance(formula, dolfinx.fem.Expression):
                points = space.element.interpolation_points
                formula = jit.expression(mesh.comm, self.given[function], points)
            self._compiled.append((function, formula))

    def interpolate(self) -> None:
        """Interpolate every formula on the current mesh."""
        for function, formula in self._compiled:
            with collective_errors(self._mesh.comm):
                try:
                    function.interpolate(formula)
                except RuntimeError as error:
                    if any(f.f_code is call.__code__ for f, _ in walk_tb(error.__traceback__)):
                        raise  # the user's callable has raised it
                    raise InputError(
                        f"The formula of '{function.name}' does not fit it ({error}): it must have "
                        "the function's shape, and be a callable or UFL on the function's own mesh."
                    ) from error
            function.x.scatter_forward()

    def on(self, frame: Frame) -> Frame:
        """Interpolate on a frame, and return the frame on which to sample the metric."""
        if not self.given:
            return frame
        with self._placed(frame.nodes):
            self.interpolate()
        formulas = {function.count(): formula for function, formula in self.given.items()}
        return frame.moved(frame.nodes, formulas=formulas)
