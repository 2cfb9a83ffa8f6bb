"""The conservative time derivative on a moving mesh.

Every integral is over the mesh as it stands. A ``step`` is how far each point has come since
another time level, so that ``x - step`` is the mesh of that level.
"""

from collections.abc import Callable, Sequence

from ufl import Identity, cofac, det, dot, grad, inner
from ufl.core.expr import Expr

#: A weight of the integrals, such as a radius, where a point was before it came this step.
Weight = Callable[[Expr], Expr]
#: Gauss's rule on [0, 1]. It is exact for a weight that is cubic along a step, in 3D too.
GAUSS = [(0.5 - 0.15**0.5, 5 / 18), (0.5, 4 / 9), (0.5 + 0.15**0.5, 5 / 18)]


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


def weighted_swept(step: Expr, weight: Weight) -> Expr:
    """The same for the weighted volume: the mean of that integrand times the weight."""
    d = step.ufl_shape[0]

    def integrand(s: float) -> Expr:
        adjugate = cofac(Identity(d) - s * grad(step)).T if d > 1 else Identity(1)
        return weight(s * step) * dot(adjugate, step)

    return sum(share * integrand(s) for s, share in GAUSS)


def velocity(factors: Sequence[Expr], steps: Sequence[Expr], weight: Weight | None = None) -> Expr:
    """The mesh velocity that goes with a difference formula in time, whose factors add up to 0."""
    fields = (weighted_swept(step, weight) if weight else swept(step) for step in steps)
    return -sum(factor * field for factor, field in zip(factors, fields, strict=True))


def time_derivative(
    levels: Sequence[Expr],
    factors: Sequence[Expr],
    steps: Sequence[Expr],
    carried: Expr,
    test: Expr,
    weight: Weight | None = None,
) -> Expr:
    """The integrand of ``∫ ∂u/∂t test``: the change in the cells, and the flux between them."""
    volumes = (volume_ratio(step) * (weight(step) if weight else 1) for step in steps)
    change = sum(a * volume * u for u, a, volume in zip(levels, factors, volumes, strict=True))
    return inner(change, test) + inner(carried, dot(grad(test), velocity(factors, steps, weight)))
