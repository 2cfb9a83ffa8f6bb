"""Warns when Euler's method in the plain ALE form loses more than the moving mesh can gain.

That form, ``(u - old)/dt - w·∇u``, changes the integral of u in each step δ of the mesh by

    -∫ (u - old) div δ - ∫ old det ∇δ        (the last term as it is in 2D).

Diffusion damps most errors, but not this one. So its sum over the steps, spread evenly over the
domain, is about the least that the error can be.
"""

import warnings

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.frame import Frame
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.parallel import global_sum

#: The comparison costs about an epoch, so it is made whenever the run has grown by this factor.
CHECK_GROWTH = 1.2
MESSAGE = (
    "Euler's method with mover.velocity has changed the integral of the field by more than a fixed "
    "mesh's whole error, so moving may do harm: write the time derivative as "
    "mover.time_derivative(v, u, old), which keeps the integral, or take shorter steps."
)


class LostIntegral:
    """Sums what the plain form loses, and warns once. Every method is collective.

    Args:
        metric: Its fields are watched, if they are solved for and their error is known.
        first_nodes: The mesh that would have stood fixed.
    """

    def __init__(self, metric: RelativeMetric, first_nodes: Reals) -> None:
        self._fields, self._model, self._first_nodes = metric.unknowns, metric.model, first_nodes
        #: The values of the last step, and what has been lost up to them.
        self.sums: tuple[Reals | None, Reals | float] = None, 0.0
        self._steps, self._next_check, self._has_warned = 0, 0.0, False

    def forget_last_step(self) -> None:
        """Go on from values that the last step has not led to."""
        self.sums = None, self.sums[1]

    def observe(self, frame: Frame, last_steps: Reals) -> None:
        """Take in the fields as they were solved for after these steps of the vertices."""
        if self._has_warned or not (self._fields and self._model):
            return
        old, lost = self.sums
        values = np.hstack([field.nodal_values(frame) for field in self._fields])
        if old is None:
            self.sums = values, lost
            return
        self.sums = values, lost + _lost_in_step(frame, last_steps, old, values)
        self._steps += 1
        if self._steps >= self._next_check:
            self._next_check = CHECK_GROWTH * self._steps
            if self._exceeds_fixed_error(frame, last_steps, values - old):
                self._has_warned = True
                warnings.warn(MESSAGE, UserWarning, stacklevel=3)

    def _exceeds_fixed_error(self, frame: Frame, last_steps: Reals, change: Reals) -> bool:
        """The fixed mesh's error is that of interpolation, and Euler's: about one step's change."""
        grid, fields = frame.grid, self._fields
        over_range = np.concatenate(
            [field.weights(frame) / (field.signal_range(frame) or np.inf) for field in fields]
        )
        slopes = np.hstack([field.gradient(frame) for field in fields])
        passed = np.einsum("nca,na->nc", slopes, last_steps @ frame.resolution.unstretching)
        at_fixed_places = grid.cell_mean((over_range * (change - passed)) ** 2).sum(axis=1)
        in_time = global_sum(grid.comm, frame.volumes @ at_fixed_places) ** 0.5
        # Some components may have no time derivative, and lose nothing. So the least loss counts.
        has_signal = np.concatenate([field.signal_ranges(frame) > 0 for field in fields])
        least_loss = min(abs(over_range * self.sums[1])[has_signal], default=0.0)
        least_error = least_loss / grid.volume(frame.x) ** 0.5
        if least_error <= in_time:
            return False
        assert self._model is not None
        in_space = self._model.relative_error(frame.moved(self._first_nodes), frame)
        return bool(least_error > in_time + in_space)


def _lost_in_step(frame: Frame, steps: Reals, old: Reals, new: Reals) -> Reals:
    """For each component. The integrals of div δ and det ∇δ are differences of cell volumes."""
    grid = frame.grid
    ahead, behind = grid.volumes(frame.x + steps), grid.volumes(frame.x - steps)
    divergence, determinant = (ahead - behind) / 2, (ahead + behind) / 2 - frame.volumes
    lost = divergence @ grid.cell_mean(new - old) + determinant @ grid.cell_mean(old)
    return global_sum(grid.comm, lost)
