"""The settings of two-phase flow."""

from dataclasses import dataclass

import numpy as np

from tracemesh import checks
from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.io import expression
from tracemesh.models.walls import CONDITIONS


@dataclass(frozen=True)
class Fluids:
    """``[fluids]``. Of each pair, the first fluid (φ = -1) is where ``interface`` is negative."""

    interface: str
    density: tuple[float, ...]
    viscosity: tuple[float, ...]
    epsilon: float
    mobility: float
    gravity: float = 1.0
    surface_tension: float = 0.0
    sides: str = "slip"
    measures: str = "tips"
    tolerance: float = 1e-5

    def __post_init__(self) -> None:
        expression.parse(self.interface)
        for name in ("density", "viscosity"):
            if len(getattr(self, name)) != 2:
                raise InputError(f"{name} must be a list of two numbers, one for each fluid.")
            checks.number(name, min(getattr(self, name)), above=0)
        for name in ("epsilon", "mobility", "tolerance"):
            checks.number(name, getattr(self, name), above=0)
        checks.number("surface_tension", self.surface_tension, least=0)
        checks.choice("sides", self.sides, CONDITIONS)
        checks.choice("measures", self.measures, ["tips", "bubble"])

    def profile(self, x: Reals) -> Reals:
        """φ at t = 0."""
        return np.tanh(expression.parse(self.interface)(x) / (2**0.5 * self.epsilon))
