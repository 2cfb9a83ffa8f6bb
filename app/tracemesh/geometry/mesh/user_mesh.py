"""The user's mesh, as the layers above see it."""

import copy
import math
from contextlib import AbstractContextManager

import basix
import dolfinx
import numpy as np

from tracemesh.arrays import Array, Indices, Mask, Reals
from tracemesh.exchange import Exchange
from tracemesh.geometry.ghosts import ghost_sum, write_dofs
from tracemesh.geometry.grid import Grid
from tracemesh.geometry.mesh import validity, versions
from tracemesh.geometry.mesh.jacobians import CellMeasures, measure_cells
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.geometry.mesh.splitting import Splitting
from tracemesh.geometry.partners import Periodicity
from tracemesh.native import library
from tracemesh.native.volumes import signed_volumes
from tracemesh.parallel import global_min

#: The tree search takes in points that are this fraction of the domain's size outside a cell's box.
SEARCH_PADDING = 1e-3
#: A cell with no more margin than this is flat somewhere, and any move could turn it over there.
FLAT_CORNER = 1e-6
#: Derivatives are recovered in each region apart. More regions than this take turns, to save time.
MATERIALS = 16


class UserMesh:
    """A DOLFINx mesh with its simplex grid: reads and writes coordinates, and judges them.

    The grid's nodes are the mesh's vertices, and its cells are the mesh's cells, straightened and
    split. Here ``nodes`` are coordinates with a row for each geometry node, and ``x`` has one for
    each vertex. For geometry of degree 1 the two are the same.

    ``geometry.mesh.functions`` maps fields between mesh and grid, and ``geometry.mesh.tags`` tags.
    Making one is collective, and refuses inverted cells unless the mesh ``may_be_tangled``.

    Attributes:
        dolfinx: The mesh itself.
        nodes: Its geometry nodes.
        cell: Its reference cell.
        own_cells: The numbers of its cells that this rank owns.
        cell_nodes, corners: The geometry nodes of those cells, and their nodes on the grid.
        splitting: Their simplices.
        grid: What the solver works on.
        orientation: The sign of each owned cell's Jacobian determinant, where it is not inverted.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, *, may_be_tangled: bool = False) -> None:
        validity.check_supported(mesh)
        library.load(mesh.comm)
        self.dolfinx, self.comm, self.dim = mesh, mesh.comm, mesh.topology.dim
        self.nodes = Nodes(mesh)
        self.cell, nodes = self.nodes.cell, self.coordinates()
        validity.check_finite(self.comm, nodes[: self.nodes.owned])
        self.own_cells = np.arange(mesh.topology.index_map(self.dim).size_local, dtype=np.int32)
        self.cell_nodes = np.array(self.nodes.of_cells[: len(self.own_cells)], np.int32)
        self._vertices, vertex_map, self.corners = self._find_vertices()

        x, numbers = self.at_vertices(nodes), self.at_vertices(self.nodes.input_numbers)
        self.splitting = Splitting(self.cell, self.corners, x, numbers, self.comm)
        mesh.topology.create_entities(self.dim - 1)
        facet_map = mesh.topology.index_map(self.dim - 1)
        facet_count = facet_map.size_local + facet_map.num_ghosts
        self.grid = Grid(
            comm=self.comm,
            cells=self.splitting.simplices,
            node_map=vertex_map,
            facets=self.splitting.facet_numbers(self.cell_facets(), facet_count),
            facet_map=facet_map,
            facet_parts=self.splitting.facet_parts,
            x=x,
        )
        self.orientation = self.grid.orientation
        if may_be_tangled:
            volumes = signed_volumes(cells=self.grid.cells, x=x)
            self.grid.orientation = validity.consistent_orientation(self.grid, volumes)
            self.orientation = self.by_cell(self.grid.orientation)[:, 0]
            return
        if not self.cell.is_affine:
            self.orientation = np.sign(measure_cells(self.cell, nodes[self.cell_nodes]).volumes)
        self.check(nodes)

    def with_interfaces(self, regions: Indices, periodicity: Periodicity | None) -> "UserMesh":
        """The same mesh, on a grid that knows each simplex's region, and the periodicity."""
        turns = regions % MATERIALS
        kinds = np.unique(np.concatenate(self.comm.allgather(np.unique(turns))))
        materials = [turns == kind for kind in kinds] if len(kinds) > 1 else []
        mesh = copy.copy(self)
        mesh.grid = self.grid.with_interfaces(materials, periodicity)
        return mesh

    def _find_vertices(self) -> tuple[Indices | None, dolfinx.common.IndexMap, Indices]:
        """The nodes that are vertices, or None for all; their distribution; and each cell's."""
        node_map, count = self.nodes.index_map, len(self.cell.corners)
        if self.cell.degree == 1:
            return None, node_map, self.cell_nodes
        marks = np.zeros(node_map.size_local + node_map.num_ghosts)
        marks[self.nodes.of_cells[:, :count]] = 1
        chosen = np.flatnonzero(ghost_sum(node_map, marks)).astype(np.int32)
        vertex_map, vertices = versions.sub_index_map(node_map, chosen)
        places = np.zeros(len(marks), np.int32)
        places[vertices] = np.arange(len(vertices))
        return vertices, vertex_map, places.take(self.cell_nodes[:, :count])

    def cell_facets(self) -> Indices:
        """The numbers of each owned cell's facets."""
        links = self.dolfinx.topology.connectivity(self.dim, self.dim - 1).array
        width = len(basix.topology(self.cell.type)[-2])
        return links[: width * len(self.own_cells)].reshape(-1, width)

    def facet_nodes(self, simplices: Indices, sides: Indices) -> Indices:
        """The geometry nodes of the mesh's facet that each of these simplices' sides is part of."""
        closures = np.array(self.cell.element.entity_closure_dofs[-2])
        local = closures[self.splitting.sides()[simplices, sides]]
        return self.cell_nodes[simplices[:, None] // self.splitting.count, local]

    def coordinates(self) -> Reals:
        """A copy of the nodes' coordinates as they are now."""
        return self.nodes.coordinates()

    def vertex_coordinates(self) -> Reals:
        """The same of the vertices."""
        return self.at_vertices(self.coordinates())

    def place(self, nodes: Reals) -> None:
        """Move the mesh."""
        self.nodes.place(nodes)

    def placed(self, nodes: Reals) -> AbstractContextManager[None]:
        """Give the mesh these coordinates for a while."""
        return self.nodes.placed(nodes)

    def at_vertices(self, rows: Array) -> Array:
        """The vertices' rows of an array by geometry node."""
        return rows if self._vertices is None else rows.take(self._vertices, 0)

    def at_nodes(self, rows: Reals) -> Reals:
        """An array by vertex, interpolated to all geometry nodes. Collective."""
        if self._vertices is None:
            return rows
        if 0 in rows.shape[1:]:
            return np.empty((len(self.nodes.input_numbers), *rows.shape[1:]))
        weights = self.cell.corner_weights(self.cell.element.points)
        result = self.from_cells(np.einsum("nk,ck...->cn...", weights, rows[self.corners]))
        result[self._vertices] = rows
        return result

    def from_cells(self, values: Reals, cells: Indices | slice = slice(None)) -> Reals:
        """An array by geometry node, from values at the nodes of owned cells. Collective."""
        width = math.prod(values.shape[2:])
        vector = dolfinx.la.vector(self.nodes.index_map, width)
        entries = width * self.cell_nodes[cells][:, :, None] + np.arange(width)
        write_dofs(vector, entries, values.reshape(entries.shape))
        return vector.array.reshape(-1, *values.shape[2:]).copy()

    def mark(self, nodes: Indices) -> Mask:
        """A mask of the geometry nodes that any rank lists. Collective."""
        marks = np.zeros(len(self.nodes.input_numbers))
        marks[nodes] = 1
        return ghost_sum(self.nodes.index_map, marks) > 0

    def by_cell(self, rows: Array) -> Array:
        """An array by simplex, with the axes cell and simplex in place of the first."""
        return rows.reshape(-1, self.splitting.count, *rows.shape[1:])

    def by_simplex(self, rows: Array) -> Array:
        """An array by cell, repeated for each simplex."""
        return np.repeat(rows, self.splitting.count, axis=0)

    def measure(self, nodes: Reals) -> CellMeasures:
        """The owned cells' volumes, negative where one has turned over, and their margins."""
        if self.cell.is_affine:
            volumes = self.grid.volumes(nodes)
            return CellMeasures(volumes, np.where(volumes > 0, 1.0, -1.0))
        found = measure_cells(self.cell, nodes.take(self.cell_nodes, 0))
        volumes = found.volumes * self.orientation
        return CellMeasures(volumes, np.where(volumes > 0, found.margins, -1))

    def check(self, nodes: Reals) -> None:
        """Refuse coordinates that make no valid mesh. Collective."""
        validity.check_finite(self.comm, nodes[: self.nodes.owned])
        validity.check_cells(
            self.grid,
            self.at_vertices(nodes),
            orientation=self.by_simplex(self.orientation),
            inverted=self.measure(nodes).margins == -1,
            count=self.splitting.count,
        )

    def rigid_vertices(self) -> Mask:
        """Those of the valid cells that the grid cannot stand for, and that must stay. Collective.

        Such a cell has a corner of 180 degrees, or is so warped that one of its simplices is
        inside out.
        """
        if self.cell.is_affine:
            return np.zeros(self.grid.size, bool)
        turned = (self.by_cell(self.grid.orientation) != self.orientation[:, None]).any(axis=1)
        flat = self.measure(self.coordinates()).margins < FLAT_CORNER
        return self.grid.mark(self.corners[turned | flat].ravel())

    def search(self, x: Reals, points: Reals, padding: float = SEARCH_PADDING) -> Indices:
        """A simplex of the straightened cell that holds each point, or -1. Collective.

        This is DOLFINx's tree search, which costs far more than a walk.
        """
        grid = self.grid
        # Its tolerances are absolute, so it is given a mesh of unit size.
        origin, extent = global_min(self.comm, x, 0), grid.extent(x)
        scaled = np.zeros((len(points), 3))
        scaled[:, : self.dim] = (points - origin) / extent
        with self.placed(self.at_nodes((x - origin) / extent)):
            found = dolfinx.geometry.determine_point_ownership(
                self.dolfinx, scaled, padding, self.own_cells
            )
        owners = np.asarray(found.src_owner)
        places = np.full(len(points), -1)
        hosted = self.splitting.count * np.asarray(found.dest_cells, np.int64) + grid.first_cell
        places[owners >= 0] = Exchange(self.comm, owners[owners >= 0]).reply(hosted)
        return places
