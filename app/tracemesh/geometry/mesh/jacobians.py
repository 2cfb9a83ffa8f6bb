"""The Jacobian determinant of cells that are not affine, and the proof that it is positive.

It is a polynomial, so it lies between the least and the greatest of its Bernstein coefficients.
Positive corners prove nothing for hexahedra or curved cells. Where the coefficients leave the sign
open, the cell is subdivided, which brings them closer to the values (Johnen et al., 2013).
"""

import functools
import itertools
import math
from dataclasses import dataclass

import basix
import numpy as np
import scipy.special

from tracemesh.arrays import Mask, Reals
from tracemesh.geometry.mesh.reference import ReferenceCell, slopes_at

#: Determinants at a time, so that the work stays in the cache.
BATCH = 65_536
#: Each subdivision brings the coefficients four times closer. What is open after this many has a
#: determinant that all but vanishes, and counts as invalid.
SUBDIVISIONS = 4
#: A determinant this far below zero, as a fraction of its mean, is zero: a corner of 180 degrees.
ROUND_OFF = 1e-9
#: The children of a simplex. Each vertex is the midpoint of two of its parent's.
_CHILDREN = {
    1: ["00 01", "01 11"],
    2: ["00 01 02", "01 11 12", "02 12 22", "01 12 02"],
    3: ["00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"]
    + ["01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"],
}


def determinants(cell: ReferenceCell, nodes: Reals, points: Reals) -> Reals:
    """Of shape ``(cells, points)``, from node coordinates of shape ``(cells, nodes, d)``."""
    d, slopes = nodes.shape[2], slopes_at(cell.element, points)
    # Relative to a corner, a small cell far from the origin keeps its digits.
    arms = (nodes - nodes[:, :1]).transpose(2, 0, 1)
    J = [[arms[a] @ slopes[:, :, b].T for b in range(d)] for a in range(d)]
    if d == 1:
        return J[0][0]
    if d == 2:
        return J[0][0] * J[1][1] - J[0][1] * J[1][0]
    minors = (J[1][b - 2] * J[2][b - 1] - J[1][b - 1] * J[2][b - 2] for b in range(3))
    return np.sum([J[0][b] * minor for b, minor in enumerate(minors)], axis=0)


class _Bernstein:
    """The Bernstein basis that holds the determinant of one kind of cell.

    Attributes:
        points: As many reference points as there are coefficients, the corners among them.
        from_values: Takes a row of values there to the coefficients.
    """

    def __init__(self, cell: ReferenceCell) -> None:
        self._cell, d = cell, cell.corners.shape[1]
        self._degree = n = d * (cell.degree - 1) if cell.is_simplex else d * cell.degree - 1
        powers = np.array(list(itertools.product(range(n + 1), repeat=d)))
        if cell.is_simplex:
            self._powers = powers[powers.sum(axis=1) <= n]
            self.points = self._powers / n
        else:  # Chebyshev's points, as equal spacing is ill-conditioned at degree 8
            self._powers, self.points = powers, (1 - np.cos(np.pi * powers / n)) / 2
        self.from_values = np.linalg.inv(self._basis(self.points)).T

    def _basis(self, points: Reals) -> Reals:
        n, powers, x = self._degree, self._powers, points[:, None]
        if not self._cell.is_simplex:
            return (scipy.special.comb(n, powers) * x**powers * (1 - x) ** (n - powers)).prod(2)
        powers = np.column_stack([n - powers.sum(axis=1), powers])
        multinomials = math.factorial(n) / scipy.special.factorial(powers).prod(axis=1)
        return multinomials * (self._cell.corner_weights(points)[:, None] ** powers).prod(axis=2)

    @functools.cached_property
    def to_children(self) -> Reals:
        """Takes a row of coefficients to the values at the points of each child, side by side."""
        cell, corners = self._cell, self._cell.corners
        if cell.is_simplex:
            listed = _CHILDREN[corners.shape[1]]
            ends = np.array([[list(map(int, pair)) for pair in row.split()] for row in listed])
            points = cell.corner_weights(self.points) @ corners[ends].mean(axis=2)
        else:
            points = (self.points + corners[:, None]) / 2
        return np.hstack([self._basis(each).T for each in points])

    def is_positive(self, values: Reals, depth: int = 0) -> Mask:
        """Whether each polynomial, given at the points, is positive on the whole cell."""
        coefficients = values @ self.from_values
        positive = coefficients.min(axis=1) > -ROUND_OFF
        open_ = np.flatnonzero(~positive & (values.min(axis=1) > -ROUND_OFF))
        if len(open_) and depth < SUBDIVISIONS:
            for rows in np.array_split(open_, 1 + len(open_) * self.to_children.shape[1] // BATCH):
                children = (coefficients[rows] @ self.to_children).reshape(-1, values.shape[1])
                proven = self.is_positive(children, depth + 1)
                positive[rows] = proven.reshape(len(rows), -1).all(axis=1)
        return positive


_bernstein = functools.cache(_Bernstein)


@dataclass(frozen=True)
class CellMeasures:
    """The size and the soundness of each cell.

    Attributes:
        volumes: With the sign of the cell's orientation.
        margins: The least determinant over the mean: 1 for an affine cell, 0 for one that is
            flat somewhere, and -1 if the determinant changes sign or is not proven not to.
    """

    volumes: Reals
    margins: Reals


def measure_cells(cell: ReferenceCell, nodes: Reals) -> CellMeasures:
    """From node coordinates of shape ``(cells, nodes, d)``."""
    basis = _bernstein(cell)
    means, margins = np.empty((2, len(nodes)))
    size = max(BATCH // len(basis.points), 1)
    for batch in (slice(start, start + size) for start in range(0, len(nodes), size)):
        values = determinants(cell, nodes[batch], basis.points)
        means[batch] = values @ basis.from_values.mean(axis=1)
        with np.errstate(all="ignore"):
            values /= means[batch, None]
            margins[batch] = np.where(basis.is_positive(values), values.min(axis=1), -1)
    return CellMeasures(basix.cell.volume(cell.type) * means, margins)
