"""The densities that a mover can minimise."""

import dataclasses
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ufl.core.expr import Expr

from tracemesh import checks
from tracemesh.errors import InputError
from tracemesh_forms import densities as forms


@dataclass(frozen=True)
class TraceLog:
    """``tr(A)^p - κ ln det A`` with ``p = d gamma / 2``, of Wang, Huang and Wei."""

    gamma: float = 1.25

    def __post_init__(self) -> None:
        checks.number("gamma", self.gamma, above=1)


@dataclass(frozen=True)
class Huang:
    """Huang's density; ``mu`` weighs alignment against equidistribution."""

    gamma: float = 1.5
    mu: float = 1 / 3

    def __post_init__(self) -> None:
        checks.number("gamma", self.gamma, above=1)
        checks.number("mu", self.mu, above=0, most=0.5)


@dataclass(frozen=True)
class KolasinskiHuang:
    """``|A - θ I|^(2 gamma)``, of Kolasinski and Huang."""

    gamma: float = 1.25

    def __post_init__(self) -> None:
        checks.number("gamma", self.gamma, least=1)


Density = TraceLog | Huang | KolasinskiHuang | Callable[..., Expr]
_FORMULAS: dict[type, Callable[..., Expr]] = {
    TraceLog: forms.trace_log,
    Huang: forms.huang,
    KolasinskiHuang: forms.kolasinski_huang,
}


@dataclass(frozen=True)
class _OwnFormula:
    """A user's function as ``T(A, theta, gamma)``. Equal for one function, so compiled once."""

    function: Callable[..., Expr]

    def __call__(self, A: Expr, theta: Expr, gamma: Expr) -> Expr:
        parameters = inspect.signature(self.function).parameters.values()
        wants_theta = sum(p.default is p.empty for p in parameters) == 2
        try:
            T = self.function(A, theta) if wants_theta else self.function(A / theta)
        except Exception as error:
            raise InputError(f"The density must be a UFL function of A, but: {error}") from error
        if not isinstance(T, Expr) or T.ufl_shape != ():
            raise InputError("The density must return a scalar UFL expression of A.")
        return T


def unpack(density: Any) -> tuple[Callable[..., Expr], tuple[float, ...]]:
    """The formula ``T(A, theta, gamma, ...)``, and the numbers that follow ``theta``."""
    if isinstance(density, type) and density in _FORMULAS:
        density = density()
    if type(density) in _FORMULAS:
        return _FORMULAS[type(density)], dataclasses.astuple(density)
    if callable(density):
        return _OwnFormula(density), (TraceLog.gamma,)
    raise InputError(
        "density must be TraceLog(), Huang(), KolasinskiHuang() or a UFL function of A, "
        f"not {density!r}."
    )
