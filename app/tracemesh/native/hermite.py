"""Hermite interpolation from the values and the gradients at a cell's corners."""

import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.native import library


def limited_hermite(
    *, corners: Indices, weights: Reals, x: Reals, values: Reals, gradients: Reals, cubic: float
) -> Reals:
    """Each point's value and its two bounds, of shape ``(points, fields, 3)``: see the C loop."""
    out = np.empty((len(corners), values.shape[1], 3))
    library.call(
        "hermite",
        d=x.shape[1],
        n=len(corners),
        width=corners.shape[1],
        corners=corners,
        weights=np.ascontiguousarray(weights),
        x=x,
        fields=values.shape[1],
        values=values,
        gradients=np.ascontiguousarray(gradients),
        cubic=cubic,
        out=out,
    )
    return out
