"""The epochs of a move, and its convergence tests."""

from collections.abc import Callable
from dataclasses import dataclass

from tracemesh.flow.core.epoch import Epoch
from tracemesh.flow.core.problem import Problem
from tracemesh.flow.published.flow import PublishedFlow
from tracemesh.flow.steady.relaxation import dynamic
from tracemesh.flow.steady.schedule import SteadySchedule
from tracemesh.geometry.frame import Frame
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.mover.history import History
from tracemesh.mover.initial import Formulas
from tracemesh.mover.report import Report
from tracemesh.parallel import global_min

#: The error has stagnated if this many epochs have not reduced it by this fraction. That is tested
#: only after twice as many, since the error may rise at first.
WINDOW, LEAST_DECREASE = 10, 0.01


@dataclass(frozen=True)
class Request:
    """The arguments of ``MeshMover.move`` that concern its epochs."""

    initial: Formulas
    progress: Callable[[Report], None] | None
    tolerance: float
    max_epochs: int


class _Move:
    """A move in progress: its latest mesh, its report, and any modelled errors."""

    def __init__(
        self, frame: Frame, problem: Problem, metric: RelativeMetric, request: Request
    ) -> None:
        self._problem, self._request = problem, request
        self._first_counts = problem.tangents, problem.secant_updates
        self.frame, self.report = request.initial.on(frame), Report()
        self.history = History(metric.model, self.frame, request.initial) if metric.model else None

    def record(self, epoch: Epoch, *, with_gain: bool) -> None:
        """Advance to an epoch's mesh, and update the report. Collective."""
        self.frame, report = self._request.initial.on(epoch.frame), self.report
        report.epochs += 1
        report.iterations += epoch.iterations
        report.tangents = self._problem.tangents - self._first_counts[0]
        report.secant_updates = self._problem.secant_updates - self._first_counts[1]
        report.energy.append(epoch.energies[-1])
        report.energy_steps.append(epoch.energies)
        report.min_volume.append(global_min(epoch.frame.grid.comm, epoch.frame.cell_volumes))
        report.change.append(float(epoch.strain))
        report.details.append(epoch.details)
        if self.history:
            self.history.add(self.frame)
            if with_gain:
                report.gain = self.history.gains()[-1]
        report.stalled = bool(epoch.failure)
        report.converged = not report.stalled and bool(epoch.strain <= self._request.tolerance)
        report.reason = f"not converged (the residual strain is {epoch.strain:.2g})"
        if report.stalled or report.converged:
            report.reason = f"stalled ({epoch.failure})" if report.stalled else "converged"

    def has_stagnated(self) -> bool:
        """Whether the error has stagnated, though slivers may keep the strain above tolerance."""
        if not (self.history and self.report.epochs >= 2 * WINDOW and self._request.tolerance > 0):
            return False
        gains = self.history.gains()
        return (1 - LEAST_DECREASE) * max(gains) <= max(1, *gains[:-WINDOW])


def converge(
    frame: Frame, schedule: SteadySchedule, metric: RelativeMetric, request: Request
) -> tuple[Frame, Report]:
    """Run epochs until they converge, and return the final mesh. Collective.

    That is the last one, unless the metric has an error model: see :meth:`History.choose`.
    """
    move, relaxation = _Move(frame, schedule.problem, metric, request), dynamic(schedule.energy)
    report = move.report
    schedule.penalty.release()
    for _ in range(request.max_epochs):
        start, tensors = move.frame, metric.tensors(move.frame)
        epoch = schedule.epoch(start, tensors, relaxation)
        move.record(epoch, with_gain=request.progress is not None)
        if not (report.stalled or report.converged) and move.has_stagnated():
            report.converged, report.reason = True, "converged (the predicted error has stagnated)"
        if report.converged and not schedule.is_well_solved(start, tensors, epoch):
            report.converged, report.reason = False, "not converged (the chosen solver is too weak)"
        if request.progress:
            request.progress(report)
        if report.stalled or report.converged:
            break

    frame = move.frame
    if move.history:
        curved_boundary = schedule.energy.surfaces.curved_boundary
        is_stationary = report.converged and epoch.strain <= request.tolerance
        frame, report.gain, objection = move.history.choose(
            curved_boundary, is_stationary=is_stationary
        )
        if objection:
            outcome = "converged" if report.converged else report.reason
            result = (
                "the mesh was only displaced"
                if frame.differs_from(frame.start)
                else "the mesh was not moved"
            )
            report.reason = f"{outcome} ({result}: {objection})"
    return frame, report


def run_published(
    frame: Frame, flow: PublishedFlow, metric: RelativeMetric, request: Request
) -> tuple[Epoch, Report]:
    """Run all epochs of the published schedule, and return the last. Collective."""
    move = _Move(frame, flow.problem, metric, request)
    for _ in range(flow.epochs):
        epoch = flow.epoch(move.frame, metric.tensors(move.frame))
        move.record(epoch, with_gain=True)
        if request.progress:
            request.progress(move.report)
        if move.report.stalled:
            break
    return epoch, move.report
