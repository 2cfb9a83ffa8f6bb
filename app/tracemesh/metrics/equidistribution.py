"""From the curvature of a field to the metric that equidistributes its error."""

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.frame import Frame
from tracemesh.native.kernels import pointwise
from tracemesh.parallel import global_max, global_sum
from tracemesh_forms import metrics as forms

#: Where a field is flat, cells grow by no more than this many times the volume ratio. Without a
#: bound, cells would be drawn out of thin boundary layers, however far away.
GREATEST_GROWTH = 2.0
#: A remesher gets this many times the volume ratio. That lowers most errors by a fifth or more.
NEW_MESH_GAIN = 3.0
#: For each norm: the metric at a point, and its volume with that volume's derivative.
FORMULAS = {
    "L2": (forms.hessian_metric, forms.hessian_volume),
    "H1": (forms.slope_error_metric, forms.slope_error_volume),
}


def _mean_weights(frame: Frame) -> Reals:
    """The owned nodes' weights in a mean over the cells, and in one over space. Collective."""
    sizes = frame.resolution.sizes
    by_cells = frame.patches if sizes is None else frame.patches / sizes
    means = np.array([by_cells, frame.patches])[:, : frame.grid.owned]
    return means / global_sum(frame.grid.comm, means.sum(axis=1))[:, None]


def with_floor(
    frame: Frame, curvature: Reals, *, degree: float, norm: str, volume_ratio: float
) -> Reals:
    """The metric of ``I + curvature/α``, with α such that it has the volume ratio. Collective."""
    comm, d, owned = frame.grid.comm, frame.grid.dim, curvature[: frame.grid.owned]
    metric, volume = FORMULAS[norm]
    # The ratio distributes cells, so each node is weighted by its number of cells.
    means = _mean_weights(frame)
    # Where a field is flat, elements of higher degree tolerate cells that are larger still.
    ratio = volume_ratio ** ((degree + 1) / 2)
    if frame.resolution.is_for_new_mesh:  # which needs few cells to span the flat parts
        ratio *= NEW_MESH_GAIN
    bounds = ratio * np.array([1, GREATEST_GROWTH])
    alpha = global_sum(comm, means[0] @ abs(np.einsum("naa->n", owned)) ** 0.5) ** 2 / d
    if not alpha > 0:
        return curvature + np.eye(d)
    alpha /= ratio**3
    # ln(volume) is convex in ln(alpha), so Newton's method cannot fail.
    for _ in range(50):
        volumes, slopes = global_sum(comm, means @ pointwise(comm, volume, owned, alpha, degree)).T
        step = np.max(np.log(volumes / bounds) * volumes / slopes)
        alpha *= np.exp(max(step, -10))
        if abs(step) < 1e-2:  # the remaining error is about its square
            break
    # A jump would otherwise ask for cells so thin that round-off decides their shape.
    alpha = max(alpha, 1e-10 * global_max(comm, curvature))
    return pointwise(comm, metric, curvature, alpha, degree)


def rounded(frame: Frame, metric: Reals, degree: int) -> Reals:
    """Remove the anisotropy that is common to the whole domain. Collective."""
    comm, weights = frame.grid.comm, _mean_weights(frame)[0]
    usual = global_sum(comm, weights @ pointwise(comm, forms.roundness, metric[: len(weights)]))
    return pointwise(comm, forms.rounded, metric, usual ** (2 / degree))
