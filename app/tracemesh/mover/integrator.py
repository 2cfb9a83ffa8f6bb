"""Integrates the mesh flow in physical time.

The *target* is the mesh that is adapted to the current metric, and an epoch estimates it. In each
step the vertices move by a relaxation factor times their displacement to the target. While the
target's velocity, or *drift*, predicts its position, one epoch serves several steps, in which the
vertices move along straight lines. Displacements are measured by :func:`deformation`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.flow.core.epoch import Epoch
from tracemesh.flow.steady.relaxation import constant
from tracemesh.flow.steady.schedule import SteadySchedule
from tracemesh.geometry.frame import Frame
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.mover.prediction import Prediction, deformation
from tracemesh.parallel import global_any, global_sum

#: The error allowed in predicting the target, and in predicting a field, over its range.
TOLERANCE = 0.03
#: The default relaxation factor. The metric moves with the mesh, so a greater one can oscillate.
RELAXATION = 0.5
#: The maximum number of steps per epoch. The epoch's cost is then negligible.
LONGEST = 8
#: A step deforms the mesh by at most this much more than the drift does. The error that mesh motion
#: adds to a time scheme is quadratic in the step, so a distant target is approached gradually.
CATCH_UP = 0.02
#: A distance to the target that ``move`` may leave by default, and that is not worth a step.
NEGLIGIBLE_DISTANCE = TOLERANCE / 3
#: A field counts as unchanged until a value has changed by this fraction of its range.
UNCHANGED = 1e-3


@dataclass
class Integrator:
    """Takes one time step of length ``dt`` from the mesh ``frame``. Every method is collective.

    Attributes:
        is_displaced: Whether the domain has moved in this step. The prediction does not include
            that, so such a step has an epoch of its own.
        prediction: That from the last step, which :meth:`advance` replaces by that for the next.
    """

    metric: RelativeMetric
    schedule: SteadySchedule
    response_time: float | None
    frame: Frame
    dt: float
    is_displaced: bool
    prediction: Prediction

    def advance(self) -> Frame | None:
        """Return the mesh at the end of the step, or None if it has stalled."""
        metric, frame, moved = self.metric, self.frame, None
        values = metric.values(frame)
        if values.shape != self.prediction.values.shape:  # as on a new mesh
            self.prediction = replace(Prediction.unknown(frame.x), drift=self.prediction.drift)
        elif not self.is_displaced and self._is_as_predicted(values):
            moved = self._extrapolate()

        if moved is None and not (self.is_displaced or metric.has_signal(frame).any()):
            self.prediction, moved = Prediction.unknown(frame.x).stationary(values), frame
        if moved is None:
            self.schedule.penalty.release()
            relaxation = constant(max(self._factor, RELAXATION))
            epoch = self.schedule.epoch(frame, metric.tensors(frame), relaxation)
            if epoch.failure:
                self.prediction = Prediction.unknown(frame.x)
                return None
            to_target = (epoch.frame.x - frame.x) / (epoch.fraction or 1)
            factor, interval = self._correct(to_target, values)
            moved = self._plan_steps(epoch, factor, interval) if factor else frame
        self.prediction = self.prediction.after(self.dt, moved.x - frame.x)
        return moved

    @property
    def _factor(self) -> float:
        """The relaxation factor of this step."""
        if self.response_time is None:
            return RELAXATION
        return -math.expm1(-self.dt / self.response_time) if self.response_time else 1.0

    def _is_as_predicted(self, values: Reals) -> bool:
        """Whether the last epoch's prediction is still valid in this step."""
        prediction, metric, frame = self.prediction, self.metric, self.frame
        change = values - prediction.values
        if not global_any(frame.grid.comm, prediction.velocity):
            return not metric.is_changed(frame, change, UNCHANGED)
        is_within_interval = self.dt / 2 <= prediction.remaining <= LONGEST * self.dt
        unforeseen = change - prediction.elapsed * prediction.rates
        return is_within_interval and not metric.is_changed(frame, unforeseen, TOLERANCE)

    def _extrapolate(self) -> Frame | None:
        """The mesh after a step at the predicted velocity, if it is valid."""
        velocity, frame = self.prediction.velocity, self.frame
        if not global_any(frame.grid.comm, velocity):
            return frame
        x = frame.x + self.dt * velocity
        moved = frame.moved(self.schedule.energy.surfaces.snap(x[: frame.grid.owned]))
        return moved if moved.is_valid() else None

    def _correct(self, to_target: Reals, values: Reals) -> tuple[float, int]:
        """Update the prediction with the displacement to the target that an epoch has found.

        Returns:
            The relaxation factor of each step, which is 0 if the mesh is to stop, and the number of
            steps until the next epoch.
        """
        frame, dt = self.frame, self.dt
        last, new = self.prediction, self.prediction.corrected(to_target, values)
        distance, drift_per_step = deformation(frame, to_target), deformation(frame, dt * new.drift)
        reverses = _are_opposed(frame, to_target, last.velocity)
        # An unknown such as a pressure responds to the motion, and can keep the mesh oscillating.
        # A displaced mesh leads its target on purpose.
        if reverses and not self.is_displaced:
            new = replace(new, factor_limit=new.factor_limit / 2)
        # A mesh that would reverse is as close to its target as the epochs can bring it.
        if (reverses and distance < TOLERANCE) or self._has_reached_target(
            new, distance, drift_per_step
        ):
            self.prediction = new.stationary(values)
            return 0.0, 1
        self.prediction, factor = new, self._factor
        if self.response_time is None:
            factor = min(factor, new.factor_limit)
            if factor * distance > drift_per_step + CATCH_UP:
                factor = (drift_per_step + CATCH_UP) / distance
        if self.is_displaced:
            return factor, 1
        # The flow lags a drifting target by 1/factor steps. Skipping epochs preserves that lag, but
        # is slow to remove any other offset. The prediction error is quadratic in the interval.
        lag = (1 - self._steps_ahead(factor)) * dt / factor * new.drift
        errors = to_target - last.to_target, to_target - lag
        miss = max(deformation(frame, error) for error in errors)
        growth = math.sqrt(TOLERANCE / max(miss, TOLERANCE / 4))
        return factor, max(1, min(round(growth * last.elapsed / dt), LONGEST))

    def _plan_steps(self, epoch: Epoch, factor: float, interval: int) -> Frame:
        """Set the velocity for the steps until the next epoch, and take the first of them.

        If that gives no valid mesh, try a single step, and then the epoch's own mesh.
        """
        prediction, frame, dt = self.prediction, self.frame, self.dt
        ahead = self._steps_ahead(factor)
        for steps in sorted({1, interval}, reverse=True):
            closed = min(1 - (1 - factor) ** steps, max(self._factor, RELAXATION))
            if steps == 1 and closed >= epoch.fraction and not ahead:
                break
            lead = (steps - closed / factor + ahead) * dt
            displacement = (
                min(closed, epoch.fraction) * prediction.to_target + lead * prediction.drift
            )
            if goal := self.schedule.frame_if_allowed(frame, frame.x + displacement):
                self.prediction = prediction.toward(goal.x - frame.x, steps * dt)
                if moved := goal if steps == 1 else self._extrapolate():
                    return moved
        self.prediction = prediction.toward(epoch.frame.x - frame.x, dt)
        return epoch.frame

    def _steps_ahead(self, factor: float) -> float:
        """The lead, in steps of drift, that compensates for the lag where that matters.

        A remesher's band of fine cells is too narrow for any lag, so such a mesh ends each step at
        the target that the step began with. More lead would amplify the target's jitter, and
        for that reason the lead is damped like the relaxation factor.

        A displacement moves the mesh off its target. An unknown shows that a step later than a
        formula, since it keeps its nodal values. As the metric fades, the target comes to move with
        the base, and no lead is needed.
        """
        if self.response_time is not None:
            return 0.0
        if not self.is_displaced:
            return (1 - RELAXATION) * self.prediction.factor_limit if self.metric.unadapted else 0.0
        return self.metric.power * (1.0 if self.metric.unknowns else 1 - factor)

    def _has_reached_target(self, new: Prediction, distance: float, drift_per_step: float) -> bool:
        """Whether the mesh has reached its target, and the fields are stationary."""
        last, frame = self.prediction, self.frame
        if distance + LONGEST * drift_per_step >= NEGLIGIBLE_DISTANCE:
            return False
        # Vertices that travel with a front see no change, so add the convective derivative.
        velocity = last.velocity @ frame.resolution.unstretching
        passed = np.einsum("nca,na->nc", frame.gradient(new.values), velocity)
        change = last.elapsed * (abs(new.rates) + abs(passed))
        return not self.metric.is_changed(frame, change, UNCHANGED)


def _are_opposed(frame: Frame, first: Reals, second: Reals) -> bool:
    """Whether two motions of the vertices point in opposite directions. Collective."""
    grid, unstretching = frame.grid, frame.resolution.unstretching
    # Small cells have the most weight: they are at the fronts, and are the most strained.
    overlap = np.einsum("na,na->n", first @ unstretching, second @ unstretching) / frame.patches
    return bool(global_sum(grid.comm, overlap[: grid.owned].sum()) < 0)
