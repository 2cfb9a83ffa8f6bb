"""The epochs of the paper's schedule."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.flow.core.densities import Huang
from tracemesh.flow.core.energy import Energy
from tracemesh.flow.core.epoch import Epoch
from tracemesh.flow.core.inverse import plain_map, safe_map
from tracemesh.flow.core.problem import NEGLIGIBLE_FORCE, Problem
from tracemesh.flow.published import bdf
from tracemesh.flow.published.schedule import PublishedSchedule
from tracemesh.flow.published.secant import DirectSecant
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_norm

#: The paper's tolerance for a stage: of its first residual, and of the domain's size.
STAGE_TOLERANCE = 1e-6
OPTIONS = {
    "snes_rtol": STAGE_TOLERANCE,
    "snes_stol": 0,
    "snes_max_it": 30,
    "snes_linesearch_type": "bt",
    "snes_qn_scale_type": "jacobian",
    "ksp_type": "preonly",
    "pc_type": "lu",
}


class PublishedFlow:
    """Runs a :class:`PublishedSchedule`. Every method is collective."""

    def __init__(
        self,
        energy: Energy,
        schedule: PublishedSchedule,
        petsc_options: Mapping[str, Any],
        prefix: str,
        volume_tolerance: float,
    ) -> None:
        if schedule.view == "x" and energy.boundary.curved_boundary:
            raise InputError("view='x' cannot slide on curved boundaries: fix them, or use 'xi'.")
        self.energy, self._schedule = energy, schedule
        self._volume_tolerance = volume_tolerance
        self.epochs = schedule.epochs

        d = energy.grid.dim
        self._negligible_force = NEGLIGIBLE_FORCE * energy.domain_volume ** (
            1 - 1 / d
        )  # the scale of a force
        defaults = OPTIONS | {"snes_atol": STAGE_TOLERANCE * energy.domain_volume ** (1 / d)}
        if schedule.solver != "direct-secant":
            defaults["snes_type"] = schedule.solver
        is_python = "snes_type" not in defaults and "snes_type" not in petsc_options
        solver = DirectSecant() if is_python else None
        self.problem = Problem(
            energy, defaults, petsc_options, is_stage=True, prefix=prefix, python_solver=solver
        )

    def constrain(self, boundary: Boundary) -> None:
        """Put other constraints on ξ."""
        self.energy.boundary = boundary
        self.problem.update_constraints()

    def epoch(self, frame: Frame, metric: Reals) -> Epoch:
        """Freeze the metric, and follow the flow for one ``duration``. Only τ sets the speed."""
        energy, grid = self.energy, frame.grid
        energy.freeze(frame.x, metric, normalise=False)
        balance = self._balance(np.linalg.det(metric[: grid.owned]))
        stalled_at = None
        if self._schedule.view == "x":
            path = self._integrate_x(frame, metric, balance)
            end = self.problem.position(path.shift)
            moved, shift, fraction = frame.moved(energy.boundary.all_nodes(end)), end - frame.x, 1.0
            if not moved.is_valid():  # the energy sees only the simplices
                moved, path.failure = frame, "the flow inverts a cell"
        else:
            path = self._integrate(balance, np.zeros((grid.owned, grid.dim)))
            shift = grid.fill_ghosts(path.shift)
            end = energy.reference + shift
            stalled_at = end if path.failure else None
            moved, fraction = (frame, 1.0) if path.failure else self._map_back(frame, shift)

        failure = path.failure or ("" if fraction else "the inverse map inverts a cell")
        if energy.boundary.drift(moved) > self._volume_tolerance:
            moved, failure = frame, "sliding on curved boundaries would exceed volume_tolerance"
        strain = self._remaining_strain(path, end, shift)
        details = {"rejections": path.rejections, "last_step": path.step, "fraction": fraction}
        return Epoch(
            moved, path.energies, path.iterations, strain, failure, details, stalled_at=stalled_at
        )

    def _balance(self, determinants: Reals) -> Reals:
        """The balancing factor of each owned node, from the determinant of its metric."""
        energy, schedule, d = self.energy, self._schedule, self.energy.grid.dim
        usual = "huang" if schedule.view == "x" or isinstance(energy.density, Huang) else "paper"
        if (schedule.balance or usual) == "huang":
            return determinants ** ((energy.gamma - 1) / 2)
        return (energy.theta**-0.5 * determinants ** (1 / d)) ** (-d / 4)

    def _integrate(
        self, balance: Reals, start: Reals, accepted: Callable[[Reals], None] | None = None
    ) -> bdf.Path:
        schedule = self._schedule
        return bdf.integrate(
            self.problem,
            balance / schedule.tau,
            start,
            schedule.duration,
            greatest_step=schedule.duration / schedule.steps,
            least_step=schedule.least_step,
            attempts=schedule.attempts,
            accepted=accepted,
        )

    def _integrate_x(self, frame: Frame, metric: Reals, balance: Reals) -> bdf.Path:
        """The x-view: vertices move through the metric as it was interpolated on ``frame``."""
        energy, grid, locator = self.energy, frame.grid, frame.locator

        def follow(shift: Reals) -> None:
            x = self.problem.position(shift)
            located = locator.locate(frame.x, x[: grid.owned], locator.node_cells)
            energy.freeze_physical(x, grid.fill_ghosts(located.interpolate(metric, clip=True)))

        start = (frame.x - energy.reference)[: grid.owned]
        follow(start)
        return self._integrate(balance, start, accepted=follow)

    def _map_back(self, frame: Frame, shift: Reals) -> tuple[Frame, float]:
        """The paper's plain inverse map, unless it inverts a cell."""
        moved = plain_map(self.energy, frame, self.energy.reference + shift)
        if not moved.is_valid():
            return safe_map(self.energy, frame, shift, 0.5)
        return moved, 1.0

    def _remaining_strain(self, path: bdf.Path, end: Reals, shift: Reals) -> float:
        """A slow flow moves little even far from its steady state, so allow for the residual."""
        energy, comm = self.energy, self.energy.grid.comm
        before, after = (
            global_norm(comm, energy.boundary.allowed_force(energy.gradient(position)).ravel())
            for position in (end - shift, end)
        )
        progress = (
            1 - after / before if path.iterations else float(before <= self._negligible_force)
        )
        return global_norm(comm, energy.strain(shift)) / progress if progress > 0 else np.inf
