"""Tells a field that has nothing to adapt to, but round-off or a solver's noise."""

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_max, global_min, global_sum

#: A computed field that varies by less than this share of its size is constant: Krylov solvers
#: at their usual tolerance of 1e-8 leave a few times that.
CONSTANT = 1e-7
#: A computed field that its elements miss by less than this share is a polynomial that they hold.
HELD = 1e-10
#: Up to this share of its size, a variation is noise if it is white. So is a white field that
#: stays within ``NEAR_ZERO``, in any units: noise on zero has no scale of its own.
FAINT, NEAR_ZERO = 1e-3, 1e-6
#: One sweep of averaging changes white noise by over half its size, and a field by far less.
WHITE = 0.42
#: It does the same to a lone spike. But only noise changes by this share of its range on average.
WIDESPREAD = 0.02


def _spans(frame: Frame, columns: Reals) -> tuple[Reals, Reals]:
    """The range of each column, and its greatest magnitude."""
    rows = np.ascontiguousarray(columns.T)
    high, low = global_max(frame.grid.comm, rows, 1), global_min(frame.grid.comm, rows, 1)
    return high - low, np.maximum(high, -low)


def _is_noise(frame: Frame, values: Reals, spreads: Reals, sizes: Reals) -> bool:
    """Whether each component is constant, or faint and unrelated from one node to the next."""
    constant = spreads <= CONSTANT * sizes
    faint = (spreads <= FAINT * sizes) | (sizes <= NEAR_ZERO)
    if constant.all() or not faint.all():
        return bool(constant.all())
    grid, count = frame.grid, frame.grid.node_map.size_global
    own, smoothed = values[: grid.owned], grid.smooth(values, 1)[: grid.owned]
    mean = global_sum(grid.comm, own.sum(axis=0)) / count
    roughness = global_sum(grid.comm, abs(own - smoothed).sum(axis=0))
    deviation = global_sum(grid.comm, abs(own - mean).sum(axis=0))
    white = roughness > np.maximum(WHITE * deviation, WIDESPREAD * spreads * count)
    return bool(np.all(constant | white))


def signal_range(frame: Frame, values: Reals, gradient: Reals, *, computed: bool) -> float:
    """A field's range; 0 if it is linear to round-off, or is ``computed`` noise. Collective."""
    grid = frame.grid
    spreads, sizes = _spans(frame, values)
    if computed and _is_noise(frame, values, spreads, sizes):
        return 0.0
    slopes = gradient.reshape(grid.size, values.shape[1] * grid.dim)
    slope_spread, slope = (each.max() for each in _spans(frame, slopes))
    spacing = global_min(grid.comm, frame.volumes) ** (1 / grid.dim)
    round_off = 1e-13 * (sizes.max() + slope * global_max(grid.comm, abs(frame.unstretched)))
    linear = slope_spread <= 1e-10 * slope + round_off / spacing
    return 0.0 if linear else float(max(spreads.max(), 1e-300))


def is_held(frame: Frame, values: Reals, derivatives: Reals, order: int) -> bool:
    """Whether derivatives of this order change a computed field by no more than noise."""
    grid = frame.grid
    reach = (frame.patches / grid.valence) ** (order / grid.dim)
    by_component = np.ascontiguousarray(abs(derivatives).transpose(1, 2, 0)) * reach
    changes = global_max(grid.comm, by_component, (1, 2))
    sizes = _spans(frame, values)[1]
    # A component that is zero, or nearly, has the noise of the others.
    return bool(np.all(changes <= HELD * np.where(sizes > HELD * sizes.max(), sizes, sizes.max())))
