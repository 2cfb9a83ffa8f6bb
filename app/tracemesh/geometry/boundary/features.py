"""Splits boundaries and interfaces into smooth pieces, along ridges and at corners."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from tracemesh.arrays import Indices, Mask, Reals
from tracemesh.geometry.boundary.patches import Patches
from tracemesh.geometry.grid import Grid
from tracemesh.parallel import global_any

#: Simplices that meet at a smaller angle, in radians, lie in one plane or on one line.
FLAT = 1e-9
#: So do those that meet at less than this, if a file has rounded their coordinates.
ROUNDED_FLAT = 1e-3
#: A bend between simplices of such different lengths tells nothing of the long one's shape.
UNEVEN = 5.0


@dataclass
class Entities:
    """Simplices of one dimension, each on one rank: facets, or the ridges between them.

    Attributes:
        ids: Global node numbers, a row for each simplex.
        corners: Their coordinates.
        labels: Equal where two simplices have the same tags and regions beside them.
        named: The number, from 1, of the exact geometry that a simplex lies on, or 0.
        patches: Their curved shapes, if the mesh's geometry has a degree above 1.
    """

    ids: Indices
    corners: Reals
    labels: Indices
    named: Indices
    patches: Patches | None = None

    @property
    def width(self) -> int:
        """The number of nodes of a simplex."""
        return self.ids.shape[1]

    def part(self, kept: Mask) -> "Entities":
        """Some of the simplices."""
        patches = self.patches.part(kept) if self.patches else None
        return Entities(
            self.ids[kept], self.corners[kept], self.labels[kept], self.named[kept], patches
        )

    def bulging(self, angle: float) -> Mask:
        """A mask of the simplices that are themselves curved, by more than an angle."""
        if self.patches is None:
            return np.zeros(len(self.ids), bool)
        # An arc turns by eight times its height over its length.
        return 8 * self.patches.heights(self.corners) > angle * np.ptp(self.corners, axis=1).max(
            axis=1
        )


@dataclass
class Pieces:
    """How a set of entities falls into smooth pieces.

    Attributes:
        piece: For each simplex, the global number of its piece.
        bent: Global numbers of the nodes at smooth joints that are not flat.
        rim: The joints at which pieces end.
    """

    piece: Indices
    bent: Indices
    rim: Entities


@dataclass
class NodeGeometry:
    """The owned nodes of a set of entities.

    Attributes:
        pieces: Each node's piece.
        directions: The normal of facets, or the tangent of ridges.
        bending: A tensor that is large in the directions in which sliding cuts corners.
        pointed: Whether no smooth surface passes through the node, so that it must stay.
        uneven: Whether it is a bend between simplices of very different lengths.
    """

    nodes: Indices
    pieces: Indices
    directions: Reals
    bending: Reals
    pointed: Mask
    uneven: Mask


def unit(vectors: Reals) -> Reals:
    """Vectors of length 1, or 0."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def area_normals(corners: Reals) -> Reals:
    """A normal of each facet, whose length is in proportion to its area."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        return edges[:, 0, ::-1] * [1, -1]
    return np.cross(edges[:, 0], edges[:, 1])


def sum_alike(vectors: Reals, first: Indices, group: Indices) -> tuple[Reals, Reals]:
    """Each group's sum, and the vectors, once all are turned like their group's ``first``."""
    alike = np.sum(vectors * vectors[first][group], axis=1) >= 0
    vectors = np.where(alike[:, None], vectors, -vectors)
    sums = np.zeros((len(first), vectors.shape[1]))
    np.add.at(sums, group, vectors)
    return sums, vectors


def mix(values: Indices) -> Indices:
    """Scramble integers, so that sums of different sets of them differ."""
    values = (values.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return (values ^ (values >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)


def _inward(joints: Reals, tips: Reals) -> Reals:
    """Unit vectors from each joint into its simplex, at right angles to the joint."""
    inward = tips - joints[:, 0]
    if joints.shape[1] == 2:
        edge = joints[:, 1] - joints[:, 0]
        inward -= edge * (np.sum(inward * edge, 1) / np.sum(edge * edge, 1))[:, None]
    return inward / np.linalg.norm(inward, axis=1, keepdims=True)


def split(grid: Grid, entities: Entities, feature_angle: float) -> Pieces:
    """Join simplices where exactly two with one label meet at a small angle. Collective."""
    count, width = entities.ids.shape
    others = np.array([np.delete(np.arange(width), i) for i in range(width)])
    ids = entities.ids[:, others].reshape(count * width, width - 1)
    corners = entities.corners[:, others].reshape(count * width, width - 1, grid.dim)
    inward = _inward(corners, entities.corners.reshape(count * width, grid.dim))
    if entities.patches:  # curved facets may meet smoothly where their chords do not
        tangent, joints = (
            entities.patches.tangent_simplices(entities.corners, others),
            np.arange(width),
        )
        tips = tangent[:, joints, joints].reshape(inward.shape)
        inward = _inward(tangent[:, joints[:, None], others].reshape(corners.shape), tips)
    # All sides of a joint meet on the rank that owns its lowest node.
    exchange = grid.to_node_owners(ids.min(axis=1))
    ids, corners, inward = exchange.send(ids), exchange.send(corners), exchange.send(inward)
    labels = exchange.send(np.repeat(entities.labels, width))
    _, first, joint, sides = np.unique(
        np.sort(ids, axis=1), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    turn = np.zeros((len(first), grid.dim))
    np.add.at(turn, joint, inward)
    angle = 2 * np.arcsin(np.minimum(np.linalg.norm(turn, axis=1) / 2, 1))
    differs = np.bincount(joint, labels != labels[first][joint], len(first)) > 0
    # The margin puts all corners of a regular polygon on one side of the feature angle.
    smooth = (sides == 2) & ~differs & (angle < max(feature_angle - 1e-6, FLAT))
    rim_labels = np.zeros(len(first), np.uint64)
    np.add.at(rim_labels, joint, mix(labels))

    # Pieces are found on each rank, then joined by passing the least number across joints.
    offset = sum(grid.comm.allgather(count)[: grid.comm.rank])
    numbers = np.repeat(offset + np.arange(count), width)

    def least_beside(values: Indices) -> Indices:
        received = exchange.send(values)
        lowest = received[first]
        np.minimum.at(lowest, joint, received)
        return exchange.reply(np.where(smooth[joint], lowest[joint], received))

    partner = least_beside(numbers) - offset
    near = (partner >= 0) & (partner < count)
    links = scipy.sparse.coo_array(
        (np.ones(near.sum()), (numbers[near] - offset, partner[near])), shape=(count, count)
    )
    component = connected_components(links, directed=False)[1]
    piece = offset + np.arange(count)
    while True:
        lowest = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(lowest, np.repeat(component, width), least_beside(np.repeat(piece, width)))
        if not global_any(grid.comm, lowest[component] != piece):
            break
        piece = lowest[component]
    sharp = first[~smooth]
    named = np.zeros(len(first), np.int64)
    np.maximum.at(named, joint, exchange.send(np.repeat(entities.named, width)))
    rim = Entities(ids[sharp], corners[sharp], rim_labels[~smooth], named[~smooth])
    if entities.patches and width == 3:
        edges = entities.patches.on_edges(others)
        rim.patches = replace(edges, offsets=exchange.send(edges.offsets)[sharp])
    bent = [ids[first[smooth & (angle > FLAT)]], entities.ids[entities.bulging(FLAT)]]
    return Pieces(piece, np.concatenate([each.ravel() for each in bent]), rim)


def split_facets(grid: Grid, facets: Entities, feature_angle: float) -> Pieces:
    """As :func:`split`, with each flat boundary a piece of its own. Collective.

    So a flat boundary slides freely beside a fillet, and a shallow corner between two stays.
    """
    pieces = split(grid, facets, feature_angle)
    if not global_any(grid.comm, len(pieces.bent)):
        return pieces
    # Two triangles of a curved surface may well lie in one plane. A flat boundary has a node
    # inside. A curved facet is no part of one, even if its corners are in the plane.
    chords = replace(facets, patches=None, labels=facets.labels + facets.bulging(ROUNDED_FLAT))
    planes = split(grid, chords, min(ROUNDED_FLAT, feature_angle))
    inside = ~grid.read_owned(grid.mask_owned(planes.rim.ids.ravel()), facets.ids)
    is_plain = (facets.named == 0) & ~facets.bulging(ROUNDED_FLAT)
    sides = np.unique(planes.piece[inside.any(axis=1) & is_plain])
    flat = np.isin(planes.piece, np.concatenate(grid.comm.allgather(sides)))
    labels = np.where(flat, mix(facets.labels) + mix(planes.piece), facets.labels)
    return split(grid, replace(facets, labels=labels), feature_angle)


def node_geometry(
    grid: Grid, entities: Entities, pieces: Indices, feature_angle: float
) -> NodeGeometry:
    """How a set of entities lies at each of its nodes. Collective."""
    d, facets = grid.dim, entities.width == grid.dim
    vectors = area_normals(entities.corners) if facets else np.diff(entities.corners, axis=1)[:, 0]
    exchange, corners = grid.send_nodes(entities.ids)
    nodes, first, node = np.unique(corners, return_index=True, return_inverse=True)
    vectors, pieces, named = (
        exchange.send(np.repeat(each, entities.width, 0))
        for each in (vectors, pieces, entities.named)
    )
    directions, vectors = sum_alike(vectors, first, node)
    directions = unit(directions)
    turns, bending = unit(vectors) - directions[node], np.zeros((len(nodes), d, d))
    np.add.at(bending, node, turns[:, :, None] * turns[:, None, :])
    if not facets:  # a ridge's tangent turns sideways, but it is sliding along it that cuts
        bending = np.einsum("naa,bc->nbc", bending, np.eye(d))

    # The tip of a cone has no sharp edge, and neither has a point where two pieces touch.
    tilt = abs(np.sum(unit(vectors) * directions[node], axis=1))
    odd = (tilt < np.cos(feature_angle) - 1e-9) | (pieces != pieces[first][node])
    lengths = np.linalg.norm(vectors, axis=1) ** (1 / (entities.width - 1))
    longest = np.zeros(len(nodes))
    np.maximum.at(longest, node, lengths)
    bends = np.linalg.norm(turns, axis=1) > ROUNDED_FLAT
    lopsided = (
        bends & (named == 0) & (longest[node] > UNEVEN * lengths) & (entities.patches is None)
    )
    pointed, uneven = (np.bincount(node, flags, len(nodes)) > 0 for flags in (odd, lopsided))
    return NodeGeometry(nodes, pieces[first], directions, bending, pointed, uneven)
