"""A move: epochs until the mesh has settled."""

from collections.abc import Callable

from tracemesh.flow.core.epoch import Epoch, Schedule
from tracemesh.flow.steady.relaxation import Aitken
from tracemesh.geometry.frame import Frame
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.mover.history import History
from tracemesh.mover.initial import Formulas
from tracemesh.mover.report import Report
from tracemesh.parallel import collective_errors, global_min

#: The error has stopped falling if so many epochs have not lowered it by this share. That is tested
#: only after twice as many, since the error may rise at first.
WINDOW, LEAST_DECREASE = 10, 0.01


def _record(report: Report, epoch: Epoch) -> None:
    report.epochs += 1
    report.iterations += epoch.iterations
    report.energy.append(epoch.energies[-1])
    report.energy_steps.append(epoch.energies)
    report.min_volume.append(global_min(epoch.frame.grid.comm, epoch.frame.cell_volumes))
    report.change.append(float(epoch.strain))
    report.details.append(epoch.details)


def _convergence(epoch: Epoch, history: History | None, tolerance: float) -> tuple[bool, str]:
    """Whether a move has converged with this epoch, and the reason in words."""
    if epoch.failure:
        return False, f"stalled ({epoch.failure})"
    if epoch.strain <= tolerance:
        return True, "converged"
    # Slivers that cannot follow the metric keep the strain up, though the error no longer changes.
    if history and history.epochs >= 2 * WINDOW and tolerance > 0:
        gains = history.gains()
        if (1 - LEAST_DECREASE) * max(gains) <= max(1, *gains[:-WINDOW]):
            return True, "converged (the error has stopped falling)"
    return False, f"not settled (the metric asks for a strain of {epoch.strain:.2g} more)"


def settle(
    frame: Frame,
    schedule: Schedule,
    metric: RelativeMetric,
    *,
    initial: Formulas,
    progress: Callable[[Report], None] | None,
    tolerance: float,
    max_epochs: int,
) -> tuple[Frame, Report]:
    """Run the epochs of a move, and return the mesh to end on. Collective.

    That is the last one, unless the metric has an error model: see :meth:`History.choose`. A
    schedule with a fixed number of epochs runs them all, and always ends on its last mesh.
    """
    report, problem, comm = Report(), schedule.problem, frame.grid.comm
    frame, relaxation = initial.on(frame), Aitken(comm)
    history = History(metric.model, frame, initial) if metric.model else None
    is_fixed = schedule.fixed_epochs is not None
    tangents, secant_updates = problem.tangents, problem.secant_updates
    schedule.penalty.release()
    for _ in range(schedule.fixed_epochs or max_epochs):
        start, tensors = frame, metric.tensors(frame)
        epoch = schedule.epoch(start, tensors, relaxation)
        frame = initial.on(epoch.frame)
        _record(report, epoch)
        report.tangents = problem.tangents - tangents
        report.secant_updates = problem.secant_updates - secant_updates
        if history:
            history.add(frame)
            if progress or is_fixed:
                report.gain = history.gains()[-1]
        report.converged, report.reason = _convergence(
            epoch, None if is_fixed else history, tolerance
        )
        if report.converged and not schedule.is_well_solved(start, tensors, epoch):
            report.converged, report.reason = False, "not settled (the chosen solver is too weak)"
        report.stalled = bool(epoch.failure)
        if progress:
            with collective_errors(comm):
                progress(report)
        if report.stalled or (report.converged and not is_fixed):
            break

    if history and not is_fixed:
        walls = schedule.energy.surfaces.walls
        is_at_rest = report.converged and epoch.strain <= tolerance
        frame, report.gain, objection = history.choose(walls, is_at_rest=is_at_rest)
        if objection:
            outcome = "converged" if report.converged else report.reason
            result = "only displaced" if frame.differs_from(frame.given) else "nothing moved"
            report.reason = f"{outcome} ({result}: {objection})"
    return initial.on(frame), report
