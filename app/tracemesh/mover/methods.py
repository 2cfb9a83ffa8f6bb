"""The three kinds of mover: without a metric, by the default schedule, and by the published one.

Each takes a :class:`State` and the mesh, and returns new ones. None writes the user's mesh. What
they hold themselves, such as solvers, can be derived from a state. Every method is collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.flow.core.densities import Density
from tracemesh.flow.core.energy import Energy
from tracemesh.flow.deforming.deformer import Deformer
from tracemesh.flow.deforming.extension import MOST_STEPS, MOVE_TOLERANCE, STEP_TOLERANCE
from tracemesh.flow.published.flow import PublishedFlow
from tracemesh.flow.steady.schedule import SteadySchedule
from tracemesh.geometry.base import Unadapted
from tracemesh.geometry.boundary.constraints import BoundarySettings
from tracemesh.geometry.boundary.displacement import Displacement
from tracemesh.geometry.boundary.domain_shape import Constraints
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.locate import Locator
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.geometry.partners import Periodicity
from tracemesh.geometry.resolution import Resolution
from tracemesh.metrics.base import Metric
from tracemesh.metrics.prescribed import PrescribedMetric
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.mover import reference
from tracemesh.mover.convergence import Request, converge, run_published
from tracemesh.mover.domain import Domain
from tracemesh.mover.integrator import Integrator
from tracemesh.mover.path import Path
from tracemesh.mover.prediction import Prediction
from tracemesh.mover.report import Report
from tracemesh.mover.state import State
from tracemesh.parallel import collective_errors, global_any

type Moved = tuple[State, Frame, Report]
#: The last entry says whether the mesh could follow its metric.
type Stepped = tuple[State, Frame, bool]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of ``MeshMover`` that say which energy is minimised, and how."""

    metric: Metric | None
    is_uniform: bool
    density: Density
    schedule: Any
    petsc_options: Mapping[str, Any]
    prefix: str
    volume_tolerance: float
    response_time: float | None


def choose(settings: Settings) -> type["Method"]:
    """Return the kind of mover that the settings ask for."""
    if settings.schedule is not None:
        return Published
    return ShapeKeeping if settings.metric is None and not settings.is_uniform else Adaptive


class Method(ABC):
    """What all kinds share. Without a metric, a constant one serves to measure the quality."""

    schedule: Any
    #: Whether the mesh follows a metric, and so is not its own base.
    adapts = True

    def __init__(
        self,
        mesh: UserMesh,
        settings: Settings,
        boundary: BoundarySettings,
        periodicity: Periodicity | None,
    ) -> None:
        self._settings, self.locator = settings, Locator(mesh)
        self.metric = RelativeMetric(
            mesh,
            settings.metric or PrescribedMetric(1.0, smoothing=0),
            uniform=settings.is_uniform,
            published=settings.schedule is not None,
        )
        self.remeshing_metric = self.metric if self.adapts else None
        input_frame = self.frame(mesh.coordinates())
        constraints = Constraints(input_frame, boundary, periodicity)
        deformer = Deformer(input_frame, constraints.original.nodes)
        domain = Domain(constraints, deformer, input_frame.x if self.adapts else None)
        path = Path(input_frame.nodes, input_frame.nodes, input_frame.nodes)
        self.initial_state = State(path, domain, Prediction.unknown(input_frame.x))
        self.schedule = self._schedule(Energy(mesh.grid, domain.reference, settings.density))
        self.metric.keep_fine_at(domain.reference.curved)

    def _schedule(self, energy: Energy) -> Any:
        given = self._settings
        return SteadySchedule(energy, given.petsc_options, given.prefix, given.volume_tolerance)

    def frame(self, nodes: Reals) -> Frame:
        """Return the mesh with these nodes, in the domain that was last prepared."""
        return Frame(self.locator, nodes, self.metric.resolution)

    def prepare(self, domain: Domain) -> None:
        """Fit the metric and the schedule to a domain."""
        energy = self.schedule.energy
        reference_x = domain.unadapted.x if domain.unadapted else domain.reference.input_x
        if domain.reference is not energy.boundary or reference_x is not energy.reference_x:
            energy.refer_to(reference_x)
            self.schedule.constrain(domain.reference)
            self.metric.keep_fine_at(domain.reference.curved)
        self.metric.build_on(domain.base if domain.shape else None, domain.unadapted)
        energy.surfaces, energy.base = domain.surfaces, self.metric.base
        energy.unstretching = self.metric.resolution.unstretching

    def _guarded(self, request: Request, domain: Domain) -> Request:
        """The request, with a callback that fails on all ranks or none, and may query the mover."""

        def progress(report: Report, callback: Any = request.progress) -> None:
            with collective_errors(self.locator.grid.comm):
                callback(report)
            self.prepare(domain)

        return replace(request, progress=progress) if request.progress else request

    @abstractmethod
    def move(self, state: State, frame: Frame, by: Displacement | None, request: Request) -> Moved:
        """Displace the domain, and move the mesh until it has converged."""

    @abstractmethod
    def step(self, state: State, frame: Frame, by: Displacement | None, dt: float) -> Stepped:
        """Displace the domain, and move the mesh for one time step."""


