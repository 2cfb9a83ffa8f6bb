"""Metric tensors, as functions of a field's derivatives at a point."""

from ufl import (
    Identity,
    as_matrix,
    as_vector,
    det,
    exp,
    inner,
    inv,
    min_value,
    outer,
    sqrt,
    sym,
    tr,
)
from ufl.core.expr import Expr

from tracemesh_forms.spectral import absolute, cholesky, eigenvalues, square_root

#: The half-width of the woven metric's arms, times its compression.
WOVEN_WIDTH = 0.8


def curvature(H: Expr) -> Expr:
    """``|H|`` of a recovered Hessian, which need not be exactly symmetric."""
    return absolute(sym(H))


def across_cell(M: Expr, S: Expr) -> Expr:
    """A curvature or a metric, in the units of a cell with the shape tensor ``S``.

    Its trace is the sum of ``eᵀ M e`` over the cell's edges. It keeps the directions of M, which
    ``S^½ M S^½`` would turn: a mesh can be compressed across a front, but not aslant to it.
    """
    root = square_root(M)
    return sym(root * S * root)


def hessian_metric(absolute_H: Expr, alpha: Expr, degree: Expr) -> Expr:
    """Huang's metric for the L2 error of interpolation with polynomials of a degree."""
    d = absolute_H.ufl_shape[0]
    B = Identity(d) + absolute_H / alpha
    return det(B) ** (-1 / (d + 2 * degree + 2)) * B


def hessian_volume(absolute_H: Expr, alpha: Expr, degree: Expr) -> Expr:
    """``sqrt(det M)`` of :func:`hessian_metric`, and its derivative by ``-ln(alpha)``."""
    d = absolute_H.ufl_shape[0]
    B = Identity(d) + absolute_H / alpha
    power = (degree + 1) / (d + 2 * degree + 2)
    rho = det(B) ** power
    return as_vector([rho, power * rho * inner(inv(B), absolute_H / alpha)])


def slope_error_metric(absolute_H: Expr, alpha: Expr, degree: Expr) -> Expr:
    """Huang's metric for the H1 seminorm of that error. The mean eigenvalue stands for a norm."""
    d = absolute_H.ufl_shape[0]
    B = Identity(d) + absolute_H / alpha
    return ((tr(B) / d) ** 2 / det(B)) ** (1 / (d + 2 * degree)) * B


def slope_error_volume(absolute_H: Expr, alpha: Expr, degree: Expr) -> Expr:
    """As :func:`hessian_volume`, for :func:`slope_error_metric`."""
    d = absolute_H.ufl_shape[0]
    C = absolute_H / alpha
    B = Identity(d) + C
    of_trace, of_determinant = d / (d + 2 * degree), degree / (d + 2 * degree)
    rho = (tr(B) / d) ** of_trace * det(B) ** of_determinant
    return as_vector([rho, rho * (of_trace * tr(C) / tr(B) + of_determinant * inner(inv(B), C))])


def _greatest(M: Expr) -> Expr:
    """Near the greatest eigenvalue, and equal to it for a round or a very flat M."""
    return inner(M, M) / tr(M)


def roundness(M: Expr) -> Expr:
    """Near the least eigenvalue over the greatest."""
    return 1 / (_greatest(M) * _greatest(inv(M)))


def rounded(M: Expr, kept: Expr) -> Expr:
    """M with its small eigenvalues raised ``1 / kept`` times, but never past its greatest."""
    return inv(kept * inv(M) + (1 - kept) / _greatest(M) * Identity(M.ufl_shape[0]))


def arc_length_metric(gradient: Expr, beta: Expr) -> Expr:
    """Isotropic metric that grows with the slope."""
    return sqrt(1 + beta * inner(gradient, gradient)) * Identity(gradient.ufl_shape[0])


def eigen_metric(gradient: Expr, beta: Expr) -> Expr:
    """Metric of unit volume that is fine along the gradient and coarse across it."""
    d = gradient.ufl_shape[0]
    square = inner(gradient, gradient)
    normal = 1 + beta / (1 - beta) * (sqrt(1 + square) - 1)
    if d == 1:  # nothing lies across the gradient
        return normal * Identity(1)
    tangential = normal ** (-1 / (d - 1))
    along = outer(gradient, gradient) / (square + 1e-100)
    return normal * along + tangential * (Identity(d) - along)


def woven_metric(x: Expr, junctions: int, compression: Expr) -> Expr:
    """The woven stress test's metric on the unit square, before it is normalised."""

    def arms(s: Expr) -> Expr:
        places = [(i + 1) / (junctions + 1) for i in range(junctions)]
        return sum(exp(-(((s - place) * compression / WOVEN_WIDTH) ** 4)) for place in places)

    gain = compression**2 - 1
    return as_matrix([[1 + gain * arms(x[0]), 0], [0, 1 + gain * arms(x[1])]])


def intersection(M: Expr, N: Expr) -> Expr:
    """The least metric that is as fine as both, by simultaneous reduction."""
    I = Identity(M.ufl_shape[0])
    L = cholesky(M)
    C = sym(inv(L) * N * inv(L).T)
    return sym(L * (C + I + absolute(C - I)) * L.T) / 2


def at_least(M: Expr, floor: Expr) -> Expr:
    """M with its eigenvalues raised to ``floor``."""
    least = floor * Identity(M.ufl_shape[0])
    return (M + least + absolute(M - least)) / 2


def not_flatter(M: Expr, anisotropy: Expr) -> Expr:
    """M, asking for no edge that is more than ``anisotropy`` times as long as another."""
    return at_least(M, eigenvalues(M)[-1] / anisotropy**2)


def definiteness(M: Expr) -> Expr:
    """Positive exactly if every eigenvalue is: the least leading minor (Sylvester)."""
    if M.ufl_shape == (1, 1):
        return M[0, 0]
    minors = min_value(M[0, 0], M[0, 0] * M[1, 1] - M[0, 1] * M[1, 0])
    return min_value(minors, det(M))


def inverse_and_volume(M: Expr) -> Expr:
    """All that the energy needs of a metric: the entries of its inverse, then ``rho``."""
    d, inverse = M.ufl_shape[0], inv(M)
    return as_vector([*(inverse[i, j] for i in range(d) for j in range(d)), sqrt(det(M))])


def on_base(pair: Expr) -> Expr:
    """The same for a metric that acts on top of a deformed cell.

    The pair is the metric's inverse and ``F Fᵀ``, where F takes the reference cell to that cell.
    """
    d, inverse = pair.ufl_shape[1], across_cell(pair[0, :, :], pair[1, :, :])
    return as_vector([*(inverse[i, j] for i in range(d) for j in range(d)), det(inverse) ** -0.5])
