"""The conservative time derivative on a moving mesh.

Every integral is over the mesh as it stands. A ``step`` is how far each point has come since
another time level, so that ``x - step`` is the mesh of that level.
"""

from collections.abc import Sequence

from ufl import Identity, cofac, det, dot, grad, inner
from ufl.core.expr import Expr


def volume_ratio(step: Expr) -> Expr:
    """A volume at that level, over what it is now."""
    return det(Identity(step.ufl_shape[0]) - grad(step))


def swept(step: Expr) -> Expr:
    """The field whose flux through any surface is the volume that the surface has swept.

    It is the mean of ``adj(I - s ∇step) step`` for s from 0 to 1. By Piola's identity its
    divergence is ``1 - volume_ratio`` at every point: the geometric conservation law.
    """
    d, G = step.ufl_shape[0], grad(step)
    if d == 1:
        return step
    trace = sum(G[i, i] for i in range(d))
    linear = step - (trace * step - dot(G, step)) / 2
    return linear if d == 2 else linear + dot(cofac(G).T, step) / 3


def velocity(weights: Sequence[Expr], steps: Sequence[Expr]) -> Expr:
    """The mesh velocity that goes with a difference formula in time, whose weights add up to 0."""
    return -sum(weight * swept(step) for weight, step in zip(weights, steps, strict=True))


def time_derivative(
    levels: Sequence[Expr],
    weights: Sequence[Expr],
    steps: Sequence[Expr],
    carried: Expr,
    test: Expr,
) -> Expr:
    """The integrand of ``∫ ∂u/∂t test``: the change in the cells, and the flux between them."""
    change = sum(a * volume_ratio(s) * u for u, a, s in zip(levels, weights, steps, strict=True))
    return inner(change, test) + inner(carried, dot(grad(test), velocity(weights, steps)))
