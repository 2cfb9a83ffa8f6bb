"""The size and the shape that smoothing aims at for each cell.

The input has deliberate features, which are kept, and noise, which is removed. Grading is told from
noise by being monotone, and a layer by the common direction of its cells.
"""

from dataclasses import dataclass

import basix
import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.mesh.reference import lagrange, slopes_at
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.parallel import global_sum

#: Cells count as a layer between these aspect ratios of their local mean: not at all, and in full.
#: Lower ones would preserve accidental distortions, and higher ones would thicken mild layers.
LAYER_ASPECTS = (3.0, 6.0)
#: A stretched box has right angles, so quadrilaterals and hexahedra can keep a milder stretch.
#: With (1, 2) the worst cell of an unstructured mesh is up to a third worse.
BOX_ASPECTS = (1.5, 3.0)
#: Sweeps of averaging for that mean. More would overlook a layer that is one cell thick.
LAYER_SWEEPS = 2
#: Those for the mean shape of a structured mesh, in which that of an unstructured one vanishes.
LATTICE_SWEEPS = 10
#: Passes of the limiter. Each divides an isolated outlier by the number of cells at a vertex.
PASSES = 6
#: A cell that is this thin, relative to its length, has no shape to go by.
COLLAPSED = 1e-10


@dataclass(frozen=True)
class Targets:
    """A cell with the Jacobian J has met its target if ``left @ J @ right`` is a rotation.

    Attributes:
        left, right: A matrix for each cell.
        in_layer: How far each cell is part of a layer, from 0 to 1.
    """

    left: Reals
    right: Reals
    in_layer: Reals


def _vertex_means(mesh: UserMesh, values: Reals) -> Reals:
    """The mean of the cells around each vertex, from a row for each cell."""
    sums = np.zeros((mesh.grid.size, 1 + values.shape[1]))
    np.add.at(sums, mesh.corners, np.insert(values, 0, 1, axis=1)[:, None])
    mesh.grid.add_ghosts(sums)
    return mesh.grid.periodic_mean(sums[:, 1:] / sums[:, :1], sums[:, 0])


def _limited(mesh: UserMesh, values: Reals, *, is_tangled: bool) -> Reals:
    """Clip each cell's row to the means at its vertices, which keeps a monotone profile.

    In a tangled mesh, cells that are longer than their neighbours were torn by the same motion
    that inverted others, so there the upper bound is the middle of that range.
    """
    for _ in range(PASSES):
        means = _vertex_means(mesh, values)[mesh.corners]
        low, high = means.min(axis=1), means.max(axis=1)
        values = np.clip(values, low, (low + high) / 2 if is_tangled else high)
    return values


def _common_stretch(mesh: UserMesh, axes: Reals, log_shapes: Reals, sweeps: int) -> Reals:
    """At each cell's corners, the logarithm of the stretch that the cells nearby have in common.

    Their mean is reduced by its ratio to their mean magnitude, so random directions leave nothing.
    """
    d = mesh.dim
    tensors = (axes * log_shapes[:, None]) @ axes.swapaxes(1, 2)
    rows = np.column_stack([tensors.reshape(-1, d * d), np.linalg.norm(log_shapes, axis=1)])
    means = mesh.grid.smooth(_vertex_means(mesh, rows), sweeps)
    coherence = np.linalg.norm(means[:, :-1], axis=1) / np.maximum(means[:, -1], 1e-12)
    return (coherence[:, None] * means[:, :-1]).reshape(-1, d, d)[mesh.corners]


def _stretches(mesh: UserMesh, x: Reals, regular: Reals) -> tuple[Reals, Reals, Reals]:
    """The singular value decomposition of the map from the regular cell, with logarithms."""
    cell = mesh.cell
    slopes = slopes_at(lagrange(cell.type, 1), cell.corners.mean(axis=0, keepdims=True))[0]
    arms = x[mesh.corners] - x[mesh.corners[:, :1]]
    axes, stretches, own_axes = np.linalg.svd(arms.swapaxes(1, 2) @ slopes @ np.linalg.inv(regular))
    longest = stretches[:, :1]
    mean = global_sum(mesh.comm, longest.sum()) / global_sum(mesh.comm, len(longest))
    sizes = np.where(longest > COLLAPSED * mean, longest, mean)
    is_collapsed = stretches[:, -1:] <= COLLAPSED * sizes
    return axes, np.log(np.where(is_collapsed, sizes, stretches)), own_axes


