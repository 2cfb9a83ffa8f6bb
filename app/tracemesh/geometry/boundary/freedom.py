"""Finds the directions in which each vertex may slide: on a facet, along a ridge, or not at all."""

from dataclasses import dataclass

import numpy as np

from tracemesh.arrays import Indices, Mask, Reals
from tracemesh.geometry.boundary.curved import Curves
from tracemesh.geometry.boundary.features import (
    ROUNDED_FLAT,
    Entities,
    Pieces,
    area_normals,
    mix,
    node_geometry,
    split,
    split_facets,
    unit,
)
from tracemesh.geometry.boundary.patches import Patches
from tracemesh.geometry.grid import Grid
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.geometry.partners import Partners

#: A direction is straight if its squared curvature is below this fraction of the other's.
#: The normals of an unstructured cylinder tilt a little along its axis too.
RULED = 0.2
#: Sweeps of averaging, which take that tilt out of the direction in which it is straight.
SWEEPS = 2
#: The bend of a closed direction. No surface has more, so it comes last among the eigenvalues.
CLOSED = 1e3


def held_facets(
    mesh: UserMesh,
    *,
    regions: Indices,
    marks: Indices,
    named_marks: Indices,
    joined: Indices | None,
) -> tuple[Entities, Indices, Indices]:
    """The facets on the boundary, between regions, or with a tag. Collective.

    Args:
        mesh: The mesh, at its input coordinates.
        regions: Each cell's.
        marks: The tag number of each facet of each cell, or 0.
        named_marks: The tag numbers that have an exact geometry.
        joined: A label for each facet of each cell that says which periodic boundaries it is on.

    Returns:
        The facets, and for each its cell and its side of that.
    """
    grid, x = mesh.grid, mesh.vertex_coordinates()
    own, outer = regions[:, None], grid.neighbours < 0
    behind = grid.across(regions).astype(np.int64)
    counted_here = grid.neighbours > grid.cell_ids[:, None]  # of an inner facet's two cells, one
    cells, sides = np.nonzero(outer | (((behind != own) | (marks > 0)) & counted_here))
    nodes, marks = grid.facet_nodes(cells, sides), marks[cells, sides]
    behind = np.where(outer, -1, behind)[cells, sides]
    # The same from either side, or a corner would appear wherever the counting cell changes sides.
    labels = mix(mix(marks)) + mix(regions[cells] + 1) + mix(behind + 1)
    named = (marks[:, None] == named_marks) @ np.arange(1, len(named_marks) + 1)
    if joined is not None:
        labels += mix(mix(mix(joined[cells, sides])))
    is_curved = mesh.cell.degree > 1 and grid.dim > 1
    patches = Patches.of_facets(mesh, cells, sides) if is_curved else None
    return Entities(grid.node_ids[nodes], x[nodes], labels, named, patches), cells, sides


def _projectors(directions: Reals, *, normal: bool) -> Reals:
    """Onto the planes with these normals, or else onto the lines with these tangents."""
    directions = unit(directions)
    along = directions[:, :, None] * directions[:, None, :]
    return np.eye(directions.shape[1]) - along if normal else along


@dataclass(frozen=True)
class Stratum:
    """The facets, or the ridges, in pieces. ``at_end`` masks the owned nodes where a piece ends."""

    entities: Entities
    pieces: Pieces
    at_end: Mask


