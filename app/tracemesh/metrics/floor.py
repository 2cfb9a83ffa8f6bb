"""Preserves the refinement of the input mesh along its curved boundaries."""

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.geometry.base import Unadapted
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.grid import Grid
from tracemesh.native.kernels import pointwise
from tracemesh.parallel import global_any, global_sum
from tracemesh_forms.metrics import at_least

#: A boundary was refined on purpose where its cells have less than this fraction of the mean
#: volume.
REFINED = 0.5
#: Layers of cells that are kept. With two, the cells behind them still stretch them.
LAYERS = 5
#: Sweeps of averaging, over which the floor then fades.
FADING = 3


def _mean_density(frame: Frame, densities: Reals) -> float:
    patches = frame.patches[: frame.grid.owned]
    integral = patches @ densities[: frame.grid.owned]
    metric_volume, volume = global_sum(frame.grid.comm, [integral, patches.sum()])
    return float(metric_volume / volume)


def relative_densities(frame: Frame, metric: Reals) -> Reals:
    """Return ``sqrt(det M)`` at the nodes, over its mean in the domain. Collective."""
    densities = np.linalg.det(metric) ** 0.5
    return densities / _mean_density(frame, densities)


class BoundaryFloor:
    """Raises a metric near refined, curved boundaries, so that the cells there do not grow.

    Users refine at a hole or a body because they read a stress or a force from it. The L2 error
    is insensitive to those few small cells, and would move them to the far field.
    """

    def __init__(self, grid: Grid, curved: Mask, sizes: Reals) -> None:
        """``curved`` masks the owned nodes of curved boundaries; ``sizes`` are the reference's."""
        weights = grid.fill_ghosts(curved & (sizes[: grid.owned] < REFINED))
        self._applies = global_any(grid.comm, weights)
        if self._applies:
            weights = grid.smooth((grid.smooth(weights, LAYERS) > 0).astype(float), FADING)
        self._nodes = np.flatnonzero(weights)
        self._weights = weights[self._nodes, None, None]

    def raised(self, frame: Frame, metric: Reals, unadapted: Unadapted | None) -> Reals:
        """The metric with this floor. Collective."""
        if not self._applies:
            return metric
        grid, near, raised = frame.grid, metric[self._nodes], metric.copy()
        # Where the metric has its mean density, a cell keeps the size of its reference cell.
        neutral = _mean_density(frame, np.linalg.det(metric) ** 0.5) ** (2 / grid.dim)
        raised[self._nodes] += self._weights * (
            pointwise(grid.comm, at_least, near, neutral) - near
        )
        if unadapted and unadapted.densities is not None:  # whose cells are larger than the input's
            shortfall = unadapted.densities / relative_densities(frame, raised)
            factors = np.maximum(shortfall[self._nodes, None, None], 1)
            raised[self._nodes] *= factors ** (2 * self._weights / grid.dim)
        return raised
