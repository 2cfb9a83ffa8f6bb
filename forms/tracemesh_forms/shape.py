"""The shape energy, which keeps cells near their target shapes.

``J`` takes a target cell to the cell as it is. The energy is a sum over the cells, each with the
same weight, so small and thin ones are the stiffest.
"""

from ufl import Identity, as_vector, cofac, conditional, det, grad, inner, inv, sqrt, tr
from ufl.core.expr import Expr

from tracemesh_forms.spectral import eigenvalues

#: The power of the distortion. A higher one cares more for the worst cell, but needs more steps.
POWER = 3
#: The fraction of the distortion that measures the change of volume, and not that of shape.
BULK = 0.25


class Distortion:
    """1 for a cell that is only rotated and scaled to ``size``, and infinite for a flat one.

    With ``epsilon``, the determinant D is replaced by ``(D + sqrt(D² + ε²)) / 2``, as in Escobar et
    al. (2003). That is positive, so an inverted cell has a finite distortion too. ``bulk`` is
    the fraction that measures the change of volume.
    """

    def __init__(
        self, J: Expr, size: Expr, epsilon: Expr | None = None, bulk: float = BULK
    ) -> None:
        self._J, self._dim = J, J.ufl_shape[0]
        self._is_regularised = epsilon is not None
        volume, self._inverse = det(J), inv(J)
        if epsilon is not None:
            root = sqrt(det(J) ** 2 + epsilon**2)
            # The second form avoids cancellation.
            volume = conditional(det(J) > 0, det(J) + root, epsilon**2 / (root - det(J))) / 2
            self._inverse = (cofac(J).T if self._dim > 1 else Identity(1)) / root
        self._modulus = (1 - bulk) / (self._dim * volume ** (2 / self._dim))
        self._shape = self._modulus * inner(J, J)
        self._swollen = bulk / 2 * volume / size
        self._crushed = bulk / 2 * size / volume
        self.value = self._shape + self._swollen + self._crushed

    def slope(self, G: Expr) -> Expr:
        """The derivative along the change ``G`` of ``J``."""
        J, dilation = self._J, tr(G * self._inverse)
        of_shape = 2 * (self._modulus * inner(J, G) - self._shape * dilation / self._dim)
        return of_shape + (self._swollen - self._crushed) * dilation

    def curvature(self, G: Expr, H: Expr, power: Expr) -> Expr:
        """A positive approximation of the Hessian of ``value**p``, over ``p value**(p - 1)``.

        The distortion is convex in J and det J. What the determinant's own curvature adds lets a
        cell rotate at no cost, but is indefinite under stress: it fades as the cell is distorted.
        The regularised form, which meets far greater distortions, leaves it out.
        """
        J, shape, exponent = self._J, self._shape, 2 / self._dim
        K, L = G * self._inverse, H * self._inverse
        stretching = inner(G, H) - exponent * (inner(J, G) * tr(L) + inner(J, H) * tr(K))
        bulk_modulus = exponent * (exponent + 1) * shape + 2 * self._crushed
        convex = 2 * self._modulus * stretching + bulk_modulus * tr(K) * tr(L)
        pressure = self._swollen - self._crushed - exponent * shape
        fading = 0 if self._is_regularised else 0.95 / (1 + sqrt(abs(self.value - 1)))
        rotating = fading * pressure * (tr(K) * tr(L) - tr(K * L))
        return convex + rotating + (power - 1) / self.value * self.slope(G) * self.slope(H)


def density(J: Expr, size: Expr) -> Expr:
    """The energy of one cell."""
    return Distortion(J, size).value ** POWER


def derivative(J: Expr, size: Expr, G: Expr) -> Expr:
    """The derivative of the density along the change ``G`` of ``J``."""
    distortion = Distortion(J, size)
    return POWER * distortion.value ** (POWER - 1) * distortion.slope(G)


def tangent(J: Expr, size: Expr, G: Expr, H: Expr) -> Expr:
    """A positive approximation of the second derivative of the density."""
    distortion = Distortion(J, size)
    return POWER * distortion.value ** (POWER - 1) * distortion.curvature(G, H, POWER)


def squared_stretches(x: Expr) -> Expr:
    """The squares of the principal stretches of the map to ``x``, in ascending order."""
    J = grad(x)
    return as_vector(eigenvalues(J * J.T))
