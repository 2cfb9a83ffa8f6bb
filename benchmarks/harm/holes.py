"""Unstructured meshes of a rectangle with a round hole, graded toward the hole."""

import numpy as np
from scipy.spatial import Delaunay

from harm.meshes import Array, Layout

#: Rounds in which edges that are too short push their ends apart, as in Persson and Strang (2004).
ROUNDS = 120


def rectangle_with_hole(
    corners: Array, centre: Array, radius: float, facets: int, coarsest: float, seed: int
) -> Layout:
    """The hole has ``facets`` equal facets. About a corner, it is a quarter of such a hole."""
    (low, high), finest = np.asarray(corners, float), 2 * np.pi * radius / facets

    def clearance(points: Array) -> Array:
        return np.linalg.norm(points - centre, axis=-1) - radius

    def size(points: Array) -> Array:
        return np.minimum(finest + 0.2 * abs(clearance(points)), coarsest)

    def side(start: Array, end: Array) -> Array:
        line = np.linspace(start, end, 2000)
        line = line[clearance(line) > 0]
        steps = np.cumsum(np.linalg.norm(end - start) / 2000 / size(line))
        marks = np.linspace(steps[0], steps[-1], round(steps[-1]) + 1)
        points = np.column_stack([np.interp(marks, steps, axis) for axis in line.T])
        return points[clearance(points) > finest / 2]

    angles = 2 * np.pi * np.arange(facets) / facets
    rim = centre + radius * np.column_stack([np.cos(angles), np.sin(angles)]).round(15)
    box = np.array([low, [high[0], low[1]], high, [low[0], high[1]]])
    sides = [side(start, end) for start, end in zip(box, np.roll(box, -1, 0), strict=True)]
    fixed = np.unique(np.vstack([rim[(rim >= low).all(axis=1)], *sides]).round(14), axis=0)

    def is_inside(points: Array) -> Array:
        to_sides = np.minimum(points - low, high - points).min(axis=1)
        return np.minimum(to_sides, clearance(points)) > 0.4 * size(points)

    def triangles(points: Array) -> Array:
        cells = Delaunay(points).simplices
        return cells[clearance(points[cells]).max(axis=1) > 1e-9]

    random = np.random.default_rng(seed)
    count = round(np.prod(high - low) / (0.87 * finest**2))
    free = random.uniform(low, high, (count, 2))
    free = free[is_inside(free) & (random.random(count) < (finest / size(free)) ** 2)]
    for _ in range(ROUNDS):
        points = np.vstack([fixed, free])
        ends = np.unique(
            np.sort(triangles(points)[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)), axis=0
        )
        edges = points[ends[:, 1]] - points[ends[:, 0]]
        lengths, wanted = np.linalg.norm(edges, axis=1), size(points[ends].mean(axis=1))
        wanted *= 1.2 * np.mean(lengths / wanted)
        pushes = 0.2 * edges * np.maximum(wanted / lengths - 1, 0)[:, None]
        np.add.at(points, ends, np.stack([-pushes, pushes], axis=1))
        free = np.where(is_inside(points[len(fixed) :])[:, None], points[len(fixed) :], free)
    points = np.vstack([fixed, free])
    return Layout(points, triangles(points))
