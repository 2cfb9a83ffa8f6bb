"""Tells a field that has nothing to adapt to, but round-off or a solver's noise."""

import numpy as np

from tracemesh.geometry.frame import Frame
from tracemesh.parallel import Array, greatest, least, total

#: A computed field that varies by less than this share of its size is constant: Krylov solvers
#: at their usual tolerance of 1e-8 leave a few times that.
CONSTANT = 1e-7
#: A computed field that its elements miss by less than this share is a polynomial that they hold.
HELD = 1e-10
#: One sweep of averaging changes white noise by over half its size, and a field by far less.
WHITE = 0.42
#: It does the same to a lone spike. But only noise changes by this share of its range on average.
WIDESPREAD = 0.02


def _span(frame: Frame, columns: Array) -> tuple[float, float]:
    """The greatest range of a column, and the greatest magnitude."""
    rows = np.ascontiguousarray(columns.T)
    high, low = greatest(frame.grid.comm, rows, 1), least(frame.grid.comm, rows, 1)
    return float(np.max(high - low)), float(np.max(np.maximum(high, -low)))


def _is_white(frame: Frame, values: Array, spread: float) -> bool:
    """Whether neighbouring values are unrelated. This finds noise on zero, which has no scale."""
    grid, count = frame.grid, frame.grid.node_map.size_global
    own = values[: grid.owned]
    mean = total(grid.comm, np.ones(len(own)) @ own) / count
    smoothed = grid.smooth(values, 1)[: grid.owned]
    roughness, deviation = total(grid.comm, [abs(own - smoothed).sum(), abs(own - mean).sum()])
    return roughness > max(WHITE * deviation, WIDESPREAD * spread * count)


def signal_range(frame: Frame, values: Array, gradient: Array, *, computed: bool) -> float:
    """A field's range; 0 if it is linear to round-off, or is ``computed`` noise. Collective."""
    grid = frame.grid
    spread, size = _span(frame, values)
    if computed and (spread <= CONSTANT * size or _is_white(frame, values, spread)):
        return 0.0
    slope_spread, slope = _span(frame, gradient.reshape(grid.size, values.shape[1] * grid.dim))
    spacing = least(grid.comm, frame.volumes) ** (1 / grid.dim)
    round_off = 1e-13 * (size + slope * greatest(grid.comm, abs(frame.unstretched)))
    linear = slope_spread <= 1e-10 * slope + round_off / spacing
    return 0.0 if linear else max(spread, 1e-300)


def is_held(frame: Frame, values: Array, derivatives: Array, order: int) -> bool:
    """Whether derivatives of this order change a computed field by no more than noise."""
    grid = frame.grid
    reach = (frame.patches / grid.valence) ** (order / grid.dim)
    change = greatest(grid.comm, abs(derivatives) * reach[:, None, None])
    return change <= HELD * greatest(grid.comm, abs(values))
