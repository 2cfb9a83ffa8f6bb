"""Measures of the zero contour of a P2 function, and of the region where it is negative."""

import functools
import itertools
import math

import basix
import dolfinx
import numpy as np

from tracemesh.arrays import Reals
from tracemesh.parallel import global_max, global_min, global_sum

#: A cell near the contour is cut into this many pieces along each side.
PIECES = 4


@functools.cache
def _basis(cell: basix.CellType, d: int, pieces: int) -> Reals:
    """The P2 basis at the corners of a cell's pieces, of shape (pieces, corners, dofs).

    The pieces are those of Kuhn's simplices of a lattice whose coordinates decrease.
    """
    steps = np.eye(d, dtype=int)[list(itertools.permutations(range(d)))]
    paths = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
    corners = np.indices([pieces] * d).reshape(d, -1).T[:, None, None] + paths
    points = -np.diff(corners.reshape(-1, d + 1, d), append=0) / pieces
    points = points[(points >= 0).all(axis=(1, 2))]
    element = basix.create_element(basix.ElementFamily.P, cell, 2, basix.LagrangeVariant.equispaced)
    return element.tabulate(0, points.reshape(-1, d))[0].reshape(len(points), d + 1, -1)


def _sizes(corners: Reals) -> Reals:
    """The lengths, areas or volumes of simplices."""
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))) / math.factorial(
        edges.shape[1]
    )


def _negative_parts(simplices: Reals) -> Reals:
    """Simplices that fill the region where the last column is negative. It is 0 at the cuts."""
    parts = []
    while True:
        low, high = simplices[:, :, -1].min(axis=1), simplices[:, :, -1].max(axis=1)
        parts.append(simplices[(low < 0) & (high <= 0)])
        if not len(cut := simplices[(low < 0) & (high > 0)]):
            return np.concatenate(parts)
        # Bisect each at the zero on one edge. The halves have fewer edges that change sign.
        rows, values = np.arange(len(cut)), cut[:, :, -1]
        ends = values.argmin(axis=1), values.argmax(axis=1)
        below, above = (cut[rows, end] for end in ends)
        zero = below + below[:, -1:] / (below - above)[:, -1:] * (above - below)
        zero[:, -1], simplices = 0, np.concatenate([cut, cut])
        simplices[rows, ends[0]] = simplices[len(cut) + rows, ends[1]] = zero


def measure_contour(phi: dolfinx.fem.Function, carried: Reals) -> dict[str, float]:
    """Measure the contour and its region. Heights are along the last axis. Collective.

    Returns:
        The contour's ``low`` and ``high`` point and its ``length``; the region's ``area``, and its
        means of the height (``centre``) and of ``carried``, which has the dofs of ``phi``. In 3D
        the length is an area, and the area a volume.
    """
    space, d = phi.function_space, phi.function_space.mesh.topology.dim
    comm, owned = space.mesh.comm, space.mesh.topology.index_map(d).size_local
    nodal = np.column_stack([space.tabulate_dof_coordinates()[:, :d], carried, phi.x.array])
    dofs = space.dofmap.list[:owned]
    values = phi.x.array[dofs]
    near = abs(values).min(axis=1) <= np.ptp(values, axis=1)
    inside = nodal[dofs[~near & (values[:, 0] < 0)]]
    pieces = _basis(space.mesh.basix_cell(), d, PIECES) @ nodal[dofs[near]][:, None]
    parts = _negative_parts(pieces.reshape(-1, d + 1, d + 2))

    # The mean of a quadratic, from its means over the vertices and over the edges' midpoints.
    share = (2 - d) / (2 + d)
    means = share * inside[:, : d + 1].mean(axis=1) + (1 - share) * inside[:, d + 1 :].mean(axis=1)
    means = np.concatenate([means, parts.mean(axis=1)])
    sizes = _sizes(np.concatenate([inside[:, : d + 1], parts])[:, :, :d])
    is_zero = parts[:, :, -1] == 0
    contour = parts[is_zero & (is_zero.sum(axis=1) == d)[:, None]].reshape(-1, d, d + 2)[:, :, :d]
    sums = [sizes.sum(), *sizes @ means[:, d - 1 : d + 1], _sizes(contour).sum()]
    area, moment, amount, length = global_sum(comm, sums).tolist()
    return {
        "low": global_min(comm, contour[:, :, -1]),
        "high": global_max(comm, contour[:, :, -1]),
        "length": length,
        "area": area,
        "centre": moment / area if area else np.nan,
        "carried": amount / area if area else np.nan,
    }
