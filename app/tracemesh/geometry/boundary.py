"""Which way each vertex may move, so that boundaries and interfaces keep their shape."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tracemesh.geometry import tags
from tracemesh.geometry.features import (
    ROUNDED_FLAT,
    Pieces,
    Sheet,
    mix,
    sheet_nodes,
    split,
    split_facets,
    unit,
)
from tracemesh.geometry.grid import Grid
from tracemesh.geometry.seams import coincident_nodes
from tracemesh.geometry.shapes import TrueShapes
from tracemesh.geometry.walls import Curves, FacetsAtNodes, Walls
from tracemesh.parallel import Array, greatest, total

#: Sliding the straight way on a curved piece counts this much, against 1 for the way it bends.
STRAIGHT_WAY = 1e-4


def _projectors(directions: Array, *, normal: bool) -> Array:
    """Onto the planes with these normals, or else onto the lines with these tangents."""
    directions = unit(directions)
    along = directions[:, :, None] * directions[:, None, :]
    return np.eye(directions.shape[1]) - along if normal else along


class Boundary:
    """The constraints on a mesh's vertices, found from its first coordinates.

    What acts on shifts of ξ (``projectors``, ``bending``, ``inward``) is unstretched, as ξ is.

    Attributes:
        home: The first coordinates.
        nodes: The constrained nodes, ghosts included.
        projectors: For each, the projector onto the directions in which it may move.
        regions: Each cell's region, numbered from 0.
        curved: A mask of the owned nodes at which a side bends smoothly, fixed ones included.
        walls: The curved pieces on which vertices slide, or None. Only with them are there:
        bending: For each owned node on a curved piece, a tensor of size up to 1 that is large
            in the directions in which sliding cuts corners. Elsewhere 0.
        guarded_bending: The same on the pieces whose error must not grow, and of size 1 however
            gently they bend: a wall's error is judged against its own.
        inward: For each node near the boundary, a step of part of a cell inward.
    """

    def __init__(
        self,
        grid: Grid,
        rule: tags.BoundaryRule = "slide",
        cell_tags: tags.MeshTags | None = None,
        facet_tags: tags.MeshTags | None = None,
        pinned: tags.Pin | Sequence[tags.Pin] | None = None,
        feature_angle: float = 30.0,
        surfaces: Mapping[int, Any] | None = None,
        unstretching: Array | None = None,
        format_1: bool = False,
    ) -> None:
        """With ``format_1``, nodes also slide at seams, uneven bends and the ends of flat sides."""
        self._grid, d, owned = grid, grid.dim, grid.owned
        self.home = x = grid.coordinates()
        self.unstretching = np.eye(d) if unstretching is None else unstretching
        stretching = np.linalg.inv(self.unstretching)
        self.regions = tags.numbered(grid, cell_tags, d, "cell_tags")[: len(grid.cells)]
        self._region_count = grid.comm.allreduce(self.regions.max(initial=0), max) + 1
        marks = tags.numbered(grid, facet_tags, d - 1, "facet_tags")
        shapes = TrueShapes(grid, surfaces, facet_tags)
        facets = sheet = self._facets(marks, tags.numbers_of(grid, facet_tags, shapes.tags))
        fixed = tags.fixed_nodes(grid, rule, facet_tags)
        fixed |= tags.pinned_nodes(grid, pinned, facet_tags)
        if not format_1:
            fixed[:owned] |= coincident_nodes(grid, x)

        physical, unstretched, bending = np.zeros((3, owned, d, d))
        level = np.zeros(owned, int)  # how many constraints a node has
        node_pieces = np.zeros(owned, np.int64)
        sheets, angle = [], np.radians(feature_angle)
        for constraints in range(1, d):  # facets, and then in 3D the ridges between their pieces
            normal = constraints == 1
            pieces = (split_facets if normal and not format_1 else split)(grid, sheet, angle)
            found = sheet_nodes(grid, sheet, pieces.piece, angle)
            nodes, mapping = found.nodes, stretching if normal else self.unstretching
            physical[nodes] = _projectors(found.directions, normal=normal)
            unstretched[nodes] = _projectors(found.directions @ mapping, normal=normal)
            pointed = found.pointed if format_1 else found.pointed | found.uneven
            level[nodes] = np.where(pointed, d, constraints)
            node_pieces[nodes], bending[nodes] = found.pieces, found.bending
            at_end = grid.mask_owned(pieces.rim.ids.ravel())
            at_end[nodes[found.pointed | found.uneven]] = True
            if normal:
                self.curved = ~at_end & (np.einsum("naa->n", bending) > ROUNDED_FLAT**2)
            sheets.append((sheet, pieces, at_end))
            sheet = pieces.rim
        level[grid.mask_owned(sheet.ids.ravel()) | fixed[:owned]] = d
        physical[level == d] = unstretched[level == d] = 0
        self.nodes = np.flatnonzero(grid.fill_ghosts(level))
        self.projectors = grid.fill_ghosts(unstretched)[self.nodes]

        found_curves = (
            self._curves(*each, level == constraints, node_pieces)
            for constraints, each in enumerate(sheets, 1)
        )
        curves = [each for each in found_curves if each.count]
        self.walls, on_curves = None, np.zeros(owned, bool)
        if curves:
            at_nodes = FacetsAtNodes(grid, facets)
            shapes.check(x, level < d, at_nodes.lengths)
            self.walls = Walls(grid, x, curves, shapes, at_nodes)
            on_curves[self.walls.nodes] = True
            self._weigh_bends(stretching @ bending @ stretching, unstretched, on_curves)
            self.inward = self._inward() @ self.unstretching
        self._straight = np.flatnonzero((level > 0) & ~on_curves)
        self._straight_projectors = physical[self._straight]
        # Vertices that begin off their true shape are put on it, which is no drift.
        on_shapes = grid.fill_ghosts(self.snap(x[:owned].copy())) if shapes.tags else x
        self._sizes = self._measure(on_shapes, grid.volumes(on_shapes))

    def _facets(self, marks: Array, named_marks: Array) -> Sheet:
        """The facets on the boundary, between regions, or with a tag."""
        grid, own = self._grid, self.regions[:, None]
        outer, marks = grid.neighbours < 0, marks[grid.facets]
        behind = grid.across(self.regions).astype(np.int64) if self._region_count > 1 else own
        inner = ((behind != own) | (marks > 0)) & (grid.neighbours > grid.cell_ids[:, None])
        cells, sides = np.nonzero(outer | inner)
        nodes, marks = grid.facet_nodes(cells, sides), marks[cells, sides]
        behind = np.where(outer, -1, behind)[cells, sides]
        labels = mix(mix(marks)) + mix(self.regions[cells]) + mix(behind + 1)
        named = (marks[:, None] == named_marks) @ np.arange(1, len(named_marks) + 1)
        return Sheet(grid.node_ids[nodes], self.home[nodes], labels, named)

    def _curves(
        self, sheet: Sheet, pieces: Pieces, at_end: Array, sliding: Array, node_pieces: Array
    ) -> Curves:
        """The pieces of a sheet on which some node would slide round a bend."""
        grid = self._grid
        # A node that is flat now may slide onto a bend, so whole pieces count as curved.
        curved = grid.mask_owned(pieces.bent) | grid.mask_owned(sheet.ids[sheet.named > 0].ravel())
        bent = grid.comm.allgather(np.unique(node_pieces[sliding & curved]))
        bent = np.unique(np.concatenate(bent))
        nodes = np.flatnonzero(sliding & np.isin(node_pieces, bent))
        kept = np.isin(pieces.piece, bent)
        return Curves(
            sheet=sheet.part(kept),
            pieces=np.searchsorted(bent, pieces.piece[kept]),
            at_end=grid.read_owned(at_end, sheet.ids[kept]),
            nodes=nodes,
            node_pieces=np.searchsorted(bent, node_pieces[nodes]),
            count=len(bent),
        )

    def _weigh_bends(self, bending: Array, projectors: Array, on_curves: Array) -> None:
        assert self.walls is not None
        bending = projectors @ bending @ projectors
        sizes = np.einsum("naa->n", bending)[:, None, None]
        sharpest = max(greatest(self._grid.comm, sizes[on_curves]), 1e-300)
        self.bending = (bending / sharpest + STRAIGHT_WAY * projectors) * on_curves[:, None, None]
        own = bending / (sizes + 1e-8 * sharpest) + STRAIGHT_WAY * projectors
        self.guarded_bending = own * self.walls.guarded[:, None, None]

    def _inward(self) -> Array:
        grid, x = self._grid, self.home
        centres = grid.patch_mean(grid.cell_mean(x), grid.volumes(x))
        steps = np.column_stack([centres - x, np.ones(len(x))]) * grid.outer[:, None]
        spread = grid.smooth(steps, 3)
        return spread[:, :-1] / np.maximum(spread[:, -1:], 1e-300)

    def project(self, vectors: Array) -> Array:
        """Drop, in place, what the constraints forbid of shifts at the owned or at all nodes."""
        count = np.searchsorted(self.nodes, len(vectors))
        nodes = self.nodes[:count]
        vectors[nodes] = np.einsum("nab,nb->na", self.projectors[:count], vectors[nodes])
        return vectors

    def _straight_places(self, points: Array) -> Array:
        home = self.home[self._straight]
        shifts = np.einsum("nab,nb->na", self._straight_projectors, points[self._straight] - home)
        return home + shifts

    def snap(self, points: Array) -> Array:
        """Put the owned nodes back on their surfaces, in place. Collective."""
        if self.walls:
            self.walls.snap(points)
        points[self._straight] = self._straight_places(points)
        return points

    def strays(self, x: Array) -> Array:
        """A mask of the owned nodes that have left their surfaces. Collective."""
        gaps = np.zeros(self._grid.owned)
        gaps[self._straight] = abs(self._straight_places(x) - x[self._straight]).max(axis=1)
        if self.walls:
            offsets = self.walls.places(x) - x[self.walls.nodes]
            gaps[self.walls.nodes] = np.linalg.norm(offsets, axis=1) - self.walls.tolerance
        return ~(gaps <= 1e-8 * self._grid.extent(x))

    def _measure(self, x: Array, volumes: Array) -> Array:
        regions = total(self._grid.comm, np.bincount(self.regions, volumes, self._region_count))
        return np.concatenate([regions, self.walls.areas(x)]) if self.walls else regions

    def drift(self, x: Array, volumes: Array) -> float:
        """The greatest relative change in a region's volume or a curved piece's area. Collective.

        The volumes alone would let a small hole in a large region lose its shape.
        """
        change = abs(self._measure(x, volumes) - self._sizes)
        return float(np.max(change / np.where(self._sizes > 0, self._sizes, 1)))
