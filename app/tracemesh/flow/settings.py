"""Builds the flow that a mover's arguments ask for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tracemesh.flow.core.densities import Density
from tracemesh.flow.core.energy import Energy
from tracemesh.flow.core.epoch import Flow
from tracemesh.flow.published.flow import PublishedFlow
from tracemesh.flow.published.schedule import PublishedSchedule
from tracemesh.flow.settling.flow import Settling
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.mesh.user_mesh import UserMesh


@dataclass(frozen=True, kw_only=True)
class FlowSettings:
    """The arguments of ``MeshMover`` that say which energy is lowered, and how."""

    density: Density
    schedule: PublishedSchedule | None
    petsc_options: Mapping[str, Any]
    volume_tolerance: float

    def build(self, mesh: UserMesh, boundary: Boundary) -> tuple[Energy, Flow]:
        """The energy under these constraints, and the schedule that lowers it. Collective."""
        energy = Energy(mesh.grid, boundary, self.density)
        if self.schedule is None:
            return energy, Settling(energy, self.petsc_options, self.volume_tolerance)
        flow = PublishedFlow(energy, self.schedule, self.petsc_options, self.volume_tolerance)
        return energy, flow
