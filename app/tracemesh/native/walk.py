"""Point location within one rank's cells."""

import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.native import library


def walk(
    *,
    cells: Indices,
    neighbours: Indices,
    first_cell: int,
    x: Reals,
    points: Reals,
    places: Indices,
    shortcut_from: float,
    hand_over: int,
) -> Reals:
    """Walk each point to the cell that contains it, to the boundary, or to another rank.

    Args:
        cells: This rank's cells, as rows of node numbers.
        neighbours: The global number of the cell behind each facet, or -1 at the boundary.
        first_cell: The global number of ``cells[0]``.
        x: The nodes' coordinates.
        points: What is sought, of shape ``(n, d)``.
        places: The global number of each point's first cell. Overwritten with its last.
        shortcut_from: A point that is further than so many cell heights from its first cell
            begins where the walk from an adjacent cell ended.
        hand_over: 0 to stay on this rank. Any other number also seeds the choices of a walk that
            circles, so that it does not circle between ranks in the same way again.

    Returns:
        The barycentric coordinates of the points that ended on this rank.
    """
    d = x.shape[1]
    weights = np.empty((len(points), d + 1))
    library.call(
        "walk",
        d=d,
        n=len(points),
        cells=cells,
        neighbours=neighbours,
        first=first_cell,
        count=len(cells),
        x=x,
        points=np.ascontiguousarray(points),
        place=places,
        weights=weights,
        shortcut=np.full(len(x), -1, np.int32),
        far=shortcut_from,
        leave=hand_over,
    )
    return weights
