"""Turns the periodic links of a Gmsh file into the mover's translations."""

import meshio
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.io import contents as common

#: Steps between linked nodes that differ by less than this fraction of their length are equal.
EQUAL = 1e-6


def translations(contents: meshio.Mesh, dim: int) -> list[Reals]:
    """The distinct translations of the links."""
    found: list[Reals] = []
    for steps in sorted(_steps(contents), key=len, reverse=True):
        length = np.linalg.norm(steps[0])
        is_uniform = length > 0 and np.ptp(steps, axis=0).max() <= EQUAL * length
        # One pair of points is a translation whatever its link is, so it tells nothing.
        if is_uniform and (len(steps) > 1 or dim == 1) and not _is_among(steps, found):
            found.append(steps.mean(axis=0))
    return found


def other_nodes(contents: meshio.Mesh, sliding: list[Reals]) -> Indices:
    """The nodes of the links that are none of these translations, such as a sector's two sides.

    They stay periodic by staying where they are.
    """
    links = zip(common.extras(contents).periodic_links.values(), _steps(contents), strict=True)
    others = [pairs.ravel() for pairs, steps in links if not _is_among(steps, sliding)]
    return np.concatenate([np.empty(0, np.int64), *others])


def _steps(contents: meshio.Mesh) -> list[Reals]:
    links = common.extras(contents).periodic_links.values()
    return [np.subtract(*contents.points[pairs.T]) for pairs in links]


def _is_among(steps: Reals, vectors: list[Reals]) -> bool:
    tolerance = EQUAL * np.linalg.norm(steps[0])
    return any(abs(sign * steps - each).max() <= tolerance for each in vectors for sign in (1, -1))
