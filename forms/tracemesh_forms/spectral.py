"""Eigenvalues, absolute value and roots of a symmetric tensor of up to 3×3."""

from ufl import Identity, acos, as_matrix, cos, det, dev, inner, max_value, min_value, pi, sqrt, tr
from ufl.core.expr import Expr

TINY = 1e-100  # keeps 0/0 at zero; far below any scaled quantity


def eigenvalues(H: Expr) -> list[Expr]:
    """Eigenvalues, in ascending order."""
    d = H.ufl_shape[0]
    if d == 1:
        return [H[0, 0]]
    mean, D = tr(H) / d, dev(H)
    if d == 2:
        radius = sqrt(inner(D, D) / 2)
        return [mean - radius, mean + radius]
    radius = sqrt(inner(D, D) / 6)
    angle = acos(max_value(-1, min_value(1, det(D / (radius + TINY)) / 2))) / 3
    return [mean + 2 * radius * cos(angle + 2 * pi * k / 3) for k in (1, 2, 0)]


def absolute(H: Expr) -> Expr:
    """Spectral absolute value, as Newton's interpolant of ``abs`` at the eigenvalues.

    The divided differences stay bounded where eigenvalues meet.
    """

    def slope(a: Expr, b: Expr) -> Expr:
        return (a + b) / (abs(a) + abs(b) + TINY)

    I = Identity(H.ufl_shape[0])
    if H.ufl_shape == (1, 1):
        return abs(H[0, 0]) * I
    a, b, *rest = eigenvalues(H)
    line = abs(a) * I + slope(a, b) * (H - a * I)
    if not rest:
        return line
    c = rest[0]
    # Nonzero only where a < 0 < c, and there c - a = |a| + |c|.
    bend = (slope(b, c) - slope(a, b)) / (abs(a) + abs(c) + TINY)
    return line + bend * (H - a * I) * (H - b * I)


def square_root(H: Expr) -> Expr:
    """The symmetric root of a positive semi-definite tensor, by interpolation as above."""
    I = Identity(H.ufl_shape[0])
    if H.ufl_shape == (1, 1):
        return sqrt(abs(H[0, 0])) * I
    # Eigenvalues that meet are known to half the digits, and the root is steep at zero.
    floor = 1e-7 * tr(H) + TINY
    H = H + floor * I
    c, b, *rest = (max_value(value, floor / 2) for value in reversed(eigenvalues(H)))
    line = sqrt(c) * I + (H - c * I) / (sqrt(c) + sqrt(b))
    if not rest:
        return line
    a = rest[0]
    bend = -1 / ((sqrt(a) + sqrt(b)) * (sqrt(b) + sqrt(c)) * (sqrt(a) + sqrt(c)))
    return line + bend * (H - c * I) * (H - b * I)


def cholesky(M: Expr) -> Expr:
    """The lower triangular ``L`` with ``L Lᵀ = M``."""
    d = M.ufl_shape[0]
    L: list[list[Expr]] = [[0] * d for _ in range(d)]
    for i in range(d):
        for j in range(i + 1):
            rest = M[i, j] - sum(L[i][k] * L[j][k] for k in range(j))
            L[i][j] = sqrt(rest) if i == j else rest / L[j][j]
    return as_matrix(L)
