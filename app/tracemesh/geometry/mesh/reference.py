"""The reference cell of the user's mesh, and the map from it."""

import functools
from dataclasses import dataclass

import basix
import numpy as np

from tracemesh.arrays import Reals

type Element = basix.finite_element.FiniteElement
SIMPLICES = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)


@functools.cache
def lagrange(
    cell: basix.CellType, degree: int, variant: int = basix.LagrangeVariant.gll_warped
) -> Element:
    """By default, the element that DOLFINx calls ``("Lagrange", degree)``."""
    return basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant(variant))


def basis_at(element: Element, points: Reals) -> Reals:
    """A scalar element's basis, of shape ``(points, functions)``."""
    return element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]


def slopes_at(element: Element, points: Reals) -> Reals:
    """Its derivatives, of shape ``(points, functions, d)``."""
    return element.tabulate(1, np.ascontiguousarray(points))[1:, :, :, 0].transpose(1, 2, 0)


def mean_rule(cell: basix.CellType, exactness: int) -> tuple[Reals, Reals]:
    """Quadrature points, and weights that give the mean over the reference cell."""
    points, weights = basix.make_quadrature(cell, exactness)
    return points, weights / weights.sum()


@dataclass(frozen=True)
class ReferenceCell:
    """A kind of cell with its geometry: the Lagrange element that maps it onto each cell."""

    type: basix.CellType
    degree: int = 1
    variant: int = basix.LagrangeVariant.equispaced

    @property
    def element(self) -> Element:
        """That of the geometry. Its first nodes are the corners."""
        return lagrange(self.type, self.degree, self.variant)

    @property
    def corners(self) -> Reals:
        """Their reference coordinates."""
        return basix.geometry(self.type)

    @property
    def is_simplex(self) -> bool:
        """Whether it is no quadrilateral or hexahedron."""
        return self.type in SIMPLICES

    @property
    def is_affine(self) -> bool:
        """Whether it is a straight simplex, so that the grid is the mesh itself."""
        return self.is_simplex and self.degree == 1

    def corner_weights(self, points: Reals) -> Reals:
        """The linear or multilinear basis at reference points; exact at the corners."""
        if self.is_simplex:
            return np.column_stack([1 - points.sum(axis=1), points])
        return np.where(self.corners, points[:, None], 1 - points[:, None]).prod(axis=2)

    def node_weights(self, points: Reals) -> Reals:
        """The geometry's basis at reference points."""
        return self.corner_weights(points) if self.degree == 1 else basis_at(self.element, points)

    def nearest_inside(self, points: Reals) -> Reals:
        """Reference points, moved into the cell if they are outside."""
        points = np.clip(points, 0, None if self.is_simplex else 1)
        return points / np.maximum(points.sum(axis=1), 1)[:, None] if self.is_simplex else points
