"""Warns when the conservation error of the non-conservative ALE form outweighs the gain.

With backward Euler, that form, ``(u - old)/dt - w·∇u``, changes the integral of u in each step δ of
the mesh by

    -∫ (u - old) div δ - ∫ old det ∇δ        (the last term as it is in 2D).

Diffusion damps most errors, but not this one. So its sum over the steps, spread evenly over the
domain, is roughly a lower bound of the error.
"""

from dataclasses import dataclass, replace

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.errors import warn
from tracemesh.geometry.frame import Frame
from tracemesh.metrics.fields import Field
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.parallel import global_sum

#: The comparison costs about an epoch, so it is made whenever the run has grown by this factor.
CHECK_GROWTH = 1.2
MESSAGE = (
    "Backward Euler with mover.velocity has changed the integral of the field by more than the "
    "total error of a fixed mesh, so moving may increase the error: use the conservative form "
    "mover.time_derivative(v, u, old), or shorter time steps."
)


@dataclass(frozen=True)
class Loss:
    """The conservation error so far.

    Attributes:
        values: The fields' nodal values at the last step, or None after a restart.
        integrals: The loss up to them, for each component.
        steps: How many steps have been summed.
        next_check: The number of steps at which to compare next. Infinite after the warning.
    """

    values: Reals | None = None
    integrals: Reals | float = 0.0
    steps: int = 0
    next_check: float = 0.0


def observed(loss: Loss, metric: RelativeMetric, frame: Frame, step: Reals, fixed: Reals) -> Loss:
    """Add what the metric's unknowns lost in this step, and warn once. Collective.

    ``fixed`` has the nodes of the fixed mesh to compare with.
    """
    if loss.next_check == np.inf or not (metric.unknowns and metric.model):
        return loss
    values = np.hstack([field.nodal_values(frame) for field in metric.unknowns])
    if loss.values is None:
        return replace(loss, values=values)
    lost, count = loss.integrals + _lost_in_step(frame, step, loss.values, values), loss.steps + 1
    if count < loss.next_check:
        return Loss(values, lost, count, loss.next_check)
    excess = _excess(metric.unknowns, frame, step, values - loss.values, lost)
    if excess > 0 and excess > metric.model.relative_error(frame.moved(fixed), frame):
        warn(MESSAGE)
        return Loss(next_check=np.inf)
    return Loss(values, lost, count, CHECK_GROWTH * count)


def _excess(fields: list[Field], frame: Frame, step: Reals, change: Reals, lost: Reals) -> float:
    """The error due to the loss, less Euler's error on a fixed mesh: about one step's change."""
    grid = frame.grid
    over_range = np.concatenate(
        [field.weights(frame) / (field.signal_range(frame) or np.inf) for field in fields]
    )
    slopes = np.hstack([field.gradient(frame) for field in fields])
    passed = np.einsum("nca,na->nc", slopes, step @ frame.resolution.unstretching)
    at_fixed_places = grid.cell_mean((over_range * (change - passed)) ** 2).sum(axis=1)
    in_time = global_sum(grid.comm, frame.volumes @ at_fixed_places) ** 0.5
    # Some components may have no time derivative, and lose nothing. So the least loss counts.
    has_signal = np.concatenate([field.signal_ranges(frame) > 0 for field in fields])
    least_loss = min(abs(over_range * lost)[has_signal], default=0.0)
    return least_loss / grid.volume(frame.x) ** 0.5 - in_time


def _lost_in_step(frame: Frame, steps: Reals, old: Reals, new: Reals) -> Reals:
    """For each component. The integrals of div δ and det ∇δ are differences of cell volumes."""
    grid = frame.grid
    ahead, behind = grid.volumes(frame.x + steps), grid.volumes(frame.x - steps)
    divergence, determinant = (ahead - behind) / 2, (ahead + behind) / 2 - frame.volumes
    lost = divergence @ grid.cell_mean(new - old) + determinant @ grid.cell_mean(old)
    return global_sum(grid.comm, lost)
