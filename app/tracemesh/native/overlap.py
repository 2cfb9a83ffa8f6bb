"""Integrals over the intersections of simplices with the cells of one rank."""

import functools
import itertools
from dataclasses import dataclass

import basix
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.native import library

SIMPLICES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


@functools.cache
def factors(dim: int, degree: int) -> Indices:
    """A basis of the polynomials on a simplex: the barycentric coordinates in each product."""
    return np.array(list(itertools.combinations_with_replacement(range(dim + 1), degree)), np.int32)


@functools.cache
def _rule(dim: int, degree: int) -> tuple[Reals, Reals]:
    points, weights = basix.make_quadrature(SIMPLICES[dim], 2 * degree)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


@dataclass(frozen=True, kw_only=True)
class Piecewise:
    """Fields that are polynomials on each of a rank's simplices.

    Attributes:
        cells, neighbours, first_cell: As a ``Grid`` has them.
        x: The coordinates of the nodes.
        degree: That of the polynomials.
        coefficients: In the basis of :func:`factors`, of shape ``(cells, terms, fields)``.
        extremes: Minus each field's lower bound, and its upper one: ``(cells, 2, fields)``.
    """

    cells: Indices
    neighbours: Indices
    first_cell: int
    x: Reals
    degree: int
    coefficients: Reals
    extremes: Reals


def overlap(
    old: Piecewise, corners: Reals, guess: Reals, seeds: Indices
) -> tuple[Reals, Reals, Reals, Indices, Indices]:
    """Return ``moments``, ``coverage``, ``largest``, ``lowest`` and ``exits``: see the C loop."""
    dim, (count, terms, fields) = old.x.shape[1], guess.shape
    rule, weights = _rule(dim, old.degree)
    room = 4 * count
    while True:
        moments, largest = np.zeros(guess.shape), np.full((count, 2, fields), -np.inf)
        lowest, exits = np.empty(count, np.int64), np.empty((room, 2), np.int64)
        coverage, exit_count = np.zeros(count), np.zeros(1, np.int64)
        library.call(
            "overlap",
            d=dim,
            n=count,
            corners=corners,
            guess=guess,
            seeds=seeds,
            cells=old.cells,
            neighbours=old.neighbours,
            first=old.first_cell,
            count=len(old.cells),
            x=old.x,
            old=old.coefficients,
            extremes=old.extremes,
            degree=old.degree,
            terms=terms,
            fields=fields,
            factors=factors(dim, old.degree),
            points=len(weights),
            rule=rule,
            weights=weights,
            visited=np.full(len(old.cells), -1, np.int64),
            queue=np.empty(len(old.cells), np.int64),
            moments=moments,
            coverage=coverage,
            largest=largest,
            lowest=lowest,
            exits=exits,
            room=room,
            exit_count=exit_count,
        )
        if exit_count[0] <= room:
            return moments, coverage, largest, lowest, exits[: exit_count[0]]
        room = int(exit_count[0])
