"""Gradient recovery."""

import math

import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.native import library


def patch_gradients(*, cells: Indices, x: Reals, nodal: Reals) -> Reals:
    """The integral of a P1 field's gradient over the given cells around each node.

    Returns:
        An array of shape ``(nodes, components * d)``, with the derivative running fastest.
    """
    d, width = x.shape[1], math.prod(nodal.shape[1:])
    sums, rows = np.zeros((len(x), width * d)), np.ascontiguousarray(nodal)
    library.call(
        "add_gradients", d=d, n=len(cells), cells=cells, x=x, nodal=rows, width=width, out=sums
    )
    return sums


def mass_product(*, cells: Indices, volumes: Reals, nodal: Reals) -> Reals:
    """The P1 mass matrix of the given cells, times a nodal field and the corners of a cell."""
    d, width, sums = cells.shape[1] - 1, math.prod(nodal.shape[1:]), np.zeros(nodal.shape)
    arrays = {"cells": cells, "volumes": volumes, "nodal": np.ascontiguousarray(nodal)}
    library.call("add_masses", d=d, n=len(cells), width=width, out=sums, **arrays)
    return sums
