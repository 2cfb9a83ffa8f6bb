"""The programs in time. The constants of the time step are chosen on one half of them."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import tracemesh
from payoff.hydraulics import DAM_BREAK, RICHARDS
from payoff.program import CONJUGATE_GRADIENTS, DIRECT, Program

BOX = ((-1, -1), (1, 1))


def _diffusion(u: Any, v: Any) -> Any:
    return ufl.dot(ufl.grad(u), ufl.grad(v))


def _squared_distance(x: Any, *centre: Any) -> Any:
    return sum((x[axis] - place) ** 2 for axis, place in enumerate(centre))


def _distance(x: Any, *centre: Any) -> Any:
    return ufl.sqrt(_squared_distance(x, *centre) + 1e-30)


def _peak(x: Any, width: Any, *centre: Any) -> Any:
    return ufl.exp(-_squared_distance(x, *centre) / width**2)


def _ramp(t: Any, start: float, end: float) -> Any:
    """Exactly 0 before the start and 1 after the end, with a continuous slope."""
    s = ufl.conditional(t < start, 0, ufl.conditional(t > end, 1, (t - start) / (end - start)))
    return s**2 * (3 - 2 * s)


def _geometric(factor: float) -> Callable[[np.ndarray], np.ndarray]:
    """A clock whose last step is ``factor`` times as long as its first."""
    return lambda share: (factor**share - 1) / (factor - 1)


def _radial(
    first: Callable, reaction: Callable, *, radius: float, end: float, centre: float
) -> Callable[[np.ndarray, float], np.ndarray]:
    """The solution of ``u_t = Δu + reaction(u)`` around a point, by fine finite volumes."""
    faces = np.linspace(0, radius, 3001)
    r, h = (faces[1:] + faces[:-1]) / 2, faces[1]

    def rate(_: float, u: np.ndarray) -> np.ndarray:
        fluxes = faces * np.diff(u, prepend=u[0], append=u[-1]) / h
        return np.diff(fluxes) / (r * h) + reaction(u)

    @functools.cache
    def path() -> Callable[[float], np.ndarray]:
        options = {"rtol": 1e-8, "atol": 1e-10, "lband": 1, "uband": 1, "dense_output": True}
        return solve_ivp(rate, (0, end), first(r), "LSODA", **options).sol

    return lambda x, t: CubicSpline(r, path()(t))(np.hypot(x[0] - centre, x[1] - centre))


def forced(solution: Callable, nu: float = 0.01, **more: Any) -> Program:
    """The heat equation up to t = 1, with the source that gives this solution."""
    settings = {"end": 1.0, "steps": 200, "size": 32, "is_forced": True} | more
    return Program(solution, lambda u, v, w: nu * _diffusion(u, v), **settings)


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


def _allen_cahn(epsilon: float = 0.012, end: float = 0.034) -> Program:
    """A circle that shrinks to two thirds of its radius."""
    width = 2**0.5 * epsilon
    return Program(
        solution=lambda x, t: ufl.tanh((0.35 - _distance(x, 0.5, 0.5)) / width),
        terms=lambda u, v, w: _diffusion(u, v) + (w**3 - w) / epsilon**2 * v,
        end=end,
        steps=2000,
        size=48,
        profile=_radial(
            lambda r: np.tanh((0.35 - r) / width),
            lambda u: (u - u**3) / epsilon**2,
            radius=0.75,
            end=end,
            centre=0.5,
        ),
    )


def _blow_up(end: float = 0.00139) -> Program:
    """``u_t = Δu + u³``, in steps that shrink as the peak grows fivefold."""
    return Program(
        solution=lambda x, t: 20 * _peak(x, 0.25, 0, 0),
        terms=lambda u, v, w: _diffusion(u, v) - w**3 * v,
        end=end,
        steps=400,
        size=40,
        corners=BOX,
        clock=_geometric(1 / 25),
        profile=_radial(
            lambda r: 20 * np.exp(-16 * r**2), lambda u: u**3, radius=1.5, end=end, centre=0
        ),
    )


def _porous_medium(dim: int, **more: Any) -> Program:
    """Barenblatt's solution of ``u_t = ∇·(u ∇u)``, whose front goes from r = 0.35 to 0.85."""
    start, growth = 0.35**2 / (2 * dim + 4), (0.85 / 0.35) ** (dim + 2)

    def solution(x: Any, t: Any) -> Any:
        spread = (1 + t / start) ** (1 / (dim + 2))
        return ufl.max_value(1 - ufl.dot(x, x) / (0.35 * spread) ** 2, 0) / spread**dim

    return Program(
        solution,
        lambda u, v, w: abs(w) * _diffusion(u, v),
        end=start * (growth - 1),
        corners=((-1,) * dim, (1,) * dim),
        clock=_geometric(growth),
        keeps_factors=False,
        **more,
    )


