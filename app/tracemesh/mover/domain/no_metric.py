"""The step and the move of a mover with no metric, whose cells keep their first shapes."""

from tracemesh.flow.deforming.extension import MOST_STEPS, REST_TOLERANCE, STEP_TOLERANCE
from tracemesh.geometry.boundary.displacement import Displacement
from tracemesh.geometry.frame import Frame
from tracemesh.mover.domain.moving import MovingDomain
from tracemesh.mover.report import Report


def step(domain: MovingDomain, frame: Frame, displacement: Displacement | None) -> Frame:
    """The mesh after a time step. Collective."""
    if displacement:
        frame = domain.displace(frame, displacement, like=domain.first.x).frame
        return domain.relax(frame, STEP_TOLERANCE).frame if domain.slides(displacement) else frame
    if not frame.differs_from(domain.first):
        return frame
    relaxed = domain.relax(frame, STEP_TOLERANCE)
    return frame if relaxed.change < REST_TOLERANCE else relaxed.frame


def move(
    domain: MovingDomain, frame: Frame, displacement: Displacement | None
) -> tuple[Frame, Report]:
    """The mesh at rest. Collective."""
    steps = 0
    if displacement:
        displaced = domain.displace(frame, displacement, like=domain.first.x)
        frame, steps = displaced.frame, displaced.steps
    relaxed = domain.relax(frame, REST_TOLERANCE)
    converged = relaxed.change < REST_TOLERANCE
    stalled = not converged and relaxed.steps < MOST_STEPS
    failure = "stalled (any further move would flatten a cell)" if stalled else "not settled"
    reason = "converged" if converged else failure
    report = Report(converged, stalled, reason, iterations=steps + relaxed.steps)
    return (frame if converged and relaxed.steps == 1 else relaxed.frame), report
