"""Keeps the metric and the schedule in step with a domain that may move."""

from tracemesh.arrays import Reals
from tracemesh.flow.settings import FlowSettings
from tracemesh.flow.steady.schedule import SteadySchedule
from tracemesh.geometry.boundary.displacement import Displacement
from tracemesh.geometry.frame import Frame
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.mover.domain.moving import MovingDomain


class Coupling:
    """Every method is collective, and leaves the user's mesh where it is.

    Attributes:
        boundary: The constraints on ξ.
        schedule: What runs the epochs. It is made anew if the domain changes those constraints.
    """

    def __init__(
        self, metric: RelativeMetric, domain: MovingDomain, settings: FlowSettings
    ) -> None:
        self._metric, self._domain, self._settings = metric, domain, settings
        self._base: Reals | None = None
        self._build()

    def _build(self) -> None:
        self.boundary = self._domain.reference
        self.schedule = self._settings.build(self._domain.first.grid, self.boundary)
        self._metric.keep_fine_at(self.boundary.curved)

    def fit_domain(self) -> None:
        """Give the schedule the domain as it is now."""
        if self._domain.reference is not self.boundary:
            self.schedule.problem.close()
            self._build()
        self.schedule.energy.surfaces = self._domain.surfaces
        self.fit_base()

    def fit_base(self) -> None:
        """Let the metric and the energy build on the base as it is now."""
        base = self._domain.shape.base if self._domain.shape else None
        if base is not self._base:
            self._metric.build_on(None if base is None else self._domain.base)
            self._base = base
        self.schedule.energy.base = self._metric.base

    def displace(self, first: Frame, displacement: Displacement | None, *, in_move: bool) -> Frame:
        """The mesh in the displaced domain, with each vertex where it was within the base.

        In a time step the user's fields ride along with it. In a move they stay on ``first``.
        """
        domain, locator, metric = self._domain, first.locator, self._metric
        last_base, last_power = domain.base, metric.power
        frame = domain.displace(first, displacement, like=first.x).frame if displacement else first
        if in_move:
            domain.settle_base()
        self.fit_domain()
        if displacement and isinstance(self.schedule, SteadySchedule):
            points = first.x[: first.grid.owned]
            located = locator.locate(last_base, points, locator.node_cells)
            carried = points + located.interpolate(domain.base - last_base)
            if metric.power < last_power:  # what the metric has done fades with it
                base = domain.base[: first.grid.owned]
                carried = base + metric.power / last_power * (carried - base)
            # Very thin cells may not bear that. They keep the shapes that they had.
            frame = self.schedule.frame_if_allowed(frame, carried) or frame
        if frame is first and first.resolution is metric.resolution:
            return first
        if in_move and displacement:
            return Frame(locator, first.nodes, metric.resolution).moved(frame.nodes)
        return Frame(locator, frame.nodes, metric.resolution)
