"""The geometry nodes of a DOLFINx mesh."""

from collections.abc import Iterator
from contextlib import contextmanager

import dolfinx
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.mesh.reference import ReferenceCell


class Nodes:
    """Reads and writes a mesh's coordinates. It is cheap to make, and nothing is collective.

    Attributes:
        dim: The number of coordinates.
        cell: The reference cell, with the element that maps it.
        of_cells: The nodes of each cell on this rank, ghost cells included.
        index_map: Their distribution over the ranks.
        owned: How many this rank owns. They come first.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self._geometry = geometry = mesh.geometry
        self.dim: int = geometry.dim
        coordinate_element = geometry.cmaps[0]
        self.cell = ReferenceCell(
            mesh.basix_cell(), coordinate_element.degree, coordinate_element.variant
        )
        self.of_cells: Indices = geometry.dofmaps[0]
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
        return self._geometry.x[:, : self.dim].copy()

    def place(self, x: Reals) -> None:
        """Give the mesh these coordinates."""
        self._geometry.x[:, : self.dim] = x

    @contextmanager
    def placed(self, x: Reals) -> Iterator[None]:
        """Give the mesh these coordinates for a while."""
        kept = self.coordinates()
        self.place(x)
        try:
            yield
        finally:
            self.place(kept)
