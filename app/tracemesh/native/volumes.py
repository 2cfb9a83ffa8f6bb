"""The volumes of simplices."""

import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.native import library


def signed_volumes(*, cells: Indices, x: Reals) -> Reals:
    """The volume of each cell, with the sign of its orientation."""
    volumes = np.empty(len(cells))
    library.call("volumes", d=x.shape[1], n=len(cells), cells=cells, x=x, out=volumes)
    return volumes
