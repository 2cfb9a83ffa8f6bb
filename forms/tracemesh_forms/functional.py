"""The mesh energy in both views, its SPD stand-in tangent, and the cell measures."""

from collections.abc import Callable

import ufl
from ufl import Identity, det, diff, dot, grad, inner, inv, ln, max_value, sqrt, tr, variable
from ufl.core.expr import Expr

Density = Callable[[Expr], Expr]

#: With a metric that is constant on each cell, one point gives the discrete energy exactly.
dx = ufl.dx(metadata={"quadrature_degree": 1})


def pullback(P: Expr, M_inverse: Expr) -> Expr:
    """The inverse pullback tensor A."""
    return P * M_inverse * P.T


def energy(density: Density, xi: Expr, M_inverse: Expr, rho: Expr) -> ufl.Form:
    """ξ-view energy: an integral over the physical mesh, with ``rho = sqrt(det M)``."""
    return rho * density(pullback(grad(xi), M_inverse)) * dx


def physical_energy(density: Density, x: Expr, M: Expr, grad_M: Expr, centre: Expr) -> ufl.Form:
    """x-view energy: an integral over the reference mesh.

    The metric is the affine one with value ``M`` at ``centre``, read at the cell's
    centroid. Its derivative is the paper's metric-interpolation term.
    """
    J = grad(x)
    M = M + dot(grad_M, x - centre)
    return det(J) * sqrt(det(M)) * density(pullback(inv(J), inv(M))) * dx


def convex_tangent(
    xi: Expr, M_inverse: Expr, rho: Expr, p: Expr, u: Expr, v: Expr, stiffness: Density
) -> ufl.Form:
    """SPD stand-in for the second derivative of the trace-log energy at ``theta = 1``.

    The trace term is exact. The logarithm's ``tr(∇u P⁻¹ ∇v P⁻¹)``, which is indefinite,
    becomes ``tr(∇u P⁻¹) tr(∇v P⁻¹)``. ``stiffness`` scales it to another density.
    """
    P = grad(xi)
    d = P.ufl_shape[0]
    A = pullback(P, M_inverse)
    Q = P * M_inverse
    alignment = inner(grad(u) * M_inverse, grad(v))
    alignment += 2 * (p - 1) / tr(A) * inner(Q, grad(u)) * inner(Q, grad(v))
    volume = tr(grad(u) * inv(P)) * tr(grad(v) * inv(P))
    weight = 2 * p * rho * stiffness(A)
    return weight * (tr(A) ** (p - 1) * alignment + d ** (p - 1) * volume) * dx


def dilation_derivatives(density: Density, A: Expr, zero: Expr) -> tuple[Expr, Expr]:
    """First and second derivative of ``T(exp(t) A)`` at ``t = zero``."""
    t = variable(zero)
    slope = diff(density(ufl.exp(t) * A), t)
    return slope, diff(slope, t)


def relative_stiffness(density: Density, A: Expr, p: Expr, zero: Expr) -> Expr:
    """How much stiffer ``density`` is under dilation than the trace-log density."""

    def ratio(B: Expr) -> Expr:
        return abs(dilation_derivatives(density, B, zero)[1]) / (p**2 * tr(B) ** p)

    # A density may be flat at its target, so the value beside the target is a floor.
    return max_value(ratio(A), ratio(2 * Identity(A.ufl_shape[0])) / 4)


def compression(density: Density, A: Expr, theta: Expr, zero: Expr) -> Expr:
    """The paper's q_K, and Π: the density's slope as the ξ cell is compressed."""
    d = A.ufl_shape[0]
    slope = -2 / d * dilation_derivatives(density, A, zero)[0]
    return ufl.as_vector([sqrt(theta**d / det(A)), slope])


def strain(corners: Expr) -> Expr:
    """The gradient of a shift, in the coordinates in which its cell is a regular simplex.

    ``corners[i]`` holds the shift and the place of a corner. In the mesh's own coordinates, a thin
    cell whose long sides slide by a thousandth of their length would seem strained many times over.
    """
    d = corners.ufl_shape[2]
    # The edges from corner 0, times this, are the axes of the regular simplex.
    regular = Identity(d) + ((d + 1) ** -0.5 - 1) / d * ufl.as_matrix([[1] * d] * d)

    def axes(part: int) -> Expr:
        edges = [corners[i + 1, part, :] - corners[0, part, :] for i in range(d)]
        return ufl.as_tensor(edges).T * regular

    return inv(axes(1)) * axes(0)


def quality(xi: Expr, M_inverse: Expr, rho: Expr) -> Expr:
    """Metric volume per reference volume, Q_ali and Q_geo of a cell."""
    J = inv(grad(xi))
    d = J.ufl_shape[0]

    def distortion(C: Expr) -> Expr:
        return tr(C) / (d * ufl.exp(ln(det(C)) / d))

    aligned = distortion(J.T * inv(M_inverse) * J)
    return ufl.as_vector([rho * det(J), aligned, distortion(J.T * J)])
