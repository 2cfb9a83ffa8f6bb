"""Seeded meshes of the other kinds of cell: intervals, quadrilaterals, hexahedra, curved cells."""

import functools

import numpy as np

from harm.meshes import (
    SIMPLICES,
    TENSORS,
    Array,
    Layout,
    Random,
    bend,
    lattice,
    subdivided,
    unstructured,
)


def _lattice(cells: list[str], dim: int, random: Random) -> Layout:
    least, most = [(40, 81), (24, 49), (9, 14)][dim - 1]
    return lattice(cells[dim - 1], *[random.integers(least, most)] * dim)


def _grade(box: Layout, random: Random) -> Layout:
    rate = random.uniform(2, 6)
    box.points[:, -1] = np.expm1(rate * box.points[:, -1]) / np.expm1(rate)
    return box


def boxes(dim: int, random: Random, focus: Array) -> Layout:
    """Equal intervals, squares or cubes."""
    return _lattice(TENSORS, dim, random)


def graded_boxes(dim: int, random: Random, focus: Array) -> Layout:
    """Those in layers that are 7 to 400 times thinner at the floor, which is bent into an arc."""
    graded = _grade(_lattice(TENSORS, dim, random), random)
    return graded if dim == 1 else bend(graded, random.uniform(0.5, 1.5))


def unstructured_boxes(dim: int, random: Random, focus: Array) -> Layout:
    """Delaunay cells, each cut into a quadrilateral or a hexahedron at each corner."""
    return subdivided(unstructured(dim, random, focus, coarsening=2.2))


def _curved(cells: list[str], dim: int, random: Random, focus: Array) -> Layout:
    """Curved cells of degree 2 or 3 on an arc, with wall cells of aspect 5 to 1,000."""
    along, layers = (24, 24) if dim == 2 else (7, 12)
    flat = lattice(cells[dim - 1], *[along] * (dim - 1), layers)
    aspect = random.choice([5, 100, 1000])
    heights = np.append(0, np.geomspace(1 / (along * aspect), 1, layers))
    flat.points[:, -1] = heights[np.rint(layers * flat.points[:, -1]).astype(int)]
    degree = int(random.choice([2, 3])) if dim == 2 else 2
    return bend(flat.raised(degree), random.choice([1, -0.5]))


def curved_unstructured(dim: int, random: Random, focus: Array) -> Layout:
    """Delaunay cells of degree 2, bent into an arc."""
    flat = unstructured(dim, random, focus, coarsening=1.3)
    return bend(flat.raised(2), random.uniform(0.5, 1.5))


#: Each kind, with the dimensions that it comes in.
OTHER_CELLS = {
    "boxes": (boxes, (1, 2, 3)),
    "graded_boxes": (graded_boxes, (1, 2, 3)),
    "unstructured_boxes": (unstructured_boxes, (2, 3)),
    "curved_simplices": (functools.partial(_curved, SIMPLICES), (2, 3)),
    "curved_boxes": (functools.partial(_curved, TENSORS), (2, 3)),
    "curved_unstructured": (curved_unstructured, (2,)),
}
