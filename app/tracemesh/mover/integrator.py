"""Integrates the mesh's flow in physical time.

The *target* is the mesh that the metric wants now, and an epoch finds it. In each step, the
vertices close a share of their *gap* to it. While the target's *drift* predicts where it will be,
several steps share one epoch, and go straight to where the flow would have taken them. Gaps and
drifts are measured by :func:`deformation`.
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
#: The share of the gap that an epoch closes. The metric moves with the mesh, so more can swing.
SHARE = 0.5
#: The most steps to an epoch. Its share of their cost is then too small to be worth lowering.
LONGEST = 8
#: A step deforms the mesh by at most this much more than the target's drift does. The error that
#: motion adds to a time scheme goes with the square of a step, so a wide gap is closed in many.
CATCHING_UP = 0.02
#: A gap that a move at its default tolerance may leave, and that is not worth a step.
SETTLED = TOLERANCE / 3
#: A field stands still until a value has changed by this share of its range.
STILL = 1e-3


@dataclass
class Integrator:
    """Takes one time step of length ``dt`` from the mesh ``frame``. Every method is collective.

    Attributes:
        is_displaced: Whether the domain has moved in this step. No prediction knows of that, so
            such a step has an epoch of its own.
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
        """Return the mesh at the end of the step, or None if it is stuck."""
        metric, frame, moved = self.metric, self.frame, None
        values = metric.values(frame)
        if values.shape != self.prediction.values.shape:  # as on a new mesh
            self.prediction = replace(Prediction.unknown(frame.x), drift=self.prediction.drift)
        elif not self.is_displaced and self._is_as_predicted(values):
            moved = self._extrapolate()

        if moved is None and not (self.is_displaced or metric.has_signal(frame).any()):
            self.prediction, moved = Prediction.unknown(frame.x).at_rest(values), frame
        if moved is None:
            self.schedule.penalty.release()
            relaxation = constant(max(self._share, SHARE))
            epoch = self.schedule.epoch(frame, metric.tensors(frame), relaxation)
            if epoch.failure:
                self.prediction = Prediction.unknown(frame.x)
                return None
            gap = (epoch.frame.x - frame.x) / (epoch.fraction or 1)
            share, interval = self._correct(gap, values)
            moved = self._set_out(epoch, share, interval) if share else frame
        self.prediction = self.prediction.after(self.dt, moved.x - frame.x)
        return moved

    @property
    def _share(self) -> float:
        """The fraction of the gap that the flow closes in this step."""
        if self.response_time is None:
            return SHARE
        return -math.expm1(-self.dt / self.response_time) if self.response_time else 1.0

    def _is_as_predicted(self, values: Reals) -> bool:
        """Whether the last epoch's prediction serves for this step too."""
        prediction, metric, frame = self.prediction, self.metric, self.frame
        change = values - prediction.values
        if not global_any(frame.grid.comm, prediction.velocity):
            return not metric.is_changed(frame, change, STILL)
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

    def _correct(self, gap: Reals, values: Reals) -> tuple[float, int]:
        """Take in the gap that an epoch has found.

        Returns:
            The fraction of it to close in each step, which is 0 if the mesh is to stop, and the
            number of steps until the next epoch.
        """
        frame, dt = self.frame, self.dt
        last, new = self.prediction, self.prediction.corrected(gap, values)
        distance, pace = deformation(frame, gap), deformation(frame, dt * new.drift)
        turns_back = _are_opposed(frame, gap, last.velocity)
        # An unknown such as a pressure responds to the motion, and can keep the mesh oscillating.
        # A displaced mesh leads its target on purpose.
        if turns_back and not self.is_displaced:
            new = replace(new, share_limit=new.share_limit / 2)
        # A mesh that would turn back has come as near as the epochs can bring it.
        if (turns_back and distance < TOLERANCE) or self._is_settled(new, distance, pace):
            self.prediction = new.at_rest(values)
            return 0.0, 1
        self.prediction, share = new, self._share
        if self.response_time is None:
            share = min(share, new.share_limit)
            if share * distance > pace + CATCHING_UP:
                share = (pace + CATCHING_UP) / distance
        if self.is_displaced:
            return share, 1
        # The flow trails a drifting target by 1/share steps. Skipping keeps that lag, but is slow
        # to close the rest of the gap. A linear prediction's miss goes with the interval's square.
        lag = (1 - self._steps_ahead(share)) * dt / share * new.drift
        errors = gap - last.gap, gap - lag
        miss = max(deformation(frame, error) for error in errors)
        growth = math.sqrt(TOLERANCE / max(miss, TOLERANCE / 4))
        return share, max(1, min(round(growth * last.elapsed / dt), LONGEST))

    def _set_out(self, epoch: Epoch, share: float, interval: int) -> Frame:
        """Set the velocity for the steps until the next epoch, and take the first of them.

        Where no valid mesh lies that way, try a single step, and then the epoch's own mesh.
        """
        prediction, frame, dt = self.prediction, self.frame, self.dt
        ahead = self._steps_ahead(share)
        for steps in sorted({1, interval}, reverse=True):
            closed = min(1 - (1 - share) ** steps, max(self._share, SHARE))
            if steps == 1 and closed >= epoch.fraction and not ahead:
                break
            lead = (steps - closed / share + ahead) * dt
            way = min(closed, epoch.fraction) * prediction.gap + lead * prediction.drift
            if goal := self.schedule.frame_if_allowed(frame, frame.x + way):
                self.prediction = prediction.toward(goal.x - frame.x, steps * dt)
                if moved := goal if steps == 1 else self._extrapolate():
                    return moved
        self.prediction = prediction.toward(epoch.frame.x - frame.x, dt)
        return epoch.frame

    def _steps_ahead(self, share: float) -> float:
        """The lead, in steps of drift, that makes up for the lag where that matters.

        A remesher's band of fine cells is too narrow for any lag, so such a mesh ends each step at
        the target that the step began with. More lead would amplify the target's jitter, and
        for that reason the lead is damped as the share is.

        A displacement drags the mesh off its target. An unknown shows that a step later than a
        formula, since it is dragged along. As the metric fades, the target comes to move with the
        base, and no lead is needed.
        """
        if self.response_time is not None:
            return 0.0
        if not self.is_displaced:
            return (1 - SHARE) * self.prediction.share_limit if self.metric.unadapted else 0.0
        return self.metric.power * (1.0 if self.metric.unknowns else 1 - share)

    def _is_settled(self, new: Prediction, distance: float, pace: float) -> bool:
        """Whether the mesh has reached its target, and the fields are stationary."""
        last, frame = self.prediction, self.frame
        if distance + LONGEST * pace >= SETTLED:
            return False
        # Vertices that travel with a front see no change, so what they have passed counts too.
        velocity = last.velocity @ frame.resolution.unstretching
        passed = np.einsum("nca,na->nc", frame.gradient(new.values), velocity)
        change = last.elapsed * (abs(new.rates) + abs(passed))
        return not self.metric.is_changed(frame, change, STILL)


def _are_opposed(frame: Frame, first: Reals, second: Reals) -> bool:
    """Whether two motions of the vertices undo each other. Collective."""
    grid, unstretching = frame.grid, frame.resolution.unstretching
    # Small cells count most: they are at the fronts, and a step of any length is most to them.
    overlap = np.einsum("na,na->n", first @ unstretching, second @ unstretching) / frame.patches
    return bool(global_sum(grid.comm, overlap[: grid.owned].sum()) < 0)