def _merging_shocks(nu: float = 2e-3) -> Program:
    """Burgers' equation on an interval: a fast shock overtakes a slow one."""

    def solution(x: Any, t: Any) -> Any:
        """Cole and Hopf's, for three states that meet at x = 0.25 and 0.5."""
        states = {1.0: 0.375, 0.5: 0.25, 0.1: 0.05}
        waves = {c: ufl.exp((b - c * x[0] + c**2 * t / 2) / (2 * nu)) for c, b in states.items()}
        return sum(c * wave for c, wave in waves.items()) / sum(waves.values())

    return Program(
        solution,
        lambda u, v, w: nu * _diffusion(u, v) + (u * w - w**2 / 2).dx(0) * v,
        end=0.9,
        steps=900,
        size=60,
        corners=((0,), (1,)),
        sides=lambda u, v, x, n: ufl.max_value(-n[0], 0) * (u - 1) * v,
        keeps_factors=False,
        solver=DIRECT,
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
        samples=1,
        components=2,
        solver=DIRECT,
    )


def _convection(rayleigh: float = 1e5) -> Program:
    """Case 1b of Blankenbach et al., Geophys. J. Int. 98 (1989), run to its steady state.

    The unknowns are the temperature, and the vorticity and the stream function over ``rayleigh``.
    """

    def first(x: Any, t: Any) -> Any:
        wave = 0.1 * ufl.cos(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        return ufl.as_vector([1 - x[1] + wave, 0 * x[0], 0 * x[0]])

    def terms(u: Any, v: Any, w: Any) -> Any:
        def transport(flow: Any, heat: Any) -> Any:
            return rayleigh * ufl.dot(ufl.curl(flow[2]), ufl.grad(heat[0]))

        linearised = transport(w, u) + transport(u, w) - transport(w, w)
        diffusion = ufl.inner(ufl.grad(u), ufl.grad(v))
        return diffusion + linearised * v[0] - u[0].dx(0) * v[1] - u[1] * v[2]

    def sides(u: Any, v: Any, x: Any, normal: Any) -> Any:
        """The Dirichlet conditions, by a penalty."""
        return 1e9 * (normal[1] ** 2 * (u[0] - 1 + x[1]) * v[0] + u[1] * v[1] + u[2] * v[2])

    def published(u: Any) -> list[tuple[Any, float]]:
        """The Nusselt number, as the dissipation of the temperature, and the mean square speed."""
        nusselt, speed = _diffusion(u[0], u[0]), rayleigh**2 * _diffusion(u[2], u[2])
        return [(nusselt * ufl.dx, 10.534095), (speed * ufl.dx, 193.21454**2)]

    return Program(
        first,
        terms,
        end=0.25,
        steps=400,
        size=24,
        clock=_geometric(20),
        sides=sides,
        published=published,
        samples=1,
        components=3,
        keeps_factors=False,
        solver=DIRECT,
    )


def _rotating_hill(nu: float, width: float, **more: Any) -> Program:
    """A Gaussian hill that is carried around the box."""

    def solution(x: Any, t: Any) -> Any:
        spread = 1 + 4 * nu * t / width**2
        return _peak(x, width * ufl.sqrt(spread), 0.5 * ufl.cos(t), 0.5 * ufl.sin(t)) / spread

    return Program(
        solution,
        lambda u, v, w: nu * _diffusion(u, v),
        corners=BOX,
        wind=lambda x, t: ufl.as_vector([-x[1], x[0]]),
        **more,
    )


def _vortex(period: float = 2.0) -> Program:
    """LeVeque's vortex draws out a circle's level set, turns round, and brings it back."""

    def wind(x: Any, t: Any) -> Any:
        stream = (ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])) ** 2 / np.pi
        return ufl.cos(np.pi * t / period) * ufl.curl(stream)

    return Program(
        solution=lambda x, t: 1 + ufl.tanh((0.15 - _distance(x, 0.5, 0.75)) / 0.02),
        terms=lambda u, v, w: 0,
        end=period,
        steps=500,
        size=40,
        wind=wind,
        samples=1,
        keeps_factors=False,
    )


