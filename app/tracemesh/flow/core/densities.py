"""The densities that a mover can minimise."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dolfinx
import ufl
from ufl.classes import FormArgument, GeometricQuantity
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from tracemesh import checks
from tracemesh.errors import InputError
from tracemesh.native.translation import Symbols
from tracemesh_forms import densities as forms

#: Higher powers overflow. Useful ones lie between 1 and 2.
HIGHEST_GAMMA = 100


@dataclass(frozen=True)
class TraceLog:
    """The trace-log energy density of Wang, Huang and Wei, which is the default.

    It is ``tr(A)^p - κ ln det A``, with ``p = d gamma / 2``.

    Args:
        gamma: The exponent, above 1 and at most 100.

    Raises:
        InputError: If ``gamma`` is out of range.
    """

    gamma: float = 1.25

    def __post_init__(self) -> None:
        checks.number("gamma", self.gamma, above=1, most=HIGHEST_GAMMA)


@dataclass(frozen=True)
class Huang:
    """Huang's energy density, a weighted sum of an alignment and an equidistribution term.

    Args:
        gamma: The exponent, above 1 and at most 100.
        mu: The weight of the alignment term, above 0 and at most 0.5.

    Raises:
        InputError: If an argument is out of range.
    """

    gamma: float = 1.5
    mu: float = 1 / 3

    def __post_init__(self) -> None:
        checks.number("gamma", self.gamma, above=1, most=HIGHEST_GAMMA)
        checks.number("mu", self.mu, above=0, most=0.5)


@dataclass(frozen=True)
class KolasinskiHuang:
    """The energy density ``|A - θ I|^(2 gamma)`` of Kolasinski and Huang.

    Args:
        gamma: The exponent, from 1 to 100.

    Raises:
        InputError: If ``gamma`` is out of range.
    """

    gamma: float = 1.25

    def __post_init__(self) -> None:
        checks.number("gamma", self.gamma, least=1, most=HIGHEST_GAMMA)


Density = TraceLog | Huang | KolasinskiHuang | Callable[..., Expr]
_FORMULAS: dict[type, Callable[..., Expr]] = {
    TraceLog: forms.trace_log,
    Huang: forms.huang,
    KolasinskiHuang: forms.kolasinski_huang,
}


@dataclass(frozen=True)
class _OwnFormula:
    """A user's function as ``T(A, theta, gamma, ...)``. Equal for one function, so compiled once.

    The numbers after ``gamma`` stand for the entries of the function's Constants.
    """

    function: Callable[..., Expr]

    def stated(self, A: Expr, theta: Expr) -> tuple[Expr, list[Any]]:
        """The user's expression, and the Constants that it contains."""
        parameters = inspect.signature(self.function).parameters.values()
        wants_theta = sum(p.default is p.empty for p in parameters) == 2
        try:
            T = self.function(A, theta) if wants_theta else self.function(A / theta)
        except Exception as error:
            if type(error).__module__ != "builtins":  # the user's own, and no misuse of UFL
                raise
            raise InputError(f"The density must be a UFL function of A, but: {error}") from error
        if not isinstance(T, Expr) or T.ufl_shape != ():
            raise InputError("The density must return a scalar UFL expression of A.")
        own = set(traverse_unique_terminals(A * theta))
        foreign = [t for t in traverse_unique_terminals(T) if t not in own]
        if any(isinstance(t, FormArgument | GeometricQuantity) for t in foreign):
            raise InputError(
                "The density may contain numbers and Constants, but no Function and no "
                "coordinates: put any spatial variation into the metric."
            )
        constants = [t for t in foreign if isinstance(t, dolfinx.fem.Constant)]
        return T, sorted(constants, key=lambda constant: constant.count())

    def __call__(self, A: Expr, theta: Expr, gamma: Expr, *entries: Expr) -> Expr:
        (T, constants), rest = self.stated(A, theta), iter(entries)

        def stand_in(shape: tuple[int, ...]) -> Expr:
            return (
                ufl.as_tensor([stand_in(shape[1:]) for _ in range(shape[0])])
                if shape
                else next(rest)
            )

        return ufl.replace(T, {each: stand_in(each.ufl_shape) for each in constants})


def unpack(density: Any, dim: int) -> tuple[Callable[..., Expr], Callable[[], list[float]]]:
    """The formula ``T(A, theta, gamma, ...)``, and what gives the numbers that follow ``theta``."""
    if isinstance(density, type) and density in _FORMULAS:
        density = density()
    if type(density) in _FORMULAS:
        return _FORMULAS[type(density)], functools.partial(list, dataclasses.astuple(density))
    if callable(density):
        formula, symbols = _OwnFormula(density), Symbols(dim, 1, dim * dim)
        constants = formula.stated(symbols.tensor((dim, dim)), symbols.constants[0])[1]
        return formula, lambda: [TraceLog.gamma, *(v for c in constants for v in c.value.real.flat)]
    raise InputError(
        "density must be TraceLog(), Huang(), KolasinskiHuang() or a UFL function of A, "
        f"not {density!r}."
    )
