"""Turns the periodic links of a Gmsh file into the mover's translations."""

import meshio
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.io import contents as common

#: Steps between linked nodes that differ by less than this share of their length are equal.
EQUAL = 1e-6


def translations(contents: meshio.Mesh, dim: int) -> tuple[list[Reals], Indices]:
    """The distinct translations of the links between sides, and the nodes of all other links.

    The others, such as the two sides of a sector, stay periodic by staying where they are.
    """

    def is_known(steps: Reals) -> bool:
        tolerance = EQUAL * np.linalg.norm(steps[0])
        return any(
            abs(sign * steps - each).max() <= tolerance for each in found for sign in (1, -1)
        )

    found: list[Reals] = []
    links = common.extras(contents).periodic_links
    steps = [np.subtract(*contents.points[pairs.T]) for pairs in links]
    for each in sorted(steps, key=len, reverse=True):
        # One pair of points is a translation whatever its link is, so it tells nothing.
        is_uniform = 0 < np.linalg.norm(each[0]) and np.ptp(
            each, axis=0
        ).max() <= EQUAL * np.linalg.norm(each[0])
        if is_uniform and (len(each) > 1 or dim == 1) and not is_known(each):
            found.append(each.mean(axis=0))
    others = [pairs.ravel() for pairs, each in zip(links, steps, strict=True) if not is_known(each)]
    return found, np.concatenate([np.empty(0, np.int64), *others])