def _front(x: Any, place: Any, width: float) -> Any:
    return ufl.tanh((x[0] + 0.15 * ufl.sin(3 * x[1]) - place) / width)


_GAUSSIAN = Program(
    solution=lambda x, t: ufl.exp(-5 * ufl.dot(x, x) / (1 + 20 * t)) / (1 + 20 * t),
    terms=lambda u, v, w: _diffusion(u, v),
    end=1.0,
    steps=800,
    size=50,
    corners=((-2, -2), (2, 2)),
    diffusivity=1.0,
)
#: The programs on which the constants of ``mover/integrator.py`` are chosen.
TUNING = {
    "Nagumo, 2D": nagumo(2, 0.01, end=0.3, steps=600, size=40),
    "Allen-Cahn": _allen_cahn(),
    "spreading Gaussian": _GAUSSIAN,
    "porous medium, 2D": _porous_medium(2, steps=200, size=32),
    "rotating hill": _rotating_hill(1e-4, 0.08, end=3.14, steps=500, size=48),
    "a front rests, moves and rests": forced(
        lambda x, t: _front(x, 0.35 + 0.4 * _ramp(t, 0.3, 0.7), 0.02)
    ),
    "one peak fades, another appears": forced(
        lambda x, t: (
            (1 - _ramp(t, 0.2, 0.6)) * _peak(x, 0.06, 0.3, 0.3)
            + _ramp(t, 0.4, 0.8) * _peak(x, 0.06, 0.7, 0.65)
        )
    ),
    "merging shocks, 1D": _merging_shocks(),
    "a smooth mode decays": Program(
        lambda x, t: ufl.cos(np.pi * x[0]) * ufl.cos(np.pi * x[1]) * ufl.exp(-2 * np.pi**2 * t),
        lambda u, v, w: _diffusion(u, v),
        end=0.05,
        steps=200,
        size=24,
    ),
    "spreading Gaussian, not adapted first": replace(_GAUSSIAN, steps=400, adapts_first=False),
    "a front crosses three widths a step": forced(
        lambda x, t: _front(x, 0.2 + 0.75 * t, 1 / 60), steps=15, samples=5
    ),
}
#: The programs on which they are checked.
HELD_OUT = {
    "Nagumo, 3D": nagumo(3, 0.02, end=0.2, steps=100, size=14),
    "Cahn-Hilliard": _cahn_hilliard(),
    "blow-up": _blow_up(),
    "porous medium, 1D": _porous_medium(1, steps=200, size=40, solver=DIRECT),
    "a source turns back, unstructured": forced(
        lambda x, t: _peak(x, 0.06, 0.5 + 0.25 * ufl.sin(2 * np.pi * t), 0.45), cells="unstructured"
    ),
    "a layer grows from nothing, graded": forced(
        lambda x, t: _ramp(t, 0, 0.5) * _front(x, 0.5, 0.03), cells="graded"
    ),
    "a ring sets off, quadrilaterals": forced(
        lambda x, t: ufl.tanh((_distance(x, 0.5, 0.5) - 0.15 - 0.2 * _ramp(t, 0.5, 1)) / 0.025),
        cells="quadrilateral",
    ),
    "a peak collapses, 3D": forced(
        lambda x, t: _peak(x, 0.3 - 0.2 * t, 0.5, 0.45, 0.55),
        corners=((0, 0, 0), (1, 1, 1)),
        steps=50,
        size=10,
    ),
    "level set in a vortex": _vortex(),
    "thermal convection": _convection(),
    "explicit DG": _rotating_hill(
        0,
        0.12,
        end=1.0,
        steps=1000,
        size=20,
        is_explicit=True,
        metric=lambda u: tracemesh.HessianMetric(u).limited(size_ratio=4),
    ),
    "Richards": RICHARDS,
    "dam break": DAM_BREAK,
    "a source moves, 3D, by CG": forced(
        lambda x, t: _peak(x, 0.12, 0.3 + 0.4 * t, 0.45, 0.4 + 0.2 * t),
        corners=((0, 0, 0), (1, 1, 1)),
        steps=50,
        size=12,
        symmetric_solver=CONJUGATE_GRADIENTS,
    ),
}
PROGRAMS = TUNING | HELD_OUT
