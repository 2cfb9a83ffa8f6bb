"""Absolute measures of the cells' shapes: scaled Jacobians and angles."""

from dataclasses import dataclass, field

import basix
import numpy as np
import ufl

from tracemesh.arrays import Mask, Reals
from tracemesh.geometry.boundary.features import unit
from tracemesh.geometry.mesh.reference import slopes_at
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.native.kernels import pointwise
from tracemesh.parallel import global_max, global_min, global_sum
from tracemesh_forms import cells

#: A cell with a scaled Jacobian up to this is flat, to round-off.
FLAT = 1e-12


@dataclass(frozen=True)
class ShapeQuality:
    """The shapes of a mesh's cells, the same on every rank.

    Attributes:
        inverted: The number of cells that are flat, or whose Jacobian determinant is negative
            anywhere.
        min_scaled_jacobian: That of the worst cell: 1 for a regular cell, 0 for a flat one, and
            negative for an inverted one.
        mean_scaled_jacobian: Its mean over the cells.
        min_angle: The minimum angle between two facets of a cell, in degrees. NaN for intervals.
        max_angle: The maximum such angle.
        cells: The scaled Jacobian of each cell that this rank owns.
    """

    inverted: int
    min_scaled_jacobian: float
    mean_scaled_jacobian: float
    min_angle: float
    max_angle: float
    cells: Reals = field(repr=False, compare=False)

    def rows(self) -> dict[str, float]:
        """The figures by name, for a table."""
        rows = {
            "inverted cells": self.inverted,
            "minimum scaled Jacobian": self.min_scaled_jacobian,
            "mean scaled Jacobian": self.mean_scaled_jacobian,
            "minimum angle": self.min_angle,
            "maximum angle": self.max_angle,
        }
        return {name: value for name, value in rows.items() if not np.isnan(value)}


class Samples:
    """The Jacobians of a mesh's cells, at a lattice of points in each.

    Attributes:
        slopes: The gradients of the geometry's basis, of shape ``(points, nodes, d)``.
        regular: The Jacobian of the regular cell with edges of length 1.
    """

    def __init__(self, mesh: UserMesh) -> None:
        self._mesh, cell, d = mesh, mesh.cell, mesh.dim
        # Enough to determine the determinant, up to a spacing of half that of the nodes.
        degree = d * (cell.degree - 1) if cell.is_simplex else d * cell.degree - 1
        count = min(degree, 2 * cell.degree)
        points = basix.create_lattice(cell.type, count, basix.LatticeType.equispaced, True)
        self.slopes = slopes_at(cell.element, points)
        self.regular = np.linalg.cholesky((np.eye(d) + 1) / 2).T if cell.is_simplex else np.eye(d)

    def jacobians(self, nodes: Reals, cells: slice = slice(None)) -> Reals:
        """Of shape ``(cells, points, d, d)``."""
        by_cell = nodes.take(self._mesh.cell_nodes[cells], 0)
        return np.tensordot(by_cell - by_cell[:, :1], self.slopes, (1, 1)).transpose(0, 2, 1, 3)

    def scaled_jacobians(self, nodes: Reals) -> tuple[Reals, Mask]:
        """Each cell's least one, and a mask of the inverted and flat cells. Collective."""
        mesh, J = self._mesh, self.jacobians(nodes)
        formula = cells.scaled_simplex_jacobian if mesh.cell.is_simplex else cells.scaled_jacobian
        values = pointwise(mesh.comm, formula, J.reshape(-1, mesh.dim, mesh.dim))
        values = np.nan_to_num(values).reshape(J.shape[:2]) * mesh.orientation[:, None]
        is_inverted = (mesh.measure(nodes).margins == -1) | (values.max(axis=1) <= FLAT)
        least = values.min(axis=1)
        return np.where(is_inverted, np.minimum(least, 0), np.maximum(least, 0)), is_inverted

    def _angles(self, nodes: Reals) -> Reals:
        """Those between the facets that meet, of each cell as its Jacobian is at each point."""
        mesh, J = self._mesh, self.jacobians(nodes)
        normals = basix.cell.facet_outward_normals(mesh.cell.type)
        first, second = np.triu_indices(len(normals), 1)
        meet = np.sum(normals[first] * normals[second], axis=1) > -0.99
        mapped = pointwise(mesh.comm, ufl.cofac, J.reshape(-1, mesh.dim, mesh.dim)) @ normals.T
        mapped = unit(mapped.transpose(0, 2, 1))
        cosines = -np.sum(mapped[:, first[meet]] * mapped[:, second[meet]], axis=2)
        return np.degrees(np.arccos(np.clip(cosines, -1, 1)))

    def quality(self, nodes: Reals) -> ShapeQuality:
        """The figures of the mesh with these nodes. Collective."""
        comm = self._mesh.comm
        scaled, is_inverted = self.scaled_jacobians(nodes)
        angles = self._angles(nodes) if self._mesh.dim > 1 else np.nan
        inverted, total, count = global_sum(comm, [is_inverted.sum(), scaled.sum(), len(scaled)])
        return ShapeQuality(
            inverted=int(inverted),
            min_scaled_jacobian=global_min(comm, scaled),
            mean_scaled_jacobian=float(total / count),
            min_angle=global_min(comm, angles),
            max_angle=global_max(comm, angles),
            cells=scaled,
        )
