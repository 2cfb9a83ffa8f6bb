"""The default time step: follows the mesh that the metric wants, as far as that pays.

The *target* is where the metric would have the vertices now, and its *drift* is their velocity.
Every few steps one epoch finds the target, and sets a *goal*: half way to the target, and on along
its drift. The steps in between go straight for the goal, and solve nothing. Distances and paces
are measured by :func:`deformation`.
"""

import math
from dataclasses import dataclass

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.flow.settling.flow import Settling
from tracemesh.geometry.frame import Frame
from tracemesh.metrics.advection import Advection
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.mover.course import Course, deformation
from tracemesh.mover.sweeping import settled, swept
from tracemesh.parallel import global_any, global_bounds

#: The metric moves with the mesh, so whole shifts can swing. An epoch takes this share of its own.
SHARE = 0.5
#: The drift takes in this share of each new sighting. More would pass the metric's noise on.
DRIFT_SHARE = 0.5
#: A mesh that has not been adapted stays until half an epoch gains half of what a move must.
LEAST_GAIN = 1.025
#: On the way to a steady target, or for a formula, whose error is measured, this gain is enough.
LAST_GAIN = 1.005
#: An adapted mesh follows a moving target from this distance. Its model is slow to see a lag.
OFF = 0.05
#: Within this distance the drift is the mesh's own. Further off it is that of other vertices.
NEAR = 0.3
#: A goal is at most so many steps away, and the drift takes the mesh at most this far to it.
LONGEST, STRIDE = 12, 0.3
#: The steps between epochs are chosen so that the mesh misses its target by about this distance.
MISS = 0.05
#: A mesh that is further off is being held back, and more epochs would only make it jitter.
ON_COURSE = 0.13
#: A nodal value that changes by this share of the field's range calls for an epoch at once.
SURPRISE = 0.15
#: The target has stopped if it would drift no further than this in as long as the mesh has been
#: following it, or in so many steps.
STILL, MEMORY = 0.01, 100
#: A target leaps if it goes this far in a step, and leaves this gain behind.
LEAP, LEAP_GAIN = 0.25, 1.1
#: Motion may add this share of what it gains to the error of Euler's method. The added errors pile
#: up, while a gain does not.
CHARGE = 0.5
#: BDF2 bears up to so many times more, once the motion is under way: it suffers from jerks.
SECOND_ORDER = 8
#: It bears one time more after each so many steps.
RUN_UP = 8


@dataclass(frozen=True)
class Sighting:
    """What one epoch shows of the target.

    Attributes:
        frame, nearer: The mesh, and the epoch's.
        target, drift, values: As in :class:`Course`.
        distance: That of the target.
        pace: How far it drifts in a step.
        elapsed: The time since the last sighting.
        advection: What motion costs, if any field rides with the mesh.
        is_steady: Whether the fields have stood still since then.
    """

    frame: Frame
    nearer: Frame
    target: Reals
    drift: Reals
    values: Reals
    distance: float
    pace: float
    elapsed: float
    advection: Advection | None
    is_steady: bool

    @property
    def correction(self) -> Reals:
        """The steps to the epoch's mesh."""
        return self.nearer.x - self.frame.x


