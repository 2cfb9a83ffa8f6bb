"""Curved boundaries and interfaces: where their vertices may lie, and the effect of sliding."""

import copy
from dataclasses import dataclass

import numpy as np

from tracemesh.arrays import Array, Indices, Mask, Reals
from tracemesh.geometry.boundary import surface
from tracemesh.geometry.boundary.features import ROUNDED_FLAT, Entities, area_normals, unit
from tracemesh.geometry.boundary.layers import BoundaryLayers
from tracemesh.geometry.boundary.shapes import GREATEST_OFFSET, ExactGeometry
from tracemesh.geometry.grid import Grid
from tracemesh.parallel import global_any, global_max, global_sum


def _spans(corners: Reals) -> Reals:
    """The edge of each segment, or the normal of each triangle, as long as twice its area."""
    return area_normals(corners) if corners.shape[1] == 3 else corners[:, 1] - corners[:, 0]


def _sizes(corners: Reals) -> Reals:
    return np.linalg.norm(_spans(corners), axis=1)


@dataclass(frozen=True)
class Curves:
    """The curved pieces of a set of entities, numbered from 0 alike on all ranks.

    Attributes:
        entities: Their simplices on this rank.
        pieces: Each simplex's piece.
        at_end: For each corner of each simplex, whether its piece ends there.
        nodes: The owned nodes that slide on them.
        node_pieces: Each of those nodes' piece.
        count: How many pieces there are.
    """

    entities: Entities
    pieces: Indices
    at_end: Mask
    nodes: Indices
    node_pieces: Indices
    count: int


class _CurvedEntities:
    """Curved facets or ridges, with the smooth surface through them. Every call is collective.

    Attributes:
        guarded: The pieces whose error must not grow: those of flat facets and no exact geometry.
        guarded_nodes: Their owned nodes, those of their rims included.
        sag: How far the first simplices lie off the surface, at most.
    """

    def __init__(self, grid: Grid, x: Reals, curves: Curves) -> None:
        self._grid, self.curves, entities = grid, curves, curves.entities
        patches, extent = entities.patches, grid.extent(x)
        self._surface: surface.Surface
        if patches:
            self._surface = surface.PatchSurface(grid, entities, curves.pieces, extent)
            heights = patches.heights(entities.corners)
        else:
            bulges = surface.fit(grid, entities, curves.pieces, curves.at_end)
            self._surface = surface.Surface(
                grid, entities.corners, bulges, curves.pieces, extent, surface.cubic_rise
            )
            heights = np.linalg.norm(bulges, axis=3) / 4
        self.sag = global_max(grid.comm, heights)
        self._exchange, self._asked = grid.send_nodes(entities.ids)

        is_known = (self._by_piece(entities.named) > 0) | (patches is not None)
        self.guarded = ~is_known & (self._turning() > ROUNDED_FLAT)
        self._watched = self.guarded[curves.pieces]
        self.guarded_nodes = self._asked[
            self._exchange.send(np.repeat(self._watched, entities.width))
        ]
        self._input_errors = self._errors(x)

    def _by_piece(self, values: Array) -> Reals:
        sums = np.zeros((self.curves.count, *values.shape[1:]))
        np.add.at(sums, self.curves.pieces, values)
        return global_sum(self._grid.comm, sums)

    def _turning(self) -> Reals:
        """The root-mean-square angle between each piece's simplices and its mean direction."""
        spans = _spans(self.curves.entities.corners)
        moments = np.linalg.eigvalsh(self._by_piece(spans[:, :, None] * unit(spans)[:, None]))
        return np.sqrt(abs(1 - moments[:, -1] / moments.sum(axis=1)))

    def _corners(self, x: Reals) -> Reals:
        return self._exchange.reply(x[self._asked]).reshape(self.curves.entities.corners.shape)

    def _errors(self, x: Reals) -> Reals:
        """For each guarded piece, the space between its simplices and the surface."""
        corners, gaps = self._corners(x), np.zeros(len(self._watched))
        centres = corners[self._watched].mean(axis=1)
        feet = self._surface.project(centres, self.curves.pieces[self._watched])
        gaps[self._watched] = np.linalg.norm(feet - centres, axis=1)
        return self._by_piece(gaps * _sizes(corners))[self.guarded]

    def error_growth(self, x: Reals) -> float:
        """The greatest relative growth of a guarded piece's error."""
        growth = self._errors(x) / np.maximum(self._input_errors, 1e-300) - 1
        return float(np.max(np.nan_to_num(growth, nan=np.inf), initial=0))

    def gaps(self, x: Reals, shapes: ExactGeometry) -> Reals:
        """At each node, the mean step from the simplices around it to the surface."""
        grid, entities, corners = self._grid, self.curves.entities, self._corners(x)
        centres, sizes = corners.mean(axis=1), _sizes(corners)
        fitted = self._surface.project(centres, self.curves.pieces) - centres
        true = shapes.offsets(centres, entities.named, sizes ** (1 / (entities.width - 1)))
        # The mean of a parabola over a simplex, from its height at the centre.
        steps = (
            np.where(entities.named[:, None], true, fitted) * entities.width / (entities.width + 1)
        )
        rows = np.column_stack([np.nan_to_num(steps) * sizes[:, None], sizes])
        sums = np.zeros((grid.owned, grid.dim + 1))
        np.add.at(sums, self._asked, self._exchange.send(np.repeat(rows, entities.width, 0)))
        return grid.fill_ghosts(sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300))

    def areas(self, x: Reals) -> Reals:
        """The area of each piece."""
        return self._by_piece(_sizes(self._corners(x)))

    def project(self, points: Reals) -> Reals:
        """Where the sliding nodes belong, given a point for each owned node."""
        return self._surface.project(points[self.curves.nodes], self.curves.node_pieces)


