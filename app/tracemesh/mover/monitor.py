"""Follows a move from epoch to epoch: its report, its best mesh, and when it ends."""

from collections.abc import Callable

from tracemesh.flow.core.epoch import Epoch, Flow
from tracemesh.geometry.boundary.walls import Walls
from tracemesh.geometry.frame import Frame
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.mover.best import BestMesh
from tracemesh.mover.initial import Formulas
from tracemesh.mover.report import Report
from tracemesh.parallel import collective_errors, global_min


class MoveMonitor:
    """The convergence test of a move. Every method is collective.

    Args:
        best: Keeps the best mesh, if the metric has an error model.
        tolerance: The strain below which the mesh has settled.
        max_epochs: The most epochs of a schedule that runs until then.
        fixed_epochs: Those of a schedule that does not, and that keeps its last mesh.
    """

    def __init__(
        self, best: BestMesh | None, *, tolerance: float, max_epochs: int, fixed_epochs: int | None
    ) -> None:
        self.report = Report()
        self._best, self._tolerance = best, tolerance
        self._is_fixed, self._last_epoch = fixed_epochs is not None, fixed_epochs or max_epochs

    @property
    def is_over(self) -> bool:
        """Whether the move has stalled, settled, or run out of epochs."""
        report = self.report
        settled = report.converged and not self._is_fixed
        return report.stalled or settled or report.epochs == self._last_epoch

    def record(self, epoch: Epoch, frame: Frame) -> None:
        """Take in an epoch. ``frame`` is its mesh, with the fields as they now are."""
        report, best = self.report, self._best
        report.record(epoch, global_min(frame.grid.comm, frame.cell_volumes), self._tolerance)
        if best is None:
            return
        best.consider(frame, strain=0.0 if self._is_fixed else epoch.change)
        report.gain = best.last_gain if self._is_fixed else best.gain
        if best.has_levelled and not (self._is_fixed or epoch.fell_short):
            report.level_off(self._tolerance, in_vain=best.gain == 1)

    def conclude(self, last: Frame) -> Frame:
        """The mesh to end on: the best one if errors are known, and else the last."""
        if self._best is None or self._is_fixed:
            return last
        verdict = self._best.verdict(settled=self.report.converged)
        self.report.conclude(verdict.gain, verdict.objection)
        return verdict.frame


def settle(
    frame: Frame,
    flow: Flow,
    metric: RelativeMetric,
    walls: Walls | None,
    *,
    data: Formulas,
    progress: Callable[[Report], None] | None,
    tolerance: float,
    max_epochs: int,
) -> tuple[Frame, Report]:
    """Run the epochs of a move, and return the mesh to end on. Collective."""
    monitor = MoveMonitor(
        BestMesh(metric.model, frame, walls) if metric.model else None,
        tolerance=tolerance,
        max_epochs=max_epochs,
        fixed_epochs=flow.fixed_epochs,
    )
    run_epoch, report, problem = flow.start_move(), monitor.report, flow.problem
    tangents, secant_updates = problem.tangents, problem.secant_updates
    while not monitor.is_over:
        epoch = run_epoch(frame, metric.tensors(frame))
        frame = data.on(epoch.frame)
        monitor.record(epoch, frame)
        report.tangents = problem.tangents - tangents
        report.secant_updates = problem.secant_updates - secant_updates
        if progress:
            with collective_errors(frame.grid.comm):
                progress(report)
    return data.on(monitor.conclude(frame)), report
