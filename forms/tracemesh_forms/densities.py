"""Mesh densities T(A), where A = P M⁻¹ Pᵀ and P is the gradient of ξ."""

from ufl import Identity, det, inner, ln, tr
from ufl.core.expr import Expr


def trace_log(A: Expr, theta: Expr, gamma: Expr) -> Expr:
    """Trace-log density, least at ``A = theta I``."""
    d = A.ufl_shape[0]
    p = d * gamma / 2
    kappa = p * d ** (p - 1) * theta**p
    return tr(A) ** p - kappa * ln(det(A))


def huang(A: Expr, theta: Expr, gamma: Expr, mu: Expr) -> Expr:
    """Huang's density: alignment weighted by ``mu``, equidistribution by ``1 - 2 mu``."""
    d = A.ufl_shape[0]
    p = d * gamma / 2
    return mu * tr(A) ** p + (1 - 2 * mu) * d**p * det(A) ** (gamma / 2)


def kolasinski_huang(A: Expr, theta: Expr, gamma: Expr) -> Expr:
    """Kolasinski and Huang's density: the distance of ``A`` from ``theta I``."""
    gap = A - theta * Identity(A.ufl_shape[0])
    # The offset keeps the second derivative finite at the target.
    return (inner(gap, gap) + 1e-30 * theta**2) ** gamma