class FacetsAtNodes:
    """What the facets at each owned node are like. Collective.

    Attributes:
        lengths: The mean length of their edges, or 0.
    """

    def __init__(self, grid: Grid, facets: Entities) -> None:
        exchange, self._nodes = grid.send_nodes(facets.ids)
        self._owned = grid.owned
        edges = facets.corners - np.roll(facets.corners, 1, axis=1)
        lengths = np.linalg.norm(edges, axis=2).mean(axis=1)
        normals = unit(area_normals(facets.corners)) * (facets.named == 0)[:, None]
        lengths, self._normals = (
            exchange.send(np.repeat(a, grid.dim, 0)) for a in (lengths, normals)
        )
        counts = np.bincount(self._nodes, minlength=grid.owned)
        self.lengths = np.bincount(self._nodes, lengths, grid.owned) / np.maximum(counts, 1)

    def barred(self, nodes: Indices) -> Reals:
        """The projector onto the mean normal of those facets that have no exact geometry, or 0."""
        moments = np.zeros((self._owned, *self._normals.shape[1:] * 2))
        np.add.at(moments, self._nodes, self._normals[:, :, None] * self._normals[:, None, :])
        sizes, axes = np.linalg.eigh(moments[nodes])
        normals = axes[:, :, -1] * (sizes[:, -1:] > 0)
        return normals[:, :, None] * normals[:, None, :]


class CurvedBoundary:
    """All curved pieces on which vertices slide. Every call is collective.

    Attributes:
        nodes: The owned nodes that slide on them.
        guarded: A mask of the owned nodes of the pieces whose error must not grow.
        touched: A mask of the owned nodes of all pieces, those that stay included.
        tolerance: How far a node may lie off its surface, and still be on the input facets.
    """

    def __init__(
        self,
        grid: Grid,
        x: Reals,
        curves: list[Curves],
        shapes: ExactGeometry,
        facets: FacetsAtNodes,
    ) -> None:
        self._shapes, self._curved = shapes, [_CurvedEntities(grid, x, each) for each in curves]
        self._facets = self._curved[0] if curves[0].entities.width == grid.dim else None
        self.has_exact_geometry = bool(shapes.tags)
        self.nodes = np.concatenate([each.nodes for each in curves])
        self._lengths, self._barred = facets.lengths[self.nodes], facets.barred(self.nodes)
        self._rulings = np.zeros((len(self.nodes), grid.dim))
        self._comm, self._is_extended = grid.comm, False
        self._is_kept = np.ones(len(self.nodes), bool)
        self.touched = grid.mask_owned(np.concatenate([c.entities.ids.ravel() for c in curves]))
        self.guarded = np.zeros(grid.owned, bool)
        for entities in self._curved:
            self.guarded[entities.guarded_nodes] = True
        offsets = np.linalg.norm(self.places(x) - x[self.nodes], axis=1)
        reach = np.fmax(self._lengths, offsets / GREATEST_OFFSET)
        self._layers = BoundaryLayers(grid.comm, x[: grid.owned], self.nodes, reach)
        offset = global_max(grid.comm, offsets)
        self.tolerance = 2 * (max(entities.sag for entities in self._curved) + max(offset, 0))

    def extend(self, rulings: Reals) -> None:
        """Let the surfaces go on past their rims, along each owned node's unit vector, or 0."""
        self._rulings = rulings[self.nodes]
        self._is_extended = global_any(self._comm, self._rulings)

    def only_for(self, kept: Mask) -> "CurvedBoundary":
        """The same surfaces, which hold none but these owned nodes."""
        part = copy.copy(self)
        part._is_kept = kept[self.nodes]
        return part

    def places(self, points: Reals) -> Reals:
        """The points of the surfaces that are closest to those of the sliding nodes."""
        own, rulings = points[self.nodes], self._rulings
        fitted = np.concatenate([entities.project(points) for entities in self._curved])
        if self._is_extended:
            # From far past a rim the closest point is ill defined, so it is sought twice.
            past = rulings * np.nan_to_num(np.einsum("na,na->n", own - fitted, rulings))[:, None]
            drawn_back = points.copy()
            drawn_back[self.nodes] -= past
            fitted = np.concatenate([entities.project(drawn_back) for entities in self._curved])
            fitted += rulings * np.einsum("na,na->n", own - fitted, rulings)[:, None]
        is_far_along = rulings.any(axis=1) & np.isnan(fitted).any(axis=1)
        fitted = np.where((is_far_along | ~self._is_kept)[:, None], own, fitted)
        return self._shapes.project(fitted, self.nodes, self._lengths, self._barred)

    def snap(self, points: Reals) -> None:
        """Put the sliding nodes on their surfaces, in place, and take the nearest nodes along."""
        places = self.places(points)
        points += self._layers.spread(places - points[self.nodes])
        points[self.nodes] = places

    def error_growth(self, x: Reals) -> float:
        """The greatest relative growth in the space between a piece's facets and its surface."""
        return max(entities.error_growth(x) for entities in self._curved)

    def areas(self, x: Reals) -> Reals:
        """The area of each curved piece of facets."""
        return self._facets.areas(x) if self._facets else np.empty(0)

    def gaps(self, x: Reals) -> Reals:
        """At each node, the mean step from the curved facets around it to their surface, or 0."""
        return self._facets.gaps(x, self._shapes) if self._facets else np.zeros_like(x)
