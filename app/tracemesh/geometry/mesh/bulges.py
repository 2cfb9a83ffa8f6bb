"""Where the nodes between the vertices of curved cells go when the vertices move.

A straight cell stays straight. A curved edge keeps its curvature, so the layers on a curved
boundary keep bending with it. The nodes inside a face or a cell are blended from those on its
sides.
"""

import functools

import basix
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.mesh.reference import ReferenceCell, lagrange


@functools.cache
def _blend(kind: basix.CellType, degree: int, variant: int) -> Reals:
    """Takes the nodes on the sides of a face or a cell to its inner nodes.

    It is the extension with the least of the highest degrees, so it holds every polynomial of a
    lower degree. On quadrilaterals of degree 2 it is the blend of Gordon and Hall.
    """
    element = lagrange(kind, degree, variant)
    inner, d = element.entity_dofs[-1][0], element.points.shape[1]
    legendre = basix.PolynomialType.legendre
    points, weights = basix.make_quadrature(kind, 2 * degree)
    basis = element.tabulate(0, points)[0, :, :, 0]
    # The inner nodes are set so that the result is orthogonal to these polynomials.
    if len(basix.geometry(kind)) == d + 1:
        lower = len(basix.tabulate_polynomials(legendre, kind, degree - 1, points))
        highest = basix.tabulate_polynomials(legendre, kind, degree, points)[lower:]
    else:
        modes = basix.tabulate_polynomials(legendre, kind, degree, points)
        highest = modes.reshape(*[degree + 1] * d, -1)[(slice(2, None),) * d].reshape(
            len(inner), -1
        )
    moments = highest * weights @ basis
    return -np.linalg.pinv(moments[:, inner]) @ np.delete(moments, inner, axis=1)


def _turned(vectors: Reals, old: Reals, new: Reals) -> Reals:
    """Vectors across the unit vectors ``old``, under the least rotation that gives ``new``."""
    cosines = np.sum(old * new, axis=-1, keepdims=True)
    along = np.sum(vectors * new, axis=-1, keepdims=True)
    return vectors - along / np.maximum(1 + cosines, 1e-12) * (old + new)


class Bulges:
    """How the nodes of each cell lay at first, relative to its corners.

    Args:
        cell: The kind of cell.
        first: The input coordinates, of shape ``(cells, nodes, d)``.
    """

    def __init__(self, cell: ReferenceCell, first: Reals) -> None:
        element, topology = cell.element, basix.topology(cell.type)
        self._weights = cell.corner_weights(element.points)
        self._ends = np.array(topology[1])
        self._edge_nodes = np.array(element.entity_dofs[1])
        offsets = first - self._weights @ first[:, : len(cell.corners)]

        self._lengths, self._tangents = self._edges(first)
        on_edges = offsets[:, self._edge_nodes]
        self._along = np.sum(on_edges * self._tangents, axis=3, keepdims=True)
        self._across = on_edges - self._along * self._tangents

        #: For each face, then the cell: its inner nodes, its other nodes, its edges, the blend,
        #: and what the blend left over on the input mesh.
        self._interiors: list[tuple[Indices, Indices, Indices, Reals, Reals]] = []
        for dim in range(2, len(topology)):
            for index, kind in enumerate(basix.cell.subentity_types(cell.type)[dim]):
                if inner := element.entity_dofs[dim][index]:
                    sides = np.array(element.entity_closure_dofs[dim][index][: -len(inner)])
                    edges = np.flatnonzero(np.isin(self._ends, topology[dim][index]).all(axis=1))
                    sides = self._in_own_order(cell, topology[dim][index], kind, sides)
                    blend = _blend(kind, cell.degree, cell.variant)
                    rest = offsets[:, inner] - blend @ offsets[:, sides]
                    self._interiors.append((np.array(inner), sides, edges, blend, rest))

    @staticmethod
    def _in_own_order(
        cell: ReferenceCell, corners: list[int], kind: basix.CellType, nodes: Indices
    ) -> Indices:
        """The nodes on the sides of a face, in the order that the face's own element has."""
        face = ReferenceCell(kind, cell.degree, cell.variant)
        wanted = face.corner_weights(face.element.points[: len(nodes)]) @ cell.corners[corners]
        return nodes[abs(wanted[:, None] - cell.element.points[nodes]).sum(axis=2).argmin(axis=1)]

    def _edges(self, corners: Reals) -> tuple[Reals, Reals]:
        """Lengths and unit tangents, with the axes cell, edge, node and coordinate."""
        edges = (corners[:, self._ends[:, 1]] - corners[:, self._ends[:, 0]])[:, :, None]
        lengths = np.linalg.norm(edges, axis=3, keepdims=True)
        return lengths, edges / np.maximum(lengths, 1e-300)

    def nodes(self, corners: Reals) -> Reals:
        """The nodes of each cell, for new corners of shape ``(cells, corners, d)``."""
        lengths, tangents = self._edges(corners)
        growth = lengths / self._lengths
        offsets = np.zeros((len(corners), len(self._weights), corners.shape[2]))
        # At a given curvature, an arc's height goes with the square of its length.
        across = growth**2 * _turned(self._across, self._tangents, tangents)
        offsets[:, self._edge_nodes] = growth * self._along * tangents + across
        for inner, sides, edges, blend, rest in self._interiors:
            shrinking = np.minimum(growth[:, edges].min(axis=1), 1)
            offsets[:, inner] = blend @ offsets[:, sides] + shrinking * rest
        return self._weights @ corners + offsets
