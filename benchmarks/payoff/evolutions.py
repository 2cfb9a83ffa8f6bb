"""The programs in time."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from payoff.transient import DIRECT, Program


def _diffusion(u: Any, v: Any) -> Any:
    return ufl.dot(ufl.grad(u), ufl.grad(v))


def _distance(x: Any, *centre: Any) -> Any:
    return ufl.sqrt((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2 + 1e-30)


def nagumo(dim: int, width: float, **more: Any) -> Program:
    """A slanted plane wave of Nagumo's equation, with unit speed."""
    normal = ufl.as_vector({2: [0.8, 0.6], 3: [0.8, 0.48, 0.36]}[dim])
    return Program(
        solution=lambda x, t: 1 / (1 + ufl.exp((ufl.dot(normal, x) - 0.5 - t) / width)),
        terms=lambda u, v, w: (
            2 * width * _diffusion(u, v) - 4 / width * w * (1 - w) * (w - 0.25) * v
        ),
        diffusivity=2 * width,
        corners=((0,) * dim, (1,) * dim),
        **more,
    )


def _allen_cahn(epsilon: float = 0.012) -> Program:
    """A circle that shrinks to two thirds of its radius."""

    @functools.cache
    def profile() -> CubicSpline:
        """At the end, from the radial equation by fine finite volumes."""
        faces = np.linspace(0, 0.75, 3001)
        r, h = (faces[1:] + faces[:-1]) / 2, faces[1]

        def rate(_: float, u: np.ndarray) -> np.ndarray:
            fluxes = faces * np.diff(u, prepend=u[0], append=u[-1]) / h
            return np.diff(fluxes) / (r * h) + (u - u**3) / epsilon**2

        first = np.tanh((0.35 - r) / (2**0.5 * epsilon))
        path = solve_ivp(rate, (0, 0.034), first, "LSODA", rtol=1e-8, atol=1e-10, lband=1, uband=1)
        return CubicSpline(r, path.y[:, -1])

    return Program(
        solution=lambda x, t: ufl.tanh((0.35 - _distance(x, 0.5, 0.5)) / (2**0.5 * epsilon)),
        terms=lambda u, v, w: _diffusion(u, v) + (w**3 - w) / epsilon**2 * v,
        end=0.034,
        steps=4000,
        size=48,
        last=lambda x: profile()(np.hypot(x[0] - 0.5, x[1] - 0.5)),
    )


def _cahn_hilliard(epsilon: float = 0.015) -> Program:
    """Two drops that have just merged, and grow round. The unknowns are φ and μ."""

    def first(x: Any, t: Any) -> Any:
        depth = 0.2 - ufl.min_value(_distance(x, 0.36, 0.45), _distance(x, 0.66, 0.55))
        return ufl.as_vector([ufl.tanh(depth / (2**0.5 * epsilon)), 0 * x[0]])

    def terms(u: Any, v: Any, w: Any) -> Any:
        potential = u[1] - w[0] ** 3 + w[0] - 2 * (u[0] - w[0])  # the last term keeps it stable
        return _diffusion(u[1], v[0]) + potential * v[1] - epsilon**2 * _diffusion(u[0], v[1])

    return Program(
        first,
        terms,
        end=0.15,
        steps=1000,
        size=48,
        reference=160,
        components=2,
        solver=DIRECT,
    )


def _rotating_hill(nu: float = 1e-4) -> Program:
    """A Gaussian hill that is carried half way round the box."""

    def solution(x: Any, t: Any) -> Any:
        spread = 1 + 4 * nu * t / 0.08**2
        return (
            ufl.exp(-((_distance(x, 0.5 * ufl.cos(t), 0.5 * ufl.sin(t)) / 0.08) ** 2) / spread)
            / spread
        )

    def wind(x: Any) -> Any:
        return ufl.as_vector([-x[1], x[0]])

    def terms(u: Any, v: Any, w: Any) -> Any:
        x = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(v))
        return ufl.dot(wind(x), ufl.grad(u)) * v + nu * _diffusion(u, v)

    box = ((-1, -1), (1, 1))
    return Program(solution, terms, end=3.14, steps=1000, size=48, corners=box, wind=wind)


_GAUSSIAN = Program(
    solution=lambda x, t: ufl.exp(-5 * ufl.dot(x, x) / (1 + 20 * t)) / (1 + 20 * t),
    terms=lambda u, v, w: _diffusion(u, v),
    end=1.0,
    steps=800,
    size=50,
    corners=((-2, -2), (2, 2)),
    diffusivity=1.0,
)
PROGRAMS = {
    "Nagumo, 2D": nagumo(2, 0.01, end=0.3, steps=1200, size=40),
    "Nagumo, 3D": nagumo(3, 0.02, end=0.2, steps=200, size=18),
    "Allen-Cahn": _allen_cahn(),
    "Cahn-Hilliard": _cahn_hilliard(),
    "rotating hill": _rotating_hill(),
    "spreading Gaussian": _GAUSSIAN,
    "the same, 50 Euler steps": replace(_GAUSSIAN, steps=50, order=1),
}
