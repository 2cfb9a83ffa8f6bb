"""What finds the next mesh: the metric, the domain and the flow, kept in step with each other."""

from collections.abc import Callable

from tracemesh.flow.settings import FlowSettings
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
        self._build(domain.original)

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
        frame = self._domain.extend(first, displacement) if displacement else first
        self.fit_domain()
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
        frame = first
        if displacement:  # the fields ride along, so the metric is read on the displaced mesh
            nodes = self._domain.extend(first, displacement).nodes
            frame = Frame(first.locator, nodes, first.resolution)
        self.fit_domain()
        adapted = self.stepper.step(frame, dt, is_displaced=displacement is not None)
        return adapted or frame, adapted is not None

    def quality(self, frame: Frame) -> Quality:
        """That of a mesh, under the metric as it is now."""
        return measure(self.energy, frame, self._metric.tensors(frame))
