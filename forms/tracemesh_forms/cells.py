"""The size of a cell in one direction, and its scaled Jacobian."""

import functools

from ufl import as_vector, conditional, det, dot, gt, max_value, product, real, sqrt
from ufl.core.expr import Expr


def chord(jacobian_inverse: Expr, direction: Expr, *, is_simplex: bool) -> Expr:
    """The length of the longest segment in a cell that is parallel to a direction.

    A zero vector has no direction, and the first axis stands in for it.
    """
    direction, count = real(direction), direction.ufl_shape[0]
    first_axis = as_vector([1.0] + [0.0] * (count - 1))
    direction = conditional(gt(real(dot(direction, direction)), 0), direction, first_axis)
    in_reference = dot(jacobian_inverse, direction)
    rates = [in_reference[i] for i in range(in_reference.ufl_shape[0])]
    if is_simplex:  # along that segment, the barycentric coordinates change by 2 in all
        pace = (sum(map(abs, rates)) + abs(sum(rates))) / 2
    else:
        pace = functools.reduce(max_value, map(abs, rates))
    return real(sqrt(dot(direction, direction)) / pace)


def scaled_jacobian(J: Expr) -> Expr:
    """That of a quadrilateral or a hexahedron: det J over the lengths of J's columns."""
    return det(J) / sqrt(product(dot(J[:, i], J[:, i]) for i in range(J.ufl_shape[0])))


def scaled_simplex_jacobian(J: Expr) -> Expr:
    """That of a simplex at its worst corner, times the factor that makes it 1 for a regular one."""
    d = J.ufl_shape[0]
    corners = [0 * J[:, 0], *(J[:, i] for i in range(d))]
    products = (product(dot(a - b, a - b) for b in corners if b is not a) for a in corners)
    return det(J) * sqrt(2**d / (d + 1) / functools.reduce(max_value, products))
