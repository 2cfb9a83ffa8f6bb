"""Which way each vertex may move, so that boundaries and interfaces keep their shape."""

from collections.abc import Sequence

import numpy as np

from tracemesh.geometry import tags
from tracemesh.geometry.features import Sheet, mix, split
from tracemesh.geometry.grid import Grid
from tracemesh.geometry.surface import Surface
from tracemesh.parallel import Array, anywhere, greatest, total


def _area_normals(corners: Array) -> Array:
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        return edges[:, 0, ::-1] * [1, -1]
    return np.cross(edges[:, 0], edges[:, 1])


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


class Boundary:
    """The constraints on a mesh's vertices, found from its first coordinates.

    Attributes:
        nodes: The constrained nodes, ghosts included.
        projectors: For each, the projector onto the directions in which it may move.
        bending: For each owned node on a curved piece, a tensor of size up to 1 that is large
            in the directions in which sliding cuts corners. Elsewhere 0.
        inward: With curves, for each node near the boundary, a step of part of a cell inward.
        regions: Each cell's region, numbered from 0.
    """

    def __init__(
        self,
        grid: Grid,
        rule: tags.BoundaryRule = "slide",
        cell_tags: tags.MeshTags | None = None,
        facet_tags: tags.MeshTags | None = None,
        pinned: tags.Pin | Sequence[tags.Pin] | None = None,
        feature_angle: float = 30.0,
    ) -> None:
        self._grid, d = grid, grid.dim
        self.home = x = grid.coordinates()
        self.regions = tags.numbered(grid, cell_tags, d, "cell_tags")[: len(grid.cells)]
        self._region_count = grid.comm.allreduce(self.regions.max(initial=0), max) + 1
        facets, labels = self._facets(tags.numbered(grid, facet_tags, d - 1, "facet_tags"))
        sheet = Sheet(grid.node_ids[facets], x[facets], labels)
        fixed = tags.fixed_nodes(grid, rule, facet_tags)
        fixed |= tags.pinned_nodes(grid, pinned, facet_tags)

        owned = grid.owned
        projectors = np.zeros((owned, d, d))
        bending = np.zeros((owned, d, d))
        level = np.zeros(owned, int)  # how many constraints a node has
        self._piece = np.zeros(owned, np.int64)
        curved = np.zeros(owned, bool)
        sheets = []
        for constraints in range(1, d):
            pieces = split(grid, sheet, np.radians(feature_angle))
            nodes, piece, directions, turns, pointed = self._directions(
                sheet, pieces.piece, feature_angle
            )
            bending[nodes] = turns
            along = directions[:, :, None] * directions[:, None, :]
            projectors[nodes] = np.eye(d) - along if constraints == 1 else along
            level[nodes], self._piece[nodes], curved[nodes] = constraints, piece, False
            level[nodes[pointed]] = d
            curved[self._own(pieces.bent)] = True
            sheets.append((sheet, pieces.piece))
            sheet = pieces.rim
        level[self._own(sheet.ids.ravel())] = d
        level[fixed[:owned]] = d
        projectors[level == d] = 0

        # A node that is flat now may slide onto a bend, so whole pieces count as curved.
        on_curves = np.zeros(owned, bool)
        self._surfaces = []
        self._curves = facets[:0], np.empty(0, int), 0  # facets, their pieces, how many of those
        for constraints, (sheet, piece) in enumerate(sheets, 1):
            sliding = level == constraints
            bent = np.concatenate(grid.comm.allgather(np.unique(self._piece[sliding & curved])))
            if len(bent := np.unique(bent)):
                nodes = np.flatnonzero(sliding & np.isin(self._piece, bent))
                kept = np.isin(piece, bent)
                surface = Surface(grid, sheet.corners[kept], piece[kept], grid.extent(x))
                self._surfaces.append((nodes, surface))
                on_curves[nodes] = True
                if constraints == 1:
                    self._curves = facets[kept], np.searchsorted(bent, piece[kept]), len(bent)
        self.has_curves = anywhere(grid.comm, on_curves)
        self.bending, volumes = np.empty((0, d, d)), grid.volumes(x)
        if self.has_curves:
            bending /= max(greatest(grid.comm, bending[on_curves]), 1e-300)
            bending = projectors @ (bending + 1e-4 * np.eye(d)) @ projectors
            self.bending = bending * on_curves[:, None, None]
            centres = grid.patch_mean(grid.cell_mean(x), volumes)
            spread = grid.smooth(
                np.column_stack([centres - x, np.ones(len(x))]) * grid.outer[:, None], 3
            )
            self.inward = spread[:, :d] / np.maximum(spread[:, d:], 1e-300)
        self.nodes = np.flatnonzero(grid.fill_ghosts(level))
        self.projectors = grid.fill_ghosts(projectors)[self.nodes]
        self._straight = np.flatnonzero((level > 0) & ~on_curves)
        self._straight_projectors = projectors[self._straight]
        self._sizes = self._measure(x, volumes)

    def _facets(self, marks: Array) -> tuple[Array, Array]:
        """The nodes and labels of the facets on the boundary, between regions, or with a tag."""
        grid, own = self._grid, self.regions[:, None]
        outer, marks = grid.neighbours < 0, marks[grid.facets]
        behind = grid.across(self.regions).astype(np.int64) if self._region_count > 1 else own
        inner = ((behind != own) | (marks > 0)) & (grid.neighbours > grid.cell_ids[:, None])
        cells, sides = np.nonzero(outer | inner)
        nodes = grid.facet_nodes(cells, sides)
        behind = np.where(outer, -1, behind)[cells, sides]
        labels = mix(mix(marks[cells, sides])) + mix(self.regions[cells]) + mix(behind + 1)
        return nodes, labels

    def _own(self, node_ids: Array) -> Array:
        """Send global node numbers to their owners, who get them as local ones."""
        grid = self._grid
        return grid.to_node_owners(node_ids).send(node_ids) - grid.node_map.local_range[0]

    def _directions(self, sheet: Sheet, piece: Array, feature_angle: float) -> tuple[Array, ...]:
        """A sheet's owned nodes; of each, its piece, direction, bending, and if it is a tip."""
        grid, width = self._grid, sheet.ids.shape[1]
        facets = width == grid.dim
        vectors = _area_normals(sheet.corners) if facets else np.diff(sheet.corners, axis=1)[:, 0]
        post = grid.to_node_owners(sheet.ids.ravel())
        ids, vectors, piece = (
            post.send(a)
            for a in (sheet.ids.ravel(), np.repeat(vectors, width, 0), np.repeat(piece, width))
        )
        ids, first, node = np.unique(ids, return_index=True, return_inverse=True)
        aligned = np.sum(vectors * vectors[first][node], axis=1) >= 0
        directions = np.zeros((len(ids), grid.dim))
        vectors = np.where(aligned[:, None], vectors, -vectors)
        np.add.at(directions, node, vectors)
        directions = _unit(directions)
        turns, bending = _unit(vectors) - directions[node], np.zeros((len(ids), grid.dim, grid.dim))
        np.add.at(bending, node, turns[:, :, None] * turns[:, None, :])
        if not facets:  # a ridge's tangent turns sideways, but it is sliding along it that cuts
            bending = np.einsum("naa,bc->nbc", bending, np.eye(grid.dim))
        # The tip of a cone has no sharp edge, and neither has a point where two pieces touch.
        tilt = abs(np.sum(_unit(vectors) * directions[node], axis=1))
        odd = (tilt < np.cos(np.radians(feature_angle)) - 1e-9) | (piece != piece[first][node])
        tips = np.bincount(node, odd, len(ids)) > 0
        return ids - grid.node_map.local_range[0], piece[first], directions, bending, tips

    def project(self, vectors: Array) -> Array:
        """Drop, in place, what the constraints forbid of vectors at the owned or at all nodes."""
        count = np.searchsorted(self.nodes, len(vectors))
        nodes = self.nodes[:count]
        vectors[nodes] = np.einsum("nab,nb->na", self.projectors[:count], vectors[nodes])
        return vectors

    def snap(self, points: Array) -> Array:
        """Put the owned nodes back on the original surfaces, in place. Collective."""
        home = self.home[self._straight]
        shifts = np.einsum("nab,nb->na", self._straight_projectors, points[self._straight] - home)
        points[self._straight] = home + shifts
        for nodes, surface in self._surfaces:
            points[nodes] = surface.project(points[nodes], self._piece[nodes])
        return points

    def _measure(self, x: Array, volumes: Array) -> Array:
        facets, pieces, count = self._curves
        areas = np.bincount(pieces, np.linalg.norm(_area_normals(x[facets]), axis=1), count)
        regions = np.bincount(self.regions, volumes, self._region_count)
        return total(self._grid.comm, np.concatenate([regions, areas]))

    def drift(self, x: Array, volumes: Array) -> float:
        """The greatest relative change in a region's volume or a curved piece's area. Collective.

        The volumes alone would let a small hole in a large region lose its shape.
        """
        change = abs(self._measure(x, volumes) - self._sizes)
        return float(np.max(change / np.where(self._sizes > 0, self._sizes, 1)))