class Freedom:
    """How each owned node may move. Making one is collective.

    Args:
        grid: The mesh.
        facets: Those that keep their shape.
        fixed: A mask of the owned nodes that stay in any case.
        feature_angle: In radians.
        unstretching: The map to the coordinates of ξ.
        weak_corners: Whether uneven bends and the ends of flat boundaries count as corners, even
            below the feature angle.

    Attributes:
        constraints: How many directions are closed to each node: 0 inside, and d at a corner.
        physical: For each constrained node, the projector onto its open directions.
        unstretched: The same in unstretched coordinates.
        bending: A tensor that is large in the directions in which sliding cuts corners.
        strata: The facets, and in 3D the ridges.
        curved: A mask of the nodes at which a boundary is smooth and curved, fixed ones included.
    """

    def __init__(
        self,
        grid: Grid,
        facets: Entities,
        *,
        fixed: Mask,
        feature_angle: float,
        unstretching: Reals,
        weak_corners: bool,
    ) -> None:
        self._grid, self._angle, self._weak_corners = grid, feature_angle, weak_corners
        d, owned = grid.dim, grid.owned
        self.constraints = np.zeros(owned, int)
        self.physical, self.unstretched, self.bending = np.zeros((3, owned, d, d))
        self.curved = np.zeros(owned, bool)
        self._node_pieces = np.zeros(owned, np.int64)
        self._taken_over = np.zeros(owned, bool)
        self.strata: list[Stratum] = []

        entities = facets
        for constraints in range(1, d):  # facets, and then in 3D the ridges between their pieces
            entities = self._add_stratum(entities, constraints, unstretching)
        corners = grid.mask_owned(entities.ids.ravel())
        self.constraints[corners | fixed] = d
        self._close_corners()

    def close_bends(self, nodes: Indices, unstretching: Reals) -> Reals:
        """Let these owned nodes slide only where their surface is straight, as along a pipe.

        Returns that direction at each owned node of a bent surface that has one, and else 0.
        """
        grid, d, open_ways = self._grid, self._grid.dim, self.physical[nodes]
        ways = d - self.constraints[nodes]

        def principal(bending: Reals) -> tuple[Reals, Reals, Reals]:
            """The gentlest and the sharpest bend in the open directions, and the former's axis."""
            bends, axes = np.linalg.eigh(
                open_ways @ bending[nodes] @ open_ways + CLOSED * (np.eye(d) - open_ways)
            )
            return bends[:, 0], bends[np.arange(len(nodes)), np.maximum(ways - 1, 0)], axes[..., 0]

        is_bent = (ways > 0) & (principal(self.bending)[1] > ROUNDED_FLAT**2)
        on_surfaces = np.zeros_like(self.bending)
        if d == 3:
            on_surfaces[nodes[ways > 1]] = self._turning_of_normals()[nodes[ways > 1]]
        gentlest, sharpest, along = principal(grid.smooth(grid.fill_ghosts(on_surfaces), SWEEPS))
        is_ruled = is_bent & (ways > 1) & (gentlest < RULED * sharpest)
        ruled, rulings = nodes[is_ruled], np.zeros((grid.owned, d))
        rulings[ruled] = along[is_ruled]
        self.physical[ruled] = _projectors(rulings[ruled], normal=False)
        self.unstretched[ruled] = _projectors(rulings[ruled] @ unstretching, normal=False)
        self.constraints[nodes[is_bent & ~is_ruled]] = d
        self._close_corners()
        return rulings

    def _turning_of_normals(self) -> Reals:
        """At each owned node, a tensor that is large where the normals around it turn. Collective.

        These are the vertices' normals, since single facets of an unstructured cylinder tilt along
        its axis. At a vertex that has none, as on a ridge, the facet's own normal stands in.
        """
        grid, facets = self._grid, self.strata[0].entities
        has_normal = grid.read_owned(self.constraints == 1, facets.ids)
        # Projectors onto the normals, whose signs are arbitrary.
        of_vertices = np.eye(3) - grid.read_owned(self.physical, facets.ids)
        of_facets = _projectors(area_normals(facets.corners), normal=False)
        of_corners = np.where(has_normal[..., None, None], of_vertices, of_facets[:, None])
        exchange, corners = grid.send_nodes(facets.ids)
        around = np.zeros_like(self.physical)
        np.add.at(around, corners, exchange.send(of_corners.sum(axis=1).repeat(3, axis=0)))
        return self.physical @ around @ self.physical

    def take_over(self, other: "Freedom", nodes: Mask) -> None:
        """Let these owned nodes slide as they do in ``other``, and leave them out of the curves."""
        for name in ("constraints", "physical", "unstretched"):
            getattr(self, name)[nodes] = getattr(other, name)[nodes]
        self._taken_over = nodes

    def _close_corners(self) -> None:
        d, partners = self._grid.dim, self._grid.periodic
        if partners:
            self.constraints[self._unlike_partners(partners)] = d
        self.physical[self.constraints == d] = self.unstretched[self.constraints == d] = 0

    def _unlike_partners(self, partners: Partners) -> Mask:
        """The nodes that cannot slide together, as when a tag ends on only one of a pair."""
        open_ways = self.physical * (self.constraints < self._grid.dim)[:, None, None]
        gaps = abs(partners.copy_to_followers(open_ways.copy()) - open_ways).max(axis=(1, 2))
        return partners.sum((gaps > ROUNDED_FLAT).astype(float)) > 0

    def _add_stratum(self, entities: Entities, constraints: int, unstretching: Reals) -> Entities:
        """Constrain the nodes of facets or of ridges, and return the rims of their pieces."""
        grid, are_facets = self._grid, constraints == 1
        splitter = split_facets if are_facets and self._weak_corners else split
        pieces = splitter(grid, entities, self._angle)
        found = node_geometry(grid, entities, pieces.piece, self._angle)
        nodes = found.nodes
        # A normal transforms with the inverse of the map that a tangent transforms with.
        mapping = np.linalg.inv(unstretching) if are_facets else unstretching
        self.physical[nodes] = _projectors(found.directions, normal=are_facets)
        self.unstretched[nodes] = _projectors(found.directions @ mapping, normal=are_facets)
        stays = found.pointed | found.uneven if self._weak_corners else found.pointed
        self.constraints[nodes] = np.where(stays, grid.dim, constraints)
        self._node_pieces[nodes], self.bending[nodes] = found.pieces, found.bending

        at_end = grid.mask_owned(pieces.rim.ids.ravel())
        at_end[nodes[found.pointed | found.uneven]] = True
        if are_facets:
            self.curved = ~at_end & (np.einsum("naa->n", self.bending) > ROUNDED_FLAT**2)
        self.strata.append(Stratum(entities, pieces, at_end))
        return pieces.rim

    def curves(self) -> list[Curves]:
        """The pieces of facets, and of ridges, on which a node would slide around a bend."""
        found = (self._curves(each, count) for count, each in enumerate(self.strata, 1))
        return [curves for curves in found if curves.count]

    def _curves(self, stratum: Stratum, constraints: int) -> Curves:
        grid, entities, pieces = self._grid, stratum.entities, stratum.pieces
        sliding = (self.constraints == constraints) & ~self._taken_over
        node_pieces = self._node_pieces
        # A node that is flat now may slide onto a bend, so whole pieces count as curved.
        on_true_shape = grid.mask_owned(entities.ids[entities.named > 0].ravel())
        at_bend = sliding & (grid.mask_owned(pieces.bent) | on_true_shape)
        bent = np.unique(np.concatenate(grid.comm.allgather(np.unique(node_pieces[at_bend]))))
        nodes = np.flatnonzero(sliding & np.isin(node_pieces, bent))
        kept = np.isin(pieces.piece, bent)
        return Curves(
            entities=entities.part(kept),
            pieces=np.searchsorted(bent, pieces.piece[kept]),
            at_end=grid.read_owned(stratum.at_end, entities.ids[kept]),
            nodes=nodes,
            node_pieces=np.searchsorted(bent, node_pieces[nodes]),
            count=len(bent),
        )
