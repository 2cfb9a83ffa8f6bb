"""Measures of the zero contour of a P2 function, and of the region where it is negative."""

import functools

import basix
import dolfinx
import numpy as np
from scipy.spatial import Delaunay

from tracemesh.arrays import Reals
from tracemesh.parallel import global_max, global_min, global_sum

#: A cell near the contour is cut into this many pieces along each side.
PIECES = 4


@functools.cache
def _subdivision() -> Reals:
    """The P2 basis at the corners of the small triangles, of shape (triangles, 3, 6)."""
    cell = basix.CellType.triangle
    points = basix.create_lattice(cell, PIECES, basix.LatticeType.equispaced, True)
    element = basix.create_element(basix.ElementFamily.P, cell, 2, basix.LagrangeVariant.equispaced)
    steps = np.rint(points * PIECES)
    equilateral = np.column_stack([2 * steps[:, 0] + steps[:, 1], 2 * steps[:, 1]])
    return element.tabulate(0, points)[0, :, :, 0][Delaunay(equilateral).simplices]


def _integrals(triangles: Reals, means: Reals) -> Reals:
    """Area, and the integrals of y and of the carried quantity."""
    a, b = (triangles[:, i, :2] - triangles[:, 0, :2] for i in (1, 2))
    areas = abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2
    return np.array([areas.sum(), areas @ means[:, 1], areas @ means[:, 2]])


def measure_contour(phi: dolfinx.fem.Function, carried: Reals) -> dict[str, float]:
    """The contour's ``low`` and ``high`` y and its ``length``; the region's ``area``, and its
    means of y (``centre``) and of ``carried``, which has the dofs of ``phi``. Collective."""
    space = phi.function_space
    comm, owned = space.mesh.comm, space.mesh.topology.index_map(2).size_local
    nodal = np.column_stack([space.tabulate_dof_coordinates()[:, :2], carried, phi.x.array])
    dofs = space.dofmap.list[:owned]
    values = phi.x.array[dofs]
    near = abs(values).min(axis=1) <= np.ptp(values, axis=1)
    inside = nodal[dofs[~near & (values[:, 0] < 0)]]
    sums = _integrals(inside, inside[:, 3:].mean(axis=1))  # the midpoint rule is exact for P2

    small = np.einsum("tck,nkq->ntcq", _subdivision(), nodal[dofs[near]]).reshape(-1, 3, 4)
    negative = small[:, :, 3] < 0
    count = negative.sum(axis=1)
    sums += _integrals(small[count >= 2], small[count >= 2].mean(axis=1))
    # In a cut triangle one corner is alone on its side: add its tip, or take it away.
    cut = np.flatnonzero(count % 3)
    alone = np.argmax(negative[cut] == (count[cut] == 1)[:, None], axis=1)
    tips = small[cut[:, None], (alone[:, None] + np.arange(3)) % 3]
    shares = tips[:, :1, 3] / (tips[:, :1, 3] - tips[:, 1:, 3])
    tips[:, 1:] = tips[:, :1] + shares[:, :, None] * (tips[:, 1:] - tips[:, :1])
    for sign, part in ((1, tips[count[cut] == 1]), (-1, tips[count[cut] == 2])):
        sums += sign * _integrals(part, part.mean(axis=1))
    length = np.linalg.norm(tips[:, 1, :2] - tips[:, 2, :2], axis=1).sum()
    area, moment, amount, length = global_sum(comm, [*sums, length]).tolist()
    return {
        "low": global_min(comm, tips[:, 1:, 1]),
        "high": global_max(comm, tips[:, 1:, 1]),
        "length": length,
        "area": area,
        "centre": moment / area if area else np.nan,
        "carried": amount / area if area else np.nan,
    }