class ShapeKeeping(Method):
    """Without a metric, the cells stay as close to their reference shapes as they can."""

    adapts = False

    def prepare(self, domain: Domain) -> None:
        """The schedule never runs, so there is nothing to fit."""

    def move(self, state: State, frame: Frame, by: Displacement | None, request: Request) -> Moved:
        domain, steps = state.domain, 0
        if by:
            domain, displaced = domain.displaced(frame, by, domain.constraints.input_frame.x)
            frame, steps = displaced.frame, displaced.steps
        relaxed = domain.relaxed(frame, MOVE_TOLERANCE)
        converged = relaxed.change < MOVE_TOLERANCE
        stalled = not converged and relaxed.steps < MOST_STEPS
        failure = "stalled (a cell would become degenerate)" if stalled else "not converged"
        reason = "converged" if converged else failure
        report = Report(converged, stalled, reason, iterations=steps + relaxed.steps)
        frame = frame if converged and relaxed.steps == 1 else relaxed.frame
        return replace(state, domain=domain), frame, report

    def step(self, state: State, frame: Frame, by: Displacement | None, dt: float) -> Stepped:
        domain, input_frame = state.domain, state.domain.constraints.input_frame
        if by:
            domain, displaced = domain.displaced(frame, by, input_frame.x)
            frame = displaced.frame
            if domain.slides(by):
                frame = domain.relaxed(frame, STEP_TOLERANCE).frame
        elif frame.differs_from(input_frame):
            relaxed = domain.relaxed(frame, STEP_TOLERANCE)
            frame = frame if relaxed.change < MOVE_TOLERANCE else relaxed.frame
        return replace(state, domain=domain), frame, True


