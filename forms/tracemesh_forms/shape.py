"""The energy that keeps cells near their first shapes while the domain moves.

``J`` takes a reference cell to the cell as it is. The energy is a sum over the cells, each with the
same weight, so small and thin ones are the stiffest.
"""

from ufl import as_vector, det, grad, inner, inv, sqrt, tr
from ufl.core.expr import Expr

from tracemesh_forms.spectral import eigenvalues

#: The power of the distortion. A higher one cares more for the worst cell, but needs more steps.
POWER = 3
#: The share of the distortion that is the change of volume, and not that of shape.
BULK = 0.25


def _parts(J: Expr, size: Expr) -> tuple[Expr, Expr, Expr]:
    """The distortion of shape, and the volume over ``size`` and its inverse, with their shares."""
    d = J.ufl_shape[0]
    shape = inner(J, J) / (d * det(J) ** (2 / d))
    return (1 - BULK) * shape, BULK / 2 * det(J) / size, BULK / 2 * size / det(J)


def density(J: Expr, size: Expr) -> Expr:
    """1 for a cell that is only turned and scaled to ``size``, and infinite for a flat one."""
    return sum(_parts(J, size)) ** POWER


def _slope(J: Expr, size: Expr, G: Expr) -> Expr:
    """The derivative of the distortion along the change ``G`` of ``J``."""
    shape, swollen, crushed = _parts(J, size)
    dilation = tr(G * inv(J))
    return (
        2 * shape * (inner(J, G) / inner(J, J) - dilation / J.ufl_shape[0])
        + (swollen - crushed) * dilation
    )


def derivative(J: Expr, size: Expr, G: Expr) -> Expr:
    """That of the density."""
    return POWER * sum(_parts(J, size)) ** (POWER - 1) * _slope(J, size, G)


def tangent(J: Expr, size: Expr, G: Expr, H: Expr) -> Expr:
    """A positive stand-in for its second derivative.

    The density is convex in J and det J. What the determinant's own curvature adds lets a cell turn
    at no cost, but is indefinite under stress: it fades as the cell is distorted.
    """
    d, (shape, swollen, crushed) = J.ufl_shape[0], _parts(J, size)
    distortion, power = shape + swollen + crushed, 2 / d
    K, L = G * inv(J), H * inv(J)
    stretching = inner(G, H) - power * (inner(J, G) * tr(L) + inner(J, H) * tr(K))
    convex = 2 * shape * stretching / inner(J, J) + (
        power * (power + 1) * shape + 2 * crushed
    ) * tr(K) * tr(L)
    turning = (swollen - crushed - power * shape) * (tr(K) * tr(L) - tr(K * L))
    second = convex + 0.95 / (1 + sqrt(abs(distortion - 1))) * turning
    first = (POWER - 1) / distortion * _slope(J, size, G) * _slope(J, size, H)
    return POWER * distortion ** (POWER - 1) * (second + first)


def squared_stretches(x: Expr) -> Expr:
    """The squares of the principal stretches of the map to ``x``, in ascending order."""
    J = grad(x)
    return as_vector(eigenvalues(J * J.T))
