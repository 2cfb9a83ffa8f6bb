"""Builds the schedule that a mover's arguments ask for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tracemesh.flow.core.densities import Density
from tracemesh.flow.core.energy import Energy
from tracemesh.flow.core.epoch import Schedule
from tracemesh.flow.published.flow import PublishedFlow
from tracemesh.flow.published.schedule import PublishedSchedule
from tracemesh.flow.steady.schedule import SteadySchedule
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.grid import Grid


@dataclass(frozen=True, kw_only=True)
class FlowSettings:
    """The arguments of ``MeshMover`` that say which energy is lowered, and how."""

    density: Density
    schedule: PublishedSchedule | None
    petsc_options: Mapping[str, Any]
    volume_tolerance: float

    def build(self, grid: Grid, boundary: Boundary) -> Schedule:
        """The schedule, with the energy under these constraints. Collective."""
        energy = Energy(grid, boundary, self.density)
        if self.schedule is None:
            return SteadySchedule(energy, self.petsc_options, self.volume_tolerance)
        return PublishedFlow(energy, self.schedule, self.petsc_options, self.volume_tolerance)
