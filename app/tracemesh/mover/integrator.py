"""Integrates the mesh's flow in physical time.

The *target* is the mesh that the metric wants now, and an epoch finds it. In each step, the
vertices close a share of their *gap* to it. While the target's *drift* predicts where it will be,
several steps share one epoch, and go straight to where the flow would have taken them. Gaps and
drifts are measured by :func:`deformation`.
"""

import math
from dataclasses import replace

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.flow.core.epoch import Epoch, Schedule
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


class Integrator:
    """Takes the time steps. Every method is collective.

    Attributes:
        prediction: All that it remembers.
    """

    def __init__(self, metric: RelativeMetric, response_time: float | None, x: Reals) -> None:
        self._metric, self._response_time = metric, response_time
        self.prediction = Prediction.unknown(x)

    def restart(self) -> None:
        """Go on from a mesh that something else has moved."""
        self.prediction = Prediction.unknown(self.prediction.gap)

    def advance(
        self, schedule: Schedule, frame: Frame, dt: float, *, is_displaced: bool
    ) -> Frame | None:
        """The mesh after ``dt``, or None if it is stuck.

        No prediction knows of a displacement, so a step that has one has an epoch of its own.
        """
        metric, moved = self._metric, None
        if not isinstance(schedule, SteadySchedule):  # the paper's has a time scale of its own
            epoch = schedule.epoch(frame, metric.tensors(frame), 1.0)
            return None if epoch.failure else epoch.frame
        values = metric.values(frame)
        if values.shape != self.prediction.values.shape:  # as after a state from another metric
            self.restart()
        elif not is_displaced and self._is_as_predicted(frame, values, dt):
            moved = self._extrapolate(schedule, frame, dt)

        if moved is None and not (is_displaced or metric.has_signal(frame).any()):
            self.prediction, moved = Prediction.unknown(frame.x).at_rest(values), frame
        if moved is None:
            schedule.penalty.release()
            epoch = schedule.epoch(frame, metric.tensors(frame), max(self._share(dt), SHARE))
            if epoch.failure:
                self.restart()
                return None
            gap = (epoch.frame.x - frame.x) / (epoch.fraction or 1)
            share, interval = self._correct(frame, gap, values, dt, is_displaced)
            ahead = self._steps_ahead(share) if is_displaced else 0.0
            moved = (
                self._set_out(schedule, frame, epoch, dt, share, interval, ahead)
                if share
                else frame
            )
        self.prediction = self.prediction.after(dt, moved.x - frame.x)
        return moved

    def _is_as_predicted(self, frame: Frame, values: Reals, dt: float) -> bool:
        """Whether the last epoch's prediction serves for this step too."""
        prediction, metric = self.prediction, self._metric
        change = values - prediction.values
        if not global_any(frame.grid.comm, prediction.velocity):
            return not metric.is_changed(frame, change, STILL)
        is_within_interval = dt / 2 <= prediction.remaining <= LONGEST * dt
        unforeseen = change - prediction.elapsed * prediction.rates
        return is_within_interval and not metric.is_changed(frame, unforeseen, TOLERANCE)

    def _extrapolate(self, schedule: Schedule, frame: Frame, dt: float) -> Frame | None:
        """The mesh after ``dt`` at the predicted velocity, if it is valid."""
        velocity, grid = self.prediction.velocity, frame.grid
        if not global_any(grid.comm, velocity):
            return frame
        x = frame.x + dt * velocity
        moved = frame.moved(schedule.energy.surfaces.snap(x[: grid.owned]))
        return moved if moved.is_valid() else None

    def _correct(
        self, frame: Frame, gap: Reals, values: Reals, dt: float, is_displaced: bool
    ) -> tuple[float, int]:
        """Take in the gap that an epoch has found.

        Returns:
            The share of it to close in each step, which is 0 if the mesh is to rest, and the
            number of steps until the next epoch.
        """
        last, new = self.prediction, self.prediction.corrected(gap, values)
        distance, pace = deformation(frame, gap), deformation(frame, dt * new.drift)
        turns_back = _are_opposed(frame, gap, last.velocity)
        # An unknown such as a pressure answers the motion, and can keep the mesh swinging. A
        # displaced mesh leads its target on purpose.
        if turns_back and not is_displaced:
            new = replace(new, share_limit=new.share_limit / 2)
        # A mesh that would turn back has come as near as the epochs can bring it.
        if (turns_back and distance < TOLERANCE) or self._is_settled(frame, new, distance, pace):
            self.prediction = new.at_rest(values)
            return 0.0, 1
        self.prediction, share = new, self._share(dt)
        if self._response_time is None:
            share = min(share, new.share_limit)
            if share * distance > pace + CATCHING_UP:
                share = (pace + CATCHING_UP) / distance
        if is_displaced:
            return share, 1
        # The flow trails a drifting target by 1/share steps. Skipping keeps that lag, but is slow
        # to close the rest of the gap. A linear prediction's miss goes with the interval's square.
        errors = gap - last.gap, gap - dt / share * new.drift
        miss = max(deformation(frame, error) for error in errors)
        growth = math.sqrt(TOLERANCE / max(miss, TOLERANCE / 4))
        return share, max(1, min(round(growth * last.elapsed / dt), LONGEST))

    def _set_out(
        self,
        schedule: SteadySchedule,
        frame: Frame,
        epoch: Epoch,
        dt: float,
        share: float,
        interval: int,
        ahead: float,
    ) -> Frame:
        """Set the velocity for the steps until the next epoch, and take the first of them.

        Where no valid mesh lies that way, try a single step, and then the epoch's own mesh.
        """
        prediction, most = self.prediction, max(self._share(dt), SHARE)
        for steps in sorted({1, interval}, reverse=True):
            closed = min(1 - (1 - share) ** steps, most)
            if steps == 1 and closed >= epoch.fraction and not ahead:
                break
            lead = (steps - closed / share + ahead) * dt
            way = min(closed, epoch.fraction) * prediction.gap + lead * prediction.drift
            if goal := schedule.frame_if_allowed(frame, frame.x + way):
                self.prediction = prediction.toward(goal.x - frame.x, steps * dt)
                if moved := goal if steps == 1 else self._extrapolate(schedule, frame, dt):
                    return moved
        self.prediction = prediction.toward(epoch.frame.x - frame.x, dt)
        return epoch.frame

    def _share(self, dt: float) -> float:
        """The share of the gap that the flow closes in one step."""
        if self._response_time is None:
            return SHARE
        return -math.expm1(-dt / self._response_time) if self._response_time else 1.0

    def _steps_ahead(self, share: float) -> float:
        """The lead that makes up for the lag, where a displacement drags the mesh off its target.

        An unknown shows that a step later than a formula, since it is dragged along. As the
        metric fades, the target comes to move with the base, and no lead is needed.
        """
        if self._response_time is not None:
            return 0.0
        return self._metric.power * (1.0 if self._metric.unknowns else 1 - share)

    def _is_settled(self, frame: Frame, new: Prediction, distance: float, pace: float) -> bool:
        """Whether the mesh has reached its target, and the fields stand still."""
        last, unstretching = self.prediction, frame.resolution.unstretching
        if distance + LONGEST * pace >= SETTLED:
            return False
        # Vertices that ride with a front see no change, so what they have passed counts too.
        passed = np.einsum("nca,na->nc", frame.gradient(new.values), last.velocity @ unstretching)
        change = last.elapsed * (abs(new.rates) + abs(passed))
        return not self._metric.is_changed(frame, change, STILL)


def _are_opposed(frame: Frame, first: Reals, second: Reals) -> bool:
    """Whether two motions of the vertices undo each other. Collective."""
    grid, unstretching = frame.grid, frame.resolution.unstretching
    # Small cells count most: they are at the fronts, and a step of any length is most to them.
    overlap = np.einsum("na,na->n", first @ unstretching, second @ unstretching) / frame.patches
    return bool(global_sum(grid.comm, overlap[: grid.owned].sum()) < 0)
