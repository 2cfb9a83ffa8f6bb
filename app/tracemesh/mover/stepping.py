"""Chooses how a time step moves the mesh."""

import numpy as np

from tracemesh.flow.core.epoch import Flow
from tracemesh.flow.settling.flow import Settling
from tracemesh.geometry.frame import Frame
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.mover.course import Course
from tracemesh.mover.tracking import SHARE, Tracker


class Relaxer:
    """One epoch a step, which closes a set share of the gap. It has :class:`Tracker`'s methods."""

    def __init__(self, flow: Flow, metric: RelativeMetric, response_time: float | None) -> None:
        self._flow, self._metric, self._response_time = flow, metric, response_time
        self.course: Course | None = None

    def restart(self, frame: Frame) -> None:
        """There is nothing to forget."""

    def step(self, frame: Frame, dt: float) -> Frame | None:
        """The mesh after ``dt``, or None if it is stuck. Collective."""
        share = SHARE
        if self._response_time is not None:
            share = -np.expm1(-dt / self._response_time) if self._response_time else 1.0
        epoch = self._flow.step(frame, self._metric.tensors(frame), share)
        return None if epoch.failure else epoch.frame


def stepper(
    flow: Flow, metric: RelativeMetric, response_time: float | None, order: int
) -> Tracker | Relaxer:
    """The tracker, unless the user has set a schedule or a response time."""
    if isinstance(flow, Settling) and response_time is None:
        return Tracker(flow, metric, order)
    return Relaxer(flow, metric, response_time)