def _filling(mesh: UserMesh, x: Reals, regular: Reals, stretches: Reals, own_axes: Reals) -> Reals:
    """``Targets.right`` for regular cells with these stretches, scaled to fill the domain."""
    volume = np.linalg.det(regular) * basix.cell.volume(mesh.cell.type)
    total = volume * global_sum(mesh.comm, stretches.prod(axis=1).sum())
    stretches = stretches * (mesh.grid.volume(x) / total) ** (1 / mesh.dim)
    return np.linalg.inv(regular) @ (own_axes.swapaxes(-1, -2) / stretches[:, None]) @ own_axes


def equal_targets(mesh: UserMesh, nodes: Reals, regular: Reals) -> Targets:
    """Regular cells of one size. ``regular`` is the Jacobian of one. Collective."""
    ones = np.ones((len(mesh.corners), mesh.dim))
    right = _filling(mesh, mesh.at_vertices(nodes), regular, ones, np.eye(mesh.dim))
    return Targets(_mirrors(mesh), right, np.zeros(len(ones)))


def find_targets(
    mesh: UserMesh,
    nodes: Reals,
    regular: Reals,
    *,
    is_tangled: bool = False,
    earlier: Targets | None = None,
) -> Targets:
    """Regular cells of the local size, except in layers. Collective.

    In a layer, a simplex aims at its own shape, and a quadrilateral or a hexahedron at a box of its
    own proportions.

    Args:
        mesh: The mesh.
        nodes: Its coordinates.
        regular: The Jacobian of a regular cell.
        is_tangled: Whether any cell is inverted.
        earlier: The targets to which these nodes were smoothed, with the boundaries fixed. What
            stretch the simplices still have in common is then due to their connectivity, as in a
            split square, and is kept. Sliding would otherwise bend the whole grid to remove it.
    """
    x = mesh.at_vertices(nodes)
    axes, log_stretches, own_axes = _stretches(mesh, x, regular)
    log_stretches = _limited(mesh, log_stretches, is_tangled=is_tangled)
    log_sizes = log_stretches.mean(axis=1, keepdims=True)
    log_shapes = log_stretches - log_sizes

    common = np.linalg.eigvalsh(_common_stretch(mesh, axes, log_shapes, LAYER_SWEEPS))
    aspects = LAYER_ASPECTS if mesh.cell.is_simplex else BOX_ASPECTS
    in_layer = np.interp(np.ptp(common, axis=2).max(axis=1), np.log(aspects), [0, 1])
    if earlier:
        in_layer = np.minimum(in_layer, earlier.in_layer)
    own_shapes, left = in_layer[:, None] * log_shapes, _mirrors(mesh)
    if not mesh.cell.is_simplex:
        # Each edge takes the stretch along the nearest axis. The power makes that a soft choice.
        nearness = own_axes**8
        own_shapes = np.einsum("ck,cka->ca", own_shapes, nearness) / nearness.sum(axis=1)
        own_shapes -= own_shapes.mean(axis=1, keepdims=True)
        own_axes = np.eye(mesh.dim)
    elif earlier:
        lattice = _common_stretch(mesh, axes, log_shapes - own_shapes, LATTICE_SWEEPS).mean(axis=1)
        values, vectors = np.linalg.eigh(lattice * (1 - in_layer)[:, None, None])
        left = left @ (vectors * np.exp(-values)[:, None]) @ vectors.swapaxes(1, 2)
    right = _filling(mesh, x, regular, np.exp(log_sizes + own_shapes), own_axes)
    return Targets(left, right, in_layer)


def _mirrors(mesh: UserMesh) -> Reals:
    """For each cell, the identity, or a reflection if its orientation is negative."""
    matrices = np.tile(np.eye(mesh.dim), (len(mesh.corners), 1, 1))
    matrices[:, 0, 0] = mesh.orientation
    return matrices
