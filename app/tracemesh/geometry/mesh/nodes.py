"""The geometry nodes of a DOLFINx mesh."""

from collections.abc import Iterator
from contextlib import contextmanager

import dolfinx
import numpy as np
import ufl

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.mesh import versions
from tracemesh.geometry.mesh.reference import ReferenceCell


class Nodes:
    """Reads and writes a mesh's coordinates. It is cheap to make, and nothing is collective.

    Attributes:
        dim: The number of coordinates that count. DOLFINx may hold spare ones, which are 0.
        ufl_dim: The number of components that the mesh's vectors have in UFL.
        cell: The reference cell, with the element that maps it.
        of_cells: The nodes of each cell on this rank, ghosts included, in that element's order.
        index_map: Their distribution over the ranks.
        owned: How many this rank owns. They come first.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, dim: int | None = None) -> None:
        """``dim`` is the cells' own, unless they are the facets or edges of another mesh."""
        self._geometry = geometry = mesh.geometry
        self.dim: int = dim or mesh.topology.dim
        self.ufl_dim: int = ufl.SpatialCoordinate(mesh).ufl_shape[0]
        coordinate_element = versions.coordinate_element(mesh)
        self.cell = ReferenceCell(
            mesh.basix_cell(), coordinate_element.degree, coordinate_element.variant
        )
        self.of_cells: Indices = versions.cell_nodes(mesh)
        # Basix lets an element have an order of its own, such as a tensor product's.
        if mesh.topology.dim:
            places = np.arange(coordinate_element.dim, dtype=float)[:, None]
            order = coordinate_element.push_forward(self.cell.element.points, places)
            if abs(order - places).max() > 0.5:
                self.of_cells = self.of_cells.take(np.rint(order[:, 0]).astype(int), 1)
        self.index_map = geometry.index_map()
        self.owned: int = self.index_map.size_local

    @property
    def input_numbers(self) -> Indices:
        """Each node's place in the array that the mesh was made from."""
        return np.asarray(self._geometry.input_global_indices)

    def points(self) -> Reals:
        """A copy of the coordinates, with three columns as DOLFINx and files have them."""
        return self._geometry.x.copy()

    def coordinates(self) -> Reals:
        """A copy of the coordinates, of shape ``(nodes, dim)``."""
        return self._geometry.x.take(range(self.dim), 1)  # several times faster than a slice's copy

    def place(self, x: Reals) -> None:
        """Give the mesh these coordinates."""
        for axis in range(self.dim):  # NumPy copies long columns faster than short rows
            self._geometry.x[:, axis] = x[:, axis]

    @contextmanager
    def placed(self, x: Reals) -> Iterator[None]:
        """Give the mesh these coordinates for a while."""
        kept = self.coordinates()
        self.place(x)
        try:
            yield
        finally:
            self.place(kept)
