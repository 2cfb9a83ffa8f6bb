"""The user's mesh, as the layers above see it."""

from contextlib import AbstractContextManager

import dolfinx
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.grid import Grid
from tracemesh.geometry.mesh import validity
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.parallel import Exchange, global_min

#: The tree search takes in points that are this share of the domain's size outside a cell's box.
SEARCH_PADDING = 1e-3


class UserMesh:
    """A DOLFINx mesh with its simplex grid: reads and writes coordinates, and judges them.

    ``geometry.mesh.functions`` maps fields between the two, and ``geometry.mesh.tags`` tags.
    Making one is collective.

    Attributes:
        dolfinx: The mesh itself.
        nodes: Its geometry nodes.
        grid: The simplices that the solver works on.
        own_cells: The numbers of the mesh's cells that this rank owns.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        validity.check_supported(mesh)
        self.dolfinx, self.comm, self.dim = mesh, mesh.comm, mesh.topology.dim
        self.nodes = Nodes(mesh)
        topology, d = mesh.topology, self.dim
        self.own_cells = np.arange(topology.index_map(d).size_local, dtype=np.int32)
        cells = np.array(self.nodes.of_cells[: len(self.own_cells)], np.int32)
        topology.create_entities(d - 1)
        self.grid = Grid(
            comm=self.comm,
            cells=cells,
            node_map=self.nodes.index_map,
            facets=topology.connectivity(d, d - 1).array[: cells.size].reshape(cells.shape),
            facet_map=topology.index_map(d - 1),
            x=self.coordinates(),
        )
        self.check(self.coordinates())

    def coordinates(self) -> Reals:
        """A copy of the coordinates as they are now."""
        return self.nodes.coordinates()

    def place(self, x: Reals) -> None:
        """Move the mesh."""
        self.nodes.place(x)

    def placed(self, x: Reals) -> AbstractContextManager[None]:
        """Give the mesh these coordinates for a while."""
        return self.nodes.placed(x)

    def check(self, x: Reals) -> None:
        """Refuse coordinates that make no valid mesh. Collective."""
        validity.check_coordinates(self.grid, x)

    def search(self, x: Reals, points: Reals) -> Indices:
        """The grid's cell that holds each point, or -1, by DOLFINx's tree search. Collective."""
        grid = self.grid
        # Its tolerances are absolute, so it is given a mesh of unit size.
        origin, extent = global_min(self.comm, x, 0), grid.extent(x)
        scaled = np.zeros((len(points), 3))
        scaled[:, : self.dim] = (points - origin) / extent
        with self.placed((x - origin) / extent):
            found = dolfinx.geometry.determine_point_ownership(
                self.dolfinx, scaled, SEARCH_PADDING, self.own_cells
            )
        owners = np.asarray(found.src_owner)
        places = np.full(len(points), -1)
        hosted = np.asarray(found.dest_cells, np.int64) + grid.first_cell
        places[owners >= 0] = Exchange(self.comm, owners[owners >= 0]).reply(hosted)
        return places
