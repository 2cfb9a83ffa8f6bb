"""Places the nodes between the vertices of curved cells, so that boundaries keep their shape."""

import basix
import dolfinx
import numpy as np

from tracemesh.arrays import Indices, Mask, Reals
from tracemesh.exchange import Exchange
from tracemesh.geometry.boundary.features import ROUNDED_FLAT
from tracemesh.geometry.boundary.freedom import Stratum
from tracemesh.geometry.boundary.layers import BoundaryLayers
from tracemesh.geometry.boundary.shapes import ExactGeometry
from tracemesh.geometry.boundary.surface import PatchSurface
from tracemesh.geometry.mesh.bulges import Bulges
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.geometry.partners import Partners

#: A node on a curved boundary takes along the nodes within this fraction of its facet's size. That
#: covers the thin layers, and leaves the edges of ordinary cells straight.
REACH = 0.2
#: Newton steps onto the exact geometry, from a point of the input mesh's curved facets.
SHAPE_STEPS = 3


def _ridge_edges(
    mesh: UserMesh, ridges: Stratum, cells: Indices
) -> tuple[Indices, Indices, Indices]:
    """The nodes on those edges of ``cells`` that are ridges, with their pieces and shapes."""
    grid, entities = mesh.grid, ridges.entities
    ends = np.array(basix.topology(mesh.cell.type)[1])
    edges = np.sort(grid.node_ids[mesh.corners[cells][:, ends]].reshape(-1, 2))
    on_edges = np.array(mesh.cell.element.entity_dofs[1])
    nodes = mesh.cell_nodes[cells][:, on_edges].reshape(-1, on_edges.shape[1])
    # Ridges and edges meet on the rank that owns their lower vertex.
    known = np.column_stack([np.sort(entities.ids), ridges.pieces.piece, entities.named])
    known = grid.to_node_owners(known[:, 0]).send(known)
    exchange = grid.to_node_owners(edges[:, 0])
    keys = np.concatenate([known[:, :2], exchange.send(edges)])
    places = np.unique(keys, axis=0, return_inverse=True)[1]
    table = np.full((len(keys), 2), -1)
    table[places[: len(known)]] = known[:, 2:]
    pieces, named = exchange.reply(table[places[len(known) :]]).T
    return nodes[pieces >= 0], pieces[pieces >= 0], named[pieces >= 0]


