"""Fields that are known only at quadrature points, such as a plastic strain."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.geometry.mesh.reference import ReferenceCell


def rules(element: Any) -> Iterator[tuple[Reals, Reals]]:
    """The points and weights of each quadrature element within an element."""
    if element.is_mixed:
        for part in element.sub_elements:
            yield from rules(part)
    elif element.is_quadrature:
        yield element.custom_quadrature()


def common(found: list[tuple[Reals, Reals]]) -> tuple[Reals, Reals]:
    """The one rule of a field's quadrature data."""
    points = found[0][0]
    if not all(other.shape == points.shape and np.allclose(other, points) for other, _ in found):
        raise InputError(
            "The metric's field joins quadrature data at different points: make a metric of each, "
            "and intersect them with &."
        )
    return found[0]


def to_corners(cell: ReferenceCell, points: Reals, weights: Reals, *, linear: bool) -> Reals:
    """Takes values at the points to their best (multi)linear fit, or their mean, at the corners."""
    basis, corners = cell.corner_weights(points), len(cell.corners)
    weights = abs(weights)  # a few rules have a negative one
    if not linear or np.linalg.matrix_rank(basis) < corners:
        return np.tile(weights / weights.sum(), (corners, 1))
    return np.linalg.solve(basis.T * weights @ basis, basis.T * weights)
