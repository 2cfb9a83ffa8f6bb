"""What finds the next mesh: the metric, the domain and the flow, kept in step with each other."""

from collections.abc import Callable

from tracemesh.arrays import Reals
from tracemesh.flow.settings import FlowSettings
from tracemesh.flow.settling.flow import Settling
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.boundary.displacement import Displacement
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.mover.domain import Domain
from tracemesh.mover.initial import Formulas
from tracemesh.mover.monitor import settle
from tracemesh.mover.report import Quality, Report, measure
from tracemesh.mover.stepping import Stepper


class Engine:
    """Takes frames to frames, and leaves the user's mesh where it is. All is collective.

    Args:
        keeps_shapes: There is nothing to adapt to, so the inside only follows the domain.
        response_time: As ``MeshMover`` has it.

    Attributes:
        boundary: The constraints on ξ. If the domain changes them, these are all made anew:
        energy, flow, stepper: What is lowered, the schedule, and its integrator in time.
    """

    def __init__(
        self,
        mesh: UserMesh,
        metric: RelativeMetric,
        domain: Domain,
        settings: FlowSettings,
        *,
        keeps_shapes: bool,
        response_time: float | None,
    ) -> None:
        self._mesh, self._metric, self._domain, self._settings = mesh, metric, domain, settings
        self._keeps_shapes, self._response_time = keeps_shapes, response_time
        self._base: Reals | None = None
        self._build(domain.reference)

    def _build(self, boundary: Boundary) -> None:
        self.boundary = boundary
        self.energy, self.flow = self._settings.build(self._mesh, boundary)
        self._metric.keep_fine_at(boundary.curved)
        self.stepper = Stepper(self.flow, self._metric, self._response_time)

    def fit_domain(self) -> None:
        """Give the flow the domain as it is now."""
        if self._domain.reference is not self.boundary:
            self.flow.problem.close()
            self._build(self._domain.reference)
        self.energy.surfaces = self._domain.surfaces
        self.fit_base()

    def fit_base(self) -> None:
        """Let the metric and the energy build on the base as it is now."""
        base = self._domain.shape.base if self._domain.shape else None
        if base is not self._base:
            self._metric.build_on(None if base is None else self._domain.base)
            self._base = base
        self.energy.base = self._metric.base

    def _displaced(
        self, first: Frame, displacement: Displacement | None, *, settles: bool
    ) -> Frame:
        """The mesh in the displaced domain, with each vertex where it was within the base."""
        domain, locator, last_base = self._domain, first.locator, self._domain.base
        last_power = self._metric.power
        frame = domain.extend(first, displacement) if displacement else first
        if settles:
            domain.settle_base()
        self.fit_domain()
        if displacement and isinstance(self.flow, Settling):
            points = first.x[: first.grid.owned]
            located = locator.locate(last_base, points, locator.node_cells)
            carried = points + located.interpolate(domain.base - last_base)
            if self._metric.power < last_power:  # what the metric has done fades with it
                base = domain.base[: first.grid.owned]
                carried = base + self._metric.power / last_power * (carried - base)
            # Very thin cells may not bear that. They keep the shapes that they had.
            frame = self.flow.reaches(frame, carried) or frame
        return self._holding_fields(frame)

    def _holding_fields(self, frame: Frame) -> Frame:
        """The same mesh, as the one that the fields live on, and measured against the base."""
        if frame.first is frame and frame.resolution is self._metric.resolution:
            return frame
        return Frame(frame.locator, frame.nodes, self._metric.resolution)

    def move(
        self,
        first: Frame,
        displacement: Displacement | None,
        *,
        data: Formulas,
        progress: Callable[[Report], None] | None,
        tolerance: float,
        max_epochs: int,
    ) -> tuple[Frame, Report]:
        """The mesh at rest."""
        if self._keeps_shapes:
            return self._domain.move(first, displacement)
        frame = self._displaced(first, displacement, settles=True)
        if displacement:  # in a move, the fields stay on the mesh that they were given on
            frame = self._holding_fields(first).moved(frame.nodes)
        return settle(
            data.on(frame),
            self.flow,
            self._metric,
            self._domain.surfaces.walls,
            data=data,
            progress=progress,
            tolerance=tolerance,
            max_epochs=max_epochs,
        )

    def step(
        self, first: Frame, dt: float, displacement: Displacement | None
    ) -> tuple[Frame, bool]:
        """The mesh after a time step, and whether it could follow its metric."""
        if self._keeps_shapes:
            return self._domain.step(first, displacement), True
        # The fields ride along, so the metric is read on the displaced mesh.
        frame = self._displaced(first, displacement, settles=False)
        adapted = self.stepper.step(frame, dt, is_displaced=displacement is not None)
        return adapted or frame, adapted is not None

    def quality(self, frame: Frame) -> Quality:
        """That of a mesh, under the metric as it is now."""
        return measure(self.energy, frame, self._metric.tensors(frame))
