"""Splits boundaries and interfaces into smooth pieces, along ridges and at corners."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from tracemesh.geometry.grid import Grid
from tracemesh.parallel import Array, anywhere

#: Simplices that meet at a smaller angle, in radians, lie in one plane or on one line.
FLAT = 1e-9


@dataclass
class Sheet:
    """Simplices of one dimension, each on one rank: facets, or the ridges between them.

    Attributes:
        ids: Global node numbers, a row for each simplex.
        corners: Their coordinates.
        labels: Equal where two simplices have the same tags and regions beside them.
    """

    ids: Array
    corners: Array
    labels: Array


@dataclass
class Pieces:
    """How a sheet falls into smooth pieces.

    Attributes:
        piece: For each simplex, the global number of its piece.
        bent: Global numbers of the nodes at smooth joints that are not flat.
        rim: The joints at which pieces end.
    """

    piece: Array
    bent: Array
    rim: Sheet


def mix(values: Array) -> Array:
    """Scramble integers, so that sums of different sets of them differ."""
    values = (values.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return (values ^ (values >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)


def _inward(joints: Array, tips: Array) -> Array:
    """Unit vectors from each joint into its simplex, at right angles to the joint."""
    inward = tips - joints[:, 0]
    if joints.shape[1] == 2:
        edge = joints[:, 1] - joints[:, 0]
        inward -= edge * (np.sum(inward * edge, 1) / np.sum(edge * edge, 1))[:, None]
    return inward / np.linalg.norm(inward, axis=1, keepdims=True)


def split(grid: Grid, sheet: Sheet, feature_angle: float) -> Pieces:
    """Join simplices where exactly two with one label meet at a small angle. Collective."""
    count, width = sheet.ids.shape
    others = np.array([np.delete(np.arange(width), i) for i in range(width)])
    ids = sheet.ids[:, others].reshape(count * width, width - 1)
    corners = sheet.corners[:, others].reshape(count * width, width - 1, grid.dim)
    inward = _inward(corners, sheet.corners.reshape(count * width, grid.dim))
    # All sides of a joint meet on the rank that owns its lowest node.
    post = grid.to_node_owners(ids.min(axis=1))
    ids, corners, inward = post.send(ids), post.send(corners), post.send(inward)
    labels = post.send(np.repeat(sheet.labels, width))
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
    offset = grid.comm.scan(count) - count
    numbers = np.repeat(offset + np.arange(count), width)

    def least_beside(values: Array) -> Array:
        received = post.send(values)
        lowest = received[first]
        np.minimum.at(lowest, joint, received)
        return post.reply(np.where(smooth[joint], lowest[joint], received))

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
        if not anywhere(grid.comm, lowest[component] != piece):
            break
        piece = lowest[component]
    sharp = first[~smooth]
    rim = Sheet(ids[sharp], corners[sharp], rim_labels[~smooth])
    return Pieces(piece, ids[first[smooth & (angle > FLAT)]].ravel(), rim)