class Curving:
    """From the vertices to all geometry nodes, for geometry of degree 2 or more. Collective.

    Each cell keeps its bulges. The nodes on boundaries and interfaces are then put on the input
    mesh's own curved facets, or on the exact geometry, and take the thin layers beside them along.

    Args:
        mesh: At its input coordinates.
        strata: The facets that keep their shape, and in 3D their ridges.
        cells, sides: Each of those facets' cell on the grid, and its side of that.
        free: A mask of the vertices that may move.
        shapes: The exact geometry.
        periodic: The partners among the geometry nodes.

    Attributes:
        levels: For each owned node that slides, 1 on a facet and 2 on a ridge. Else 0.
        sliding: The owned nodes, other than vertices, that slide on a facet or a ridge.
        on_curved: Those among them whose facet or ridge is curved.
    """

    def __init__(
        self,
        mesh: UserMesh,
        strata: list[Stratum],
        *,
        cells: Indices,
        sides: Indices,
        free: Mask,
        shapes: ExactGeometry,
        periodic: Partners | None,
    ) -> None:
        self._mesh, self._shapes, self._periodic = mesh, shapes, periodic
        self._first, owned = mesh.coordinates(), mesh.nodes.owned
        self._vertices = mesh.at_vertices(np.arange(len(self._first)))
        self._bulges = Bulges(mesh.cell, self._first[mesh.cell_nodes])
        # A node may move if a vertex of its edge, its face or its cell may.
        self._movable = mesh.at_nodes(free.astype(float)) > 1e-9
        self._movable[self._vertices] = False

        # For each owned node: 1 on a facet and 2 on a ridge, its piece and shape, its facet's size.
        self.levels, self._pieces, self._named = np.zeros((3, owned), np.int64)
        self._lengths = np.zeros(owned)
        self._surfaces: list[PatchSurface] = []
        if strata:
            self._assign(strata, cells, sides)
        self.levels[~self._movable[:owned]] = 0
        self.sliding = np.flatnonzero(self.levels)
        self.on_curved = np.flatnonzero(self._on_curved_piece(strata))
        reach = REACH * self._lengths[self.on_curved]
        self._layers = BoundaryLayers(mesh.comm, self._first[:owned], self.on_curved, reach)

    def _assign(self, strata: list[Stratum], cells: Indices, sides: Indices) -> None:
        mesh, facets = self._mesh, strata[0].entities
        own_cells = cells // mesh.splitting.count
        nodes = mesh.facet_nodes(cells, sides)
        found = [(nodes, strata[0].pieces.piece, facets.named)]
        if strata[1:]:
            found.append(_ridge_edges(mesh, strata[1], np.unique(own_cells)))
        extent = mesh.grid.extent(mesh.vertex_coordinates())
        for level, (stratum, (rows, pieces, named)) in enumerate(
            zip(strata, found, strict=True), 1
        ):
            exchange, arrived = self._to_owners(rows.ravel())
            self.levels[arrived] = level
            self._pieces[arrived] = exchange.send(np.repeat(pieces, rows.shape[1]))
            self._named[arrived] = exchange.send(np.repeat(named, rows.shape[1]))
            if level == 1:
                sizes = np.linalg.norm(np.ptp(self._first[rows], axis=1), axis=1)
                np.maximum.at(
                    self._lengths, arrived, exchange.send(np.repeat(sizes, rows.shape[1]))
                )
            self._surfaces.append(
                PatchSurface(mesh.grid, stratum.entities, stratum.pieces.piece, extent)
            )

    def _to_owners(self, nodes: Indices) -> tuple[Exchange, Indices]:
        """An exchange with the owners of geometry nodes, and the nodes that came here."""
        index_map, comm = self._mesh.nodes.index_map, self._mesh.comm
        exchange = Exchange(
            comm, np.append(np.full(index_map.size_local, comm.rank), index_map.owners)[nodes]
        )
        ids = index_map.local_to_global(nodes.astype(np.int32))
        return exchange, exchange.send(ids) - index_map.local_range[0]

    def _on_curved_piece(self, strata: list[Stratum]) -> Mask:
        found = (self._named > 0) & (self.levels > 0)
        for level, stratum in enumerate(strata, 1):
            own = np.unique(stratum.pieces.piece[stratum.entities.bulging(ROUNDED_FLAT)])
            curved = np.concatenate(self._mesh.comm.allgather(own))
            found |= (self.levels == level) & np.isin(self._pieces, curved)
        return found

    def project(self, points: Reals, nodes: Indices) -> Reals:
        """Where these owned nodes belong on their pieces."""
        places = points[nodes]
        for level, surface in enumerate(self._surfaces, 1):
            rows = self.levels[nodes] == level
            places[rows] = surface.project(places[rows], self._pieces[nodes[rows]])
        for _ in range(SHAPE_STEPS if self._shapes.tags else 0):
            places += self._shapes.offsets(places, self._named[nodes], self._lengths[nodes])
        return places

    def nodes(self, x: Reals) -> Reals:
        """All geometry nodes, for these vertices."""
        mesh, owned = self._mesh, self._mesh.nodes.owned
        vector = dolfinx.la.vector(mesh.nodes.index_map, mesh.dim)
        nodes = vector.array.reshape(self._first.shape)
        nodes[:] = mesh.from_cells(self._bulges.nodes(x[mesh.corners]))
        points = nodes[:owned]
        gaps = self.project(points, self.on_curved) - points[self.on_curved]
        points += self._layers.spread(gaps)
        points[self.sliding] = self.project(points, self.sliding)
        nodes[~self._movable] = self._first[~self._movable]
        nodes[self._vertices] = x
        if self._periodic:
            self._periodic.align(points)
        vector.scatter_forward()
        return nodes.copy()
