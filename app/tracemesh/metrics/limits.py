"""Bounds on a metric, and on the cells that it leads to."""

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.frame import Frame
from tracemesh.native.kernels import pointwise
from tracemesh.parallel import global_min, global_sum
from tracemesh_forms.metrics import not_flatter

#: Up to this limit, eigenvalues in closed form are accurate enough, and several times faster.
MILD_ANISOTROPY = 1e3
#: Bounding the density changes its mean, on which the bounds depend. This many iterations suffice.
ROUNDS = 30


def bound_requests(
    frame: Frame, metric: Reals, size_ratio: float | None, anisotropy: float | None
) -> Reals:
    """Bound the ratios of the edge lengths that the metric requests. Collective."""
    comm = frame.grid.comm
    if size_ratio is None and anisotropy and anisotropy <= MILD_ANISOTROPY:
        return pointwise(comm, not_flatter, metric, anisotropy)
    values, axes = np.linalg.eigh(metric)
    if anisotropy is not None:
        values = np.maximum(values, values[:, -1:] / anisotropy**2)
    if size_ratio is not None:
        values = np.minimum(values, global_min(comm, values) * size_ratio**2)
    return (axes * values[:, None]) @ axes.transpose(0, 2, 1)


def _stretches(frame: Frame, reference: Reals) -> Reals:
    """The principal stretches of the cells around each node, from the least to the greatest."""
    grid = frame.grid
    squares = grid.squared_stretches(reference @ frame.resolution.unstretching, frame.unstretched)
    logarithms = grid.patch_mean(np.log(np.maximum(squares, 1e-300)), np.ones(len(squares)))
    return np.exp(grid.periodic_mean(logarithms, grid.valence) / 2)


def bound_aspects(frame: Frame, reference: Reals, metric: Reals, anisotropy: float) -> Reals:
    """Bound the metric so that the resulting cells stay near an aspect ratio. Collective.

    A mesh gives a cell the volume that is asked of it, but often not the shape: along a front it
    has no cells to spare, so the whole change goes into one direction. So a volume may change only
    as far as that direction alone can take it, with the others as they are now.
    """
    grid, stretches = frame.grid, _stretches(frame, reference)
    shortest, longest = stretches[:, -1] / anisotropy, stretches[:, 0] * anisotropy
    # Volumes are relative to the mean. No bound asks for more than to leave a cell as it was.
    mean_volume = grid.volume(frame.x) / grid.volume(reference)
    least = np.minimum(shortest * stretches[:, 1:].prod(axis=1) / mean_volume, 1)
    greatest = np.maximum(longest * stretches[:, :-1].prod(axis=1) / mean_volume, 1)

    values, axes = np.linalg.eigh(metric)
    weights = frame.patches[: grid.owned] / global_sum(grid.comm, frame.patches[: grid.owned].sum())
    bounded = density = np.sqrt(values.prod(axis=1))
    for _ in range(ROUNDS):
        mean = global_sum(grid.comm, weights @ bounded[: grid.owned])
        bounded = mean / np.clip(mean / density, least, greatest)

    # The finest direction is relaxed first, or the cells would be stretched along the front.
    values[:, -1] = np.clip(values[:, -1] * (bounded / density) ** 2, values[:, 0], values[:, -1])
    values *= ((bounded**2 / values.prod(axis=1)) ** (1 / grid.dim))[:, None]
    return (axes * values[:, None]) @ axes.transpose(0, 2, 1)
