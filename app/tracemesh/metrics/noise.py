"""Detects fields that are linear, or consist of round-off or solver noise."""

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_bounds, global_max, global_min, global_sum

#: A computed field that varies by less than this fraction of its size is constant: Krylov solvers
#: at their usual tolerance of 1e-8 leave a few times that.
CONSTANT = 1e-7
#: A computed field with a smaller relative interpolation error is represented exactly.
REPRESENTED = 1e-10
#: Up to this fraction of its size, a variation is noise if it is white. So is a white field that
#: stays within ``NEAR_ZERO``, in any units: noise on zero has no scale of its own.
FAINT, NEAR_ZERO = 1e-3, 1e-6
#: One sweep of averaging changes white noise by over half its size, and a field by far less.
WHITE = 0.42
#: It does the same to a lone spike. But only noise changes by this fraction of its range on
#: average.
WIDESPREAD = 0.02


def _spans(frame: Frame, columns: Reals) -> tuple[Reals, Reals]:
    """The range of each column, and its greatest magnitude."""
    low, high = global_bounds(frame.grid.comm, columns)
    return high - low, np.maximum(high, -low)


def _is_white(frame: Frame, values: Reals, spreads: Reals) -> Mask:
    """For each component, whether it is uncorrelated between neighbouring nodes."""
    grid, count = frame.grid, frame.grid.node_map.size_global
    own, smoothed = values[: grid.owned], grid.smooth(values, 1)[: grid.owned]
    mean = global_sum(grid.comm, own.sum(axis=0)) / count
    roughness = global_sum(grid.comm, abs(own - smoothed).sum(axis=0))
    deviation = global_sum(grid.comm, abs(own - mean).sum(axis=0))
    return roughness > np.maximum(WHITE * deviation, WIDESPREAD * spreads * count)


def _is_noise(frame: Frame, values: Reals, spreads: Reals, sizes: Reals, alike: Mask) -> Mask:
    """For each component, whether it is constant, or faint and white."""
    shared = (alike * (CONSTANT * spreads + REPRESENTED * sizes)).max(axis=1)
    constant = spreads <= np.maximum(CONSTANT * sizes, shared)
    faint = ~constant & ((spreads <= FAINT * sizes.max()) | (sizes <= NEAR_ZERO))
    return constant | (faint & _is_white(frame, values, spreads)) if faint.any() else constant


def signal_ranges(
    frame: Frame, values: Reals, gradient: Reals, *, computed: bool, alike: Mask
) -> Reals:
    """Each component's range, or 0 if it is ``computed`` noise. Collective.

    All are 0 if the others are linear to round-off. ``alike`` says for each pair of components
    whether they are of one vector, and so share their noise.
    """
    grid = frame.grid
    spreads, sizes = _spans(frame, values)
    slopes = gradient.reshape(grid.size, values.shape[1] * grid.dim)
    slope_spread, slope = (each.reshape(-1, grid.dim).max(axis=1) for each in _spans(frame, slopes))
    spacing = global_min(grid.comm, frame.volumes) ** (1 / grid.dim)
    round_off = 1e-13 * (sizes + slope * global_max(grid.comm, abs(frame.unstretched)))
    linear = slope_spread <= 1e-10 * slope + round_off / spacing
    noise = _is_noise(frame, values, spreads, sizes, alike) if computed else spreads == 0
    return np.where(noise | np.all(linear | noise), 0.0, spreads)


def is_represented(frame: Frame, values: Reals, derivatives: Reals, order: int) -> Mask:
    """For each component, whether derivatives of this order change it by no more than noise."""
    grid = frame.grid
    reach = (frame.patches / grid.valence) ** (order / grid.dim)
    by_component = np.ascontiguousarray(abs(derivatives).transpose(1, 2, 0)) * reach
    changes = global_max(grid.comm, by_component, (1, 2))
    return changes <= REPRESENTED * _spans(frame, values)[1]
