"""The curved facets and ridges of a mesh with geometry of degree 2 or more.

Each is kept as a polynomial over its flat simplex: the steps from that to the true facet, at the
nodes of a Lagrange element. Half of a hexahedron's face needs twice the degree of the geometry.
"""

from dataclasses import dataclass

import basix
import numpy as np

from tracemesh.arrays import Indices, Mask, Reals
from tracemesh.geometry.grid import barycentric
from tracemesh.geometry.mesh.reference import SIMPLICES, Element, basis_at, lagrange, slopes_at
from tracemesh.geometry.mesh.user_mesh import UserMesh


def along_simplices(corners: Reals, vectors: Reals) -> Reals:
    """The part of vectors, of shape ``(simplices, n, d)``, within each one's line or plane."""
    axes = np.linalg.qr((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)).Q
    return vectors @ axes @ axes.transpose(0, 2, 1)


@dataclass(frozen=True)
class Patches:
    """Polynomials over simplices of ``width`` vertices.

    Attributes:
        offsets: Of shape ``(simplices, nodes, d)``.
    """

    width: int
    degree: int
    offsets: Reals

    @classmethod
    def of_facets(cls, mesh: UserMesh, cells: Indices, sides: Indices) -> "Patches":
        """Those of the facets that ``Grid.facet_nodes`` gives for these arguments."""
        d, degree = mesh.dim, mesh.cell.degree * mesh.splitting.facet_parts
        weights = barycentric(lagrange(SIMPLICES[d - 2], degree).points)
        vertices = (sides[:, None] + np.arange(1, d + 1)) % (d + 1)
        in_cell = mesh.splitting.reference_corners(cells)[np.arange(len(cells))[:, None], vertices]
        nodes = mesh.coordinates()[mesh.cell_nodes[cells // mesh.splitting.count]]
        basis = mesh.cell.node_weights((weights @ in_cell).reshape(-1, d))
        points = basis.reshape(len(cells), len(weights), nodes.shape[1]) @ (nodes - nodes[:, :1])
        return cls(d, degree, points - weights @ points[:, :d])

    @property
    def _element(self) -> Element:
        return lagrange(SIMPLICES[self.width - 2], self.degree)

    def part(self, kept: Mask | Indices) -> "Patches":
        """Some of the simplices."""
        return Patches(self.width, self.degree, self.offsets[kept])

    def heights(self, corners: Reals) -> Reals:
        """How far each lies off the line or the plane of its flat simplex, at most."""
        across = self.offsets - along_simplices(corners, self.offsets)
        return np.linalg.norm(across, axis=2).max(axis=1)

    def rise(self, weights: Reals, bulges: Reals) -> Reals:
        """The step to a patch whose offsets are ``bulges``, from a point with these weights."""
        return np.einsum("nk,nka->na", basis_at(self._element, weights[:, 1:]), bulges)

    def tangent_simplices(self, corners: Reals, joints: Indices) -> Reals:
        """For each joint of each simplex, the flat simplex that is tangent at the joint's middle.

        ``joints`` has the vertices of each. The axes are simplex, joint, vertex and coordinate.
        """
        vertices = basix.geometry(SIMPLICES[self.width - 2])
        slopes = slopes_at(self._element, vertices[joints].mean(axis=1))
        return corners[:, None] + np.einsum("jkb,vb,nka->njva", slopes, vertices, self.offsets)

    def on_edges(self, joints: Indices) -> "Patches":
        """The edges of triangles, for each simplex in the order of ``joints``."""
        along = barycentric(lagrange(SIMPLICES[0], self.degree).points)
        points = along @ basix.geometry(SIMPLICES[1])[joints]
        offsets = basis_at(self._element, points.reshape(-1, 2)) @ self.offsets
        return Patches(2, self.degree, offsets.reshape(-1, len(along), offsets.shape[2]))