class Tracker:
    """Takes the time steps, for a scheme of the given order. Every method is collective."""

    def __init__(self, flow: Settling, metric: RelativeMetric, order: int) -> None:
        self._flow, self._metric, self._order = flow, metric, order
        self.course = Course.at_rest(flow.energy.boundary.first_x)

    def restart(self, frame: Frame) -> None:
        """Go on from a mesh that something else has moved."""
        is_adapted = global_any(frame.grid.comm, frame.x != self._flow.energy.boundary.first_x)
        self.course = Course.at_rest(frame.x, is_near=is_adapted)

    def step(self, frame: Frame, dt: float) -> Frame | None:
        """The mesh after ``dt``, or None if it is stuck."""
        moved = None if self._is_due(frame, dt) else self._coast(frame, dt)
        if moved is None:
            sighting = self._look(frame, dt)
            if sighting is None:
                self.restart(frame)
                return None
            goal = self._plan(sighting, dt)
            moved = self._coast(frame, dt) or self._arrive(goal, dt)
        course = self.course
        course.elapsed, course.remaining = course.elapsed + dt, course.remaining - dt
        return moved

    def _is_due(self, frame: Frame, dt: float) -> bool:
        """Whether the goal has been reached, or the fields have changed under the mesh."""
        course, comm = self.course, frame.grid.comm
        if course.remaining < (1 - 1e-9) * dt:
            return True
        values = self._metric.values(frame)
        if values.shape != course.values.shape:  # the state came from another metric
            return True
        low, high = global_bounds(comm, values)
        return global_any(comm, abs(values - course.values) > SURPRISE * (high - low))

    def _coast(self, frame: Frame, dt: float) -> Frame | None:
        """The mesh after ``dt`` on the straight way to the goal, if it is valid."""
        course, grid = self.course, frame.grid
        if course.is_still:
            return frame
        x = frame.x + min(dt / course.remaining, 1) * (course.goal - frame.x)
        moved = frame.moved(self._flow.energy.surfaces.snap(x[: grid.owned]))
        return moved if moved.is_valid() else None

    def _arrive(self, goal: Frame, dt: float) -> Frame:
        """Go there in one step."""
        self.course.remaining = dt
        return goal

    def _look(self, frame: Frame, dt: float) -> Sighting | None:
        """Run an epoch."""
        course, epoch = self.course, self._flow.step(frame, self._metric.tensors(frame), SHARE)
        if epoch.failure:
            return None
        correction, fraction = epoch.frame.x - frame.x, epoch.fraction or 1
        target, elapsed, drift = frame.x + correction / fraction, course.elapsed or dt, course.drift
        values = self._metric.values(frame)
        advection, is_steady = self._changes(frame, values, dt / elapsed)
        if is_steady:  # the target then seems to move only because one epoch does not reach it
            drift = np.zeros_like(drift)
        else:
            drift = drift + DRIFT_SHARE * ((target - course.target) / elapsed - drift)
        return Sighting(
            frame=frame,
            nearer=epoch.frame,
            target=target,
            drift=drift,
            values=values,
            distance=deformation(frame, correction) / fraction,
            pace=deformation(frame, drift * dt),
            elapsed=elapsed,
            advection=advection,
            is_steady=is_steady,
        )

    def _changes(
        self, frame: Frame, values: Reals, per_step: float
    ) -> tuple[Advection | None, bool]:
        """How the fields have changed since the last sighting, and whether they are steady."""
        course, fields = self.course, self._metric.advected
        earlier = course.values if course.values.shape == values.shape else values
        if fields:
            change, steps = values - earlier, frame.x - course.origin
            advection = Advection(frame, fields, per_step * change, per_step * steps)
            return advection, advection.is_steady(course.is_steady)
        if earlier is not values:  # a formula can be read where the vertices were
            values = self._metric.values(frame.moved(frame.mesh.at_nodes(course.origin)))
        return None, not global_any(frame.grid.comm, values != earlier)

    def _plan(self, seen: Sighting, dt: float) -> Frame:
        """Set the course, and return its goal."""
        course, frame, model = self.course, seen.frame, self._metric.model
        longest = self._longest(seen, dt)
        steps = max(1, int(min(longest, STRIDE / max(seen.pace, 1e-9))))

        # Whether to go with the drift, and what share of the correction one step may take.
        leads, share = seen.distance < NEAR, 1.0
        # What holds a field steady will also undo the error that motion adds.
        advection = None if seen.is_steady and course.elapsed else seen.advection
        if advection:
            leads = advection.rides(seen.drift * dt)
            share = (
                advection.free_share(seen.correction, seen.drift * dt)
                if leads
                else advection.front_share(seen.correction)
            )
        pays = (course.is_near or not model) and seen.distance > OFF
        is_on_track = course.age > 0 and seen.distance < LEAP and steps * share >= 1
        if model and (seen.is_steady or not is_on_track):
            before, after = (model.relative_error(each, frame) for each in (frame, seen.nearer))
            pays = before > LEAST_GAIN * after or (pays and before > 0)
            if seen.is_steady and (course.age or course.is_near or not seen.advection):
                pays = before > LAST_GAIN * after
            if course.is_near and before > LEAP_GAIN * after:
                if deformation(frame, (seen.target - course.target) * dt / seen.elapsed) > LEAP:
                    return self._leap(seen, dt)
            if advection:
                tolerance = (
                    min(1 + course.age / dt / RUN_UP, SECOND_ORDER) if self._order == 2 else 1
                )
                gain = tolerance * CHARGE * (before - after)
                share = max(share, advection.affordable_share(seen.correction, gain))
        if (seen.distance > STRIDE or seen.is_steady) and pays and share > 0:  # as fast as may be
            steps = min(steps, math.ceil(1 / share))

        age = min(course.age + seen.elapsed, MEMORY * dt)
        is_moving = pays or (course.age > 0 and seen.pace * age / dt > STILL)
        goal = frame
        if is_moving and (leads or share > 0):
            goal = self._goal(seen, min(steps * share, 1), leads * steps * dt)
        self.course = Course(
            goal=goal.x,
            is_still=goal is frame,
            origin=frame.x,
            target=seen.target,
            values=seen.values,
            drift=seen.drift,
            remaining=steps * dt,
            age=age * is_moving,
            is_near=seen.distance < NEAR and (course.is_near or is_moving),
            is_steady=seen.is_steady,
        )
        return goal

    def _longest(self, seen: Sighting, dt: float) -> int:
        """The most steps until the next epoch."""
        course, growth = self.course, 2.0
        if course.age and not seen.is_steady and seen.distance < ON_COURSE:
            growth = min(growth, (MISS / max(seen.distance, 1e-9)) ** 0.5)
        return int(np.clip(round(growth * seen.elapsed / dt), 2, LONGEST)) if course.elapsed else 1

    def _goal(self, seen: Sighting, share: float, lead: float) -> Frame:
        """After a share of the correction, and ``lead`` of drifting, or as much as is sound."""
        frame = seen.frame
        corrected = frame.x + share * seen.correction
        for time in (lead, lead / 2) if lead else ():
            if goal := self._flow.reaches(frame, corrected + time * seen.drift):
                return goal
        return seen.nearer if share == 1 else self._flow.reaches(frame, corrected) or frame

    def _leap(self, seen: Sighting, dt: float) -> Frame:
        """Catch up with the target, and cover where it will be."""
        tensors = self._metric.tensors
        at_rest = settled(self._flow, seen.nearer, tensors)
        drift = (at_rest.x - self.course.target) / seen.elapsed
        goal = swept(self._flow, at_rest, tensors, drift * dt)
        self.course = Course(
            goal=goal.x,
            origin=seen.frame.x,
            target=at_rest.x,
            values=seen.values,
            drift=drift,
            remaining=dt,
            age=dt,
            is_still=False,
            is_steady=False,
            is_near=True,
        )
        return goal
