"""Navier-Stokes with variable density, and Cahn-Hilliard, on a moving mesh.

A ``rate`` is the time derivative that follows the mesh, whose velocity is ``w``.
"""

import ufl
from ufl import div, dot, grad, inner, max_value, min_value, sqrt, sym
from ufl.core.expr import Expr

dx = ufl.dx(metadata={"quadrature_degree": 5})


def mixture(phi: Expr, pure: Expr) -> Expr:
    """A property that is ``pure[0]`` at φ = -1 and ``pure[1]`` at φ = 1, and never beyond."""
    phi = max_value(-1, min_value(1, phi))
    return (pure[0] * (1 - phi) + pure[1] * (1 + phi)) / 2


def cahn_hilliard(
    phi: Expr, mu: Expr, rate: Expr, u: Expr, w: Expr, epsilon: Expr, mobility: Expr, tests: Expr
) -> ufl.Form:
    """In advective form, which keeps a pure phase pure under any motion of mesh or fluid."""
    psi, nu = tests
    transport = (rate + dot(u - w, grad(phi))) * psi + mobility * inner(grad(mu), grad(psi))
    potential = (mu - phi**3 + phi) * nu - epsilon**2 * inner(grad(phi), grad(nu))
    return (transport + potential) * dx


def capillary_force(phi: Expr, mu: Expr, epsilon: Expr, sigma: Expr) -> Expr:
    """The force of surface tension ``sigma``, less a gradient that the pressure takes up."""
    return -3 * sigma / (2 * sqrt(2) * epsilon) * phi * grad(mu)


def navier_stokes(
    u: Expr, p: Expr, rate: Expr, w: Expr, rho: Expr, eta: Expr, force: Expr, tests: Expr
) -> ufl.Form:
    """Momentum and continuity, with density ``rho`` and viscosity ``eta``."""
    v, q = tests
    momentum = inner(rho * (rate + dot(grad(u), u - w)) - force, v)
    return (momentum + 2 * eta * inner(sym(grad(u)), grad(v)) - p * div(v) - q * div(u)) * dx


def mixing_energy(phi: Expr, epsilon: Expr) -> ufl.Form:
    """The Ginzburg-Landau energy, of which μ is the variation."""
    return ((phi**2 - 1) ** 2 / 4 + epsilon**2 / 2 * inner(grad(phi), grad(phi))) * dx