class Adaptive(Method):
    """The mesh follows its metric by the default schedule, in a domain that may move."""

    schedule: SteadySchedule

    def move(self, state: State, frame: Frame, by: Displacement | None, request: Request) -> Moved:
        self.schedule.penalty.strengths = state.penalties
        if by:  # the user's fields stay where they are, on the mesh before the displacement
            domain, displaced = state.domain.displaced(frame, by, frame.x)
            domain = domain.with_relaxed_base()
            nodes = self._carried_along(state.domain, domain, frame, displaced.frame)
            start = self.frame(frame.nodes).moved(nodes)
        else:
            domain = state.domain.with_relaxed_base()
            self.prepare(domain)
            start = frame if domain is state.domain else self.frame(frame.nodes)
        frame, report = converge(start, self.schedule, self.metric, self._guarded(request, domain))
        return (
            replace(state, domain=domain, penalties=self.schedule.penalty.strengths),
            frame,
            report,
        )

    def step(self, state: State, frame: Frame, by: Displacement | None, dt: float) -> Stepped:
        if not state.has_reference and self.metric.has_signal(frame).any():
            domain = self._with_reference(state.domain, frame)
            state = replace(state, domain=domain, has_reference=True)
            self.prepare(state.domain)
            frame = self.frame(frame.nodes)
        self.schedule.penalty.strengths, domain = state.penalties, state.domain
        if by:  # the user's fields keep their nodal values, and so live on the displaced mesh
            domain, displaced = domain.displaced(frame, by, frame.x)
            frame = self.frame(self._carried_along(state.domain, domain, frame, displaced.frame))
        time = self._settings.response_time
        step = Integrator(self.metric, self.schedule, time, frame, dt, bool(by), state.prediction)
        adapted, penalties = step.advance(), self.schedule.penalty.strengths
        state = replace(state, domain=domain, prediction=step.prediction, penalties=penalties)
        return state, adapted or frame, adapted is not None

    def _with_reference(self, domain: Domain, frame: Frame) -> Domain:
        """The domain with the reference mesh that suits the metric's fields as they are now."""
        if self._settings.is_uniform:  # the user has asked for the input's grading to be undone
            return domain
        input_frame = domain.constraints.input_frame
        given = Resolution.measure(input_frame.mesh, input_frame.x)
        if not reference.is_graded(input_frame.grid, given):
            return domain
        self.prepare(replace(domain, unadapted=Unadapted(input_frame.x)))
        unmoved = frame = self.frame(frame.nodes)
        assert domain.base is not None
        if global_any(frame.grid.comm, domain.base != frame.x):
            unmoved = frame.moved(domain.surfaces.all_nodes(domain.base))
        found = reference.find_unadapted(self.schedule.energy, self.metric, frame, unmoved, given)
        return replace(domain, unadapted=found)

    def _carried_along(self, last: Domain, domain: Domain, start: Frame, frame: Frame) -> Reals:
        """Prepare a displaced domain, and put each vertex where it was within the base.

        ``start`` is the mesh before the displacement, and ``frame`` a valid one after it.
        """
        assert last.base is not None and domain.base is not None
        last_power, owned = self.metric.power, start.grid.owned
        self.prepare(domain)
        located = self.locator.locate(last.base, start.x[:owned], self.locator.node_cells)
        carried = start.x[:owned] + located.interpolate(domain.base - last.base)
        if self.metric.power < last_power:  # the adaptation fades with the metric
            base = domain.base[:owned]
            carried = base + self.metric.power / last_power * (carried - base)
        # Very thin cells may not tolerate that. They keep the shapes that they had.
        return (self.schedule.frame_if_allowed(frame, carried) or frame).nodes


class Published(Method):
    """The mesh follows its metric by the paper's schedule, in a fixed domain."""

    schedule: PublishedFlow

    def _schedule(self, energy: Energy) -> PublishedFlow:
        given = self._settings
        return PublishedFlow(
            energy, given.schedule, given.petsc_options, given.prefix, given.volume_tolerance
        )

    def prepare(self, domain: Domain) -> None:
        _refuse_moving_domain(domain.shape)
        super().prepare(domain)

    def move(self, state: State, frame: Frame, by: Displacement | None, request: Request) -> Moved:
        _refuse_moving_domain(by)
        request = self._guarded(request, state.domain)
        epoch, report = run_published(frame, self.schedule, self.metric, request)
        return replace(state, stalled_at=epoch.stalled_at), epoch.frame, report

    def step(self, state: State, frame: Frame, by: Displacement | None, dt: float) -> Stepped:
        _refuse_moving_domain(by)
        epoch = self.schedule.epoch(frame, self.metric.tensors(frame))  # with its own time scale
        state = replace(state, stalled_at=epoch.stalled_at)
        return state, frame if epoch.failure else epoch.frame, not epoch.failure


def _refuse_moving_domain(motion: object) -> None:
    if motion is not None:
        raise InputError(
            "The domain has changed shape, which the published schedule does not support: omit "
            "schedule, or create a new MeshMover."
        )
