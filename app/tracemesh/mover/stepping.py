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
from tracemesh.flow.core.epoch import Flow
from tracemesh.flow.settling.flow import Settling
from tracemesh.geometry.frame import Frame
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.mover.course import Course, deformation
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


class Stepper:
    """Takes the time steps. Every method is collective.

    Attributes:
        course: All that it remembers.
    """

    def __init__(self, flow: Flow, metric: RelativeMetric, response_time: float | None) -> None:
        self._flow, self._metric, self._response_time = flow, metric, response_time
        self.restart()

    def restart(self) -> None:
        """Go on from a mesh that something else has moved."""
        self.course = Course.unknown(self._flow.energy.reference)

    def step(self, frame: Frame, dt: float, *, is_displaced: bool) -> Frame | None:
        """The mesh after ``dt``, or None if it is stuck.

        No prediction knows of a displacement, so a step that has one has an epoch of its own.
        """
        flow = self._flow
        if not isinstance(flow, Settling):  # the published schedule has a time scale of its own
            epoch = flow.step(frame, self._metric.tensors(frame), 1.0)
            return None if epoch.failure else epoch.frame
        values, moved = self._metric.values(frame), None
        if values.shape != self.course.values.shape:  # as after a state from another metric
            self.restart()
        elif not is_displaced and self._is_on_course(frame, values, dt):
            moved = self._straight_on(frame, dt)
        moved = moved or self._by_an_epoch(flow, frame, values, dt, is_displaced)
        if moved is None:
            self.restart()
        else:
            self.course = self.course.after(dt, moved.x - frame.x)
        return moved

    def _is_on_course(self, frame: Frame, values: Reals, dt: float) -> bool:
        """Whether the last epoch's prediction serves for this step too."""
        course, metric = self.course, self._metric
        change = values - course.values
        if not global_any(frame.grid.comm, course.velocity):
            return not metric.is_changed(frame, change, STILL)
        is_within_interval = dt / 2 <= course.remaining <= LONGEST * dt
        unforeseen = change - course.elapsed * course.rates
        return is_within_interval and not metric.is_changed(frame, unforeseen, TOLERANCE)

    def _straight_on(self, frame: Frame, dt: float) -> Frame | None:
        """The mesh after ``dt`` at the course's velocity, if it is valid."""
        velocity, grid = self.course.velocity, frame.grid
        if not global_any(grid.comm, velocity):
            return frame
        x = frame.x + dt * velocity
        moved = frame.moved(self._flow.energy.surfaces.snap(x[: grid.owned]))
        return moved if moved.is_valid() else None

    def _by_an_epoch(
        self, flow: Settling, frame: Frame, values: Reals, dt: float, is_displaced: bool
    ) -> Frame | None:
        """Find the target, set a new course, and take its first step."""
        last, share = self.course, self._share(dt)
        if not is_displaced and not self._metric.has_signal(frame).any():
            self.course = Course.unknown(frame.x).at_rest(values)
            return frame
        most = max(share, SHARE)
        epoch = flow.step(frame, self._metric.tensors(frame), most)
        if epoch.failure:
            return None
        gap = (epoch.frame.x - frame.x) / (epoch.fraction or 1)
        course = last.corrected(gap, values)
        distance, pace = deformation(frame, gap), deformation(frame, dt * course.drift)
        turns_back = _are_opposed(frame, gap, last.velocity)
        # An unknown such as a pressure answers the motion, and can keep the mesh swinging. A
        # displaced mesh leads its target on purpose.
        if turns_back and not is_displaced:
            course = replace(course, share_limit=course.share_limit / 2)
        # A mesh that would turn back has come as near as the epochs can bring it.
        if (turns_back and distance < TOLERANCE) or self._is_settled(frame, course, distance, pace):
            self.course = course.at_rest(values)
            return frame
        if self._response_time is None:
            share = min(share, course.share_limit)
            if share * distance > pace + CATCHING_UP:
                share = (pace + CATCHING_UP) / distance

        # The flow trails a drifting target by 1/share steps. Skipping keeps that lag, but is slow
        # to close the rest of the gap.
        errors = gap - last.gap, gap - dt / share * course.drift
        interval = 1 if is_displaced else self._interval(frame, errors, dt)
        ahead = self._steps_ahead(share) if is_displaced else 0.0
        for steps in sorted({1, interval}, reverse=True):
            closed = min(1 - (1 - share) ** steps, most)
            if steps == 1 and closed >= epoch.fraction and not ahead:
                break
            lead = (steps - closed / share + ahead) * dt
            way = min(closed, epoch.fraction) * gap + lead * course.drift
            if goal := flow.reaches(frame, frame.x + way):
                self.course = course.toward(goal.x - frame.x, steps * dt)
                if moved := goal if steps == 1 else self._straight_on(frame, dt):
                    return moved
        self.course = course.toward(epoch.frame.x - frame.x, dt)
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

    def _interval(self, frame: Frame, errors: tuple[Reals, ...], dt: float) -> int:
        """The steps until the next epoch. A linear prediction's miss goes with their square."""
        miss = max(deformation(frame, error) for error in errors)
        growth = math.sqrt(TOLERANCE / max(miss, TOLERANCE / 4))
        return max(1, min(round(growth * self.course.elapsed / dt), LONGEST))

    def _is_settled(self, frame: Frame, new: Course, distance: float, pace: float) -> bool:
        """Whether the mesh has reached its target, and the fields stand still."""
        last, unstretching = self.course, frame.resolution.unstretching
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
