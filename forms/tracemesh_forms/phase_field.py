"""Navier-Stokes with variable density, and Cahn-Hilliard, on a moving mesh.

A ``rate`` is the time derivative that follows the mesh, whose velocity is ``w``.
"""

from typing import NamedTuple

import ufl
from ufl import div, dot, grad, inner, max_value, min_value, sqrt, sym
from ufl.core.expr import Expr

dx = ufl.dx(metadata={"quadrature_degree": 5})
#: The penalty of Nitsche's method. Its skew form is stable with any, so this one is moderate.
PENALTY = 10
#: The factor of the grad-div term. With a third of it a coarse run's spike lags by 3%, and with
#: several times as much, φ overshoots further.
GRAD_DIV = 1


class Properties(NamedTuple):
    """Those of the fluids. The first two are pairs, for φ = -1 and φ = 1."""

    density: Expr
    viscosity: Expr
    epsilon: Expr
    mobility: Expr
    gravity: Expr
    surface_tension: Expr


def mixture(phi: Expr, pure: Expr) -> Expr:
    """A property that is ``pure[0]`` at φ = -1 and ``pure[1]`` at φ = 1, and never beyond."""
    phi = max_value(-1, min_value(1, phi))
    return (pure[0] * (1 - phi) + pure[1] * (1 + phi)) / 2


def cahn_hilliard(
    phi: Expr, mu: Expr, rate: Expr, u: Expr, w: Expr, given: Properties, tests: Expr
) -> ufl.Form:
    """In advective form, which keeps a pure phase pure under any motion of mesh or fluid."""
    psi, nu = tests
    transport = (rate + dot(u - w, grad(phi))) * psi + given.mobility * inner(grad(mu), grad(psi))
    potential = (mu - phi**3 + phi) * nu - given.epsilon**2 * inner(grad(phi), grad(nu))
    return (transport + potential) * dx


def combined_tests(tests: Expr, weight: Expr, given: Properties) -> Expr:
    """Test functions that give the scaled difference and sum of Cahn-Hilliard's two equations.

    The solution is the same. But each diagonal block of the Jacobian becomes a mass matrix plus a
    Laplacian, which suits multigrid, and a block Gauss-Seidel sweep leaves the eigenvalues of the
    fourth-order problem between 1 and 2 on any mesh. ``weight`` is the derivative of the rate by φ.
    """
    psi, nu = tests
    scale = given.epsilon * sqrt(weight / given.mobility)
    return ufl.as_vector([(psi + nu) / weight, (nu - psi) / scale])


def inertia(
    u: Expr, rate: Expr, w: Expr, phi: Expr, phi_rate: Expr, mu: Expr, given: Properties, v: Expr
) -> ufl.Form:
    """``ρ Du/Dt``, in a form in which convection does no work, on any mesh and with any u.

    It differs from the plain form by half of ``u · v`` times the balance of mass, which the exact
    solution meets. With ``v = u``, the convection cancels at each point, and what remains is the
    rate of the kinetic energy and the fraction of the mass that diffuses.
    """
    rho, slope = mixture(phi, given.density), (given.density[1] - given.density[0]) / 2
    flux, diffusion = rho * (u - w), slope * given.mobility * grad(mu)
    growth = ufl.conditional(abs(phi) < 1, slope * phi_rate, 0) + rho * div(w)
    convection = dot(dot(grad(u), flux + diffusion), v) - dot(dot(grad(v), flux - diffusion), u)
    return (dot(rho * rate + growth / 2 * u, v) + convection / 2) * dx


def capillarity(given: Properties) -> Expr:
    """The factor of ``μ ∇φ`` in the force of surface tension."""
    return 3 * given.surface_tension / (2 * sqrt(2) * given.epsilon)


def stokes(
    u: Expr, p: Expr, phi: Expr, mu: Expr, source: Expr, given: Properties, tests: Expr
) -> ufl.Form:
    """The forces on the fluid, and continuity. Gravity acts along the last axis.

    ``p`` is the pressure less ``capillarity · μ φ``. So it has no jump, and a drop can rest.
    """
    v, q = tests
    capillary = -capillarity(given) * phi * grad(mu)
    weight = mixture(phi, given.density) * given.gravity * v[len(v) - 1]
    friction = 2 * mixture(phi, given.viscosity) * inner(sym(grad(u)), grad(v))
    return (friction + weight - dot(capillary + source, v) - p * div(v) + q * div(u)) * dx


def bulk_viscosity(u: Expr, phi: Expr, given: Properties) -> Expr:
    """The coefficient of grad-div stabilisation, for a velocity known from earlier steps.

    A Taylor-Hood velocity is free of divergence only on average. At high Reynolds numbers nothing
    else damps the rest, which the weight of the fluids excites wherever cells are coarse.
    """
    diameter = ufl.CellDiameter(ufl.domain.extract_unique_domain(phi))
    return GRAD_DIV * mixture(phi, given.density) * sqrt(dot(u, u)) * diameter


def slip(
    u: Expr, p: Expr, phi: Expr, weight: Expr, given: Properties, tests: Expr, ds: ufl.Measure
) -> ufl.Form:
    """Free slip on a wall of any direction, by Nitsche's skew method.

    The penalty acts at each facet's centre alone. If it acted at the vertices too, where the
    facets of a curved wall differ in direction, it would stop the fluid there.
    """
    (v, q), mesh = tests, ufl.domain.extract_unique_domain(u)
    n, depth = ufl.FacetNormal(mesh), len(u) * ufl.CellVolume(mesh) / ufl.FacetArea(mesh)
    rho, eta = mixture(phi, given.density), mixture(phi, given.viscosity)

    def normal_stress(velocity: Expr, isotropic: Expr) -> Expr:
        return 2 * eta * dot(dot(grad(velocity), n), n) - isotropic

    penalty = PENALTY * (eta / depth + rho * weight * depth) * dot(u, n) * dot(v, n)
    stresses = normal_stress(v, q) * dot(u, n) - normal_stress(u, p) * dot(v, n)
    return stresses * ds(degree=5) + penalty * ds(degree=1)


def schur_parts(
    p: Expr, q: Expr, phi: Expr, weight: Expr, bulk: Expr, given: Properties
) -> tuple[ufl.Form, ufl.Form]:
    """What the pressure's Schur complement would be with inertia alone, and with friction alone."""
    laplacian = inner(grad(p), grad(q)) / (weight * mixture(phi, given.density))
    return laplacian * dx, p * q / (2 * mixture(phi, given.viscosity) + bulk) * dx


def mixing_energy(phi: Expr, epsilon: Expr) -> ufl.Form:
    """The Ginzburg-Landau energy, of which μ is the variation."""
    return ((phi**2 - 1) ** 2 / 4 + epsilon**2 / 2 * inner(grad(phi), grad(phi))) * dx
