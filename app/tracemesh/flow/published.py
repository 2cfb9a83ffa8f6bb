"""The paper's protocol: a fixed number of epochs of the flow in artificial time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tracemesh import checks
from tracemesh.errors import InputError
from tracemesh.flow import bdf
from tracemesh.flow.densities import Huang
from tracemesh.flow.energy import Energy
from tracemesh.flow.epoch import Epoch, norm, strain
from tracemesh.flow.hold import Hold
from tracemesh.flow.inverse import plain_map, safe_map
from tracemesh.flow.problem import Problem
from tracemesh.flow.secant import DirectSecant
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import Array, anywhere


@dataclass(frozen=True, kw_only=True)
class PublishedSchedule:
    """The schedule of Wang, Huang and Wei. It is there to reproduce their paper.

    Its speed depends on the scale of the metric, the size of the domain and the cell count.

    Args:
        tau: The flow's time scale.
        epochs: How many times the metric is built.
        duration: Artificial time an epoch.
        steps: BDF steps an epoch, when none is rejected.
        least_step: A stage that fails at this step ends the run.
        attempts: So does an epoch that needs more stages than this.
        solver: ``"direct-secant"``, or PETSc's ``"qn"`` or ``"newtonls"``.
        balance: The balancing factors: ``"paper"``, or ``"huang"`` for ``det(M)^((gamma-1)/2)``,
            with which the speed does not depend on the metric's scale. By default ``"huang"``
            for Huang's density and in the x-view, as in the authors' code.
        view: ``"xi"``, or ``"x"`` to move the physical vertices directly.
    """

    tau: float = 0.004
    epochs: int = 20
    duration: float = 0.05
    steps: int = 4
    least_step: float = 2e-8
    attempts: int = 500
    solver: str = "direct-secant"
    balance: str | None = None
    view: str = "xi"

    def __post_init__(self) -> None:
        for name in ("tau", "duration", "least_step"):
            checks.number(name, getattr(self, name), above=0)
        for name in ("epochs", "steps", "attempts"):
            checks.number(name, getattr(self, name), least=1, whole=True)
        checks.choice("solver", self.solver, ["direct-secant", "qn", "newtonls"])
        checks.choice("balance", self.balance, [None, "paper", "huang"])
        checks.choice("view", self.view, ["xi", "x"])


OPTIONS = {
    "snes_rtol": 1e-6,
    "snes_stol": 0,
    "snes_max_it": 30,
    "snes_linesearch_type": "bt",
    "snes_qn_scale_type": "jacobian",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


class PublishedFlow:
    """Runs the epochs of a :class:`PublishedSchedule`.

    Attributes:
        stalled_at: The last accepted ξ of an epoch that did not finish, or None.
    """

    stalled_at: Array | None = None

    def __init__(
        self,
        energy: Energy,
        schedule: PublishedSchedule,
        petsc_options: Mapping[str, Any],
        volume_tolerance: float,
    ) -> None:
        if schedule.view == "x" and energy.boundary.walls:
            raise InputError("The x-view cannot slide on curved sides: fix them, or use view='xi'.")
        self._energy, self._schedule, self.epochs = energy, schedule, schedule.epochs
        self._volume_tolerance = volume_tolerance
        self.hold = Hold(energy.boundary, volume_tolerance)  # never tightened
        self.shift = np.zeros_like(energy.reference)
        grid = energy.grid
        defaults = OPTIONS | {"snes_atol": 1e-6 * energy.domain_volume ** (1 / grid.dim)}
        if schedule.solver != "direct-secant":
            defaults["snes_type"] = schedule.solver
        self.problem = Problem(energy, defaults | dict(petsc_options), exact=True)
        if "snes_type" not in self.problem.settings:
            self.problem.snes.setType("python")
            self.problem.snes.setPythonContext(DirectSecant())
        self.problem.configure()
        self._at_rest = 1e-8 * energy.domain_volume ** (1 - 1 / grid.dim)

    def begin(self, share: float | None = None) -> None:
        """Nothing carries over between epochs; ``tau`` alone sets the speed."""

    def _balance(self, determinants: Array) -> Array:
        energy, schedule, d = self._energy, self._schedule, self._energy.grid.dim
        usual = "huang" if schedule.view == "x" or isinstance(energy.density, Huang) else "paper"
        if (schedule.balance or usual) == "huang":
            return determinants ** ((energy.gamma - 1) / 2)
        return (energy.theta**-0.5 * determinants ** (1 / d)) ** (-d / 4)

    def _force(self, position: Array) -> Array:
        return self._energy.boundary.project(self._energy.gradient(position)).ravel()

    def _integrate(self, weights: Array, start: Array, **more: Any) -> bdf.Path:
        schedule = self._schedule
        path = bdf.integrate(
            self.problem, weights / schedule.tau, start, schedule.duration,
            greatest_step=schedule.duration / schedule.steps, least_step=schedule.least_step,
            attempts=schedule.attempts, **more,
        )  # fmt: skip
        self._end = self.problem.position(path.shift)
        return path

    def epoch(self, frame: Frame, metric: Array) -> Epoch:
        """Freeze the metric, and follow the flow for one ``duration``. Collective."""
        energy, grid = self._energy, frame.grid
        energy.freeze(frame.x, metric, normalise=False)
        balance = self._balance(np.linalg.det(metric[: grid.owned]))
        fraction = 1.0
        if self._schedule.view == "x":
            path = self._physical(frame, metric, balance)
            moved, shift = frame.moved(self._end), self._end - frame.x
        else:
            path = self._integrate(balance, np.zeros((grid.owned, grid.dim)))
            shift = grid.fill_ghosts(path.shift)
            self.stalled_at = self._end if path.failure else None
            moved = frame if path.failure else plain_map(energy, frame, self._end)
            if anywhere(grid.comm, ~(moved.volumes > 0)):
                moved, fraction = safe_map(energy, frame, shift, 0.5)
        failure = path.failure or ("" if fraction else "the inverse map inverts a cell")
        if energy.boundary.drift(moved.x, moved.volumes) > self._volume_tolerance:
            moved, failure = frame, "sliding on curved sides would pass volume_tolerance"
        # A slow flow moves little however far it has to go, so count the force that is left.
        forces = [norm(energy, self._force(at)) for at in (self._end - shift, self._end)]
        progress = (
            1 - forces[1] / forces[0] if path.iterations else float(forces[0] <= self._at_rest)
        )
        change = norm(energy, strain(energy, shift)) / progress if progress > 0 else np.inf
        details = {"rejections": path.rejections, "last_step": path.step, "fraction": fraction}
        return Epoch(moved, path.energies, path.iterations, change, failure, details)

    def _physical(self, frame: Frame, metric: Array, balance: Array) -> bdf.Path:
        """The x-view: vertices move through the metric as it was interpolated on ``frame``."""
        energy, grid, locator = self._energy, frame.grid, frame.locator

        def follow(shift: Array) -> None:
            x = self.problem.position(shift)
            located = locator.locate(frame.x, x[: grid.owned], locator.node_cells)
            energy.freeze_physical(x, grid.fill_ghosts(located.interpolate(metric, clip=True)))

        start = (frame.x - energy.reference)[: grid.owned]
        follow(start)
        return self._integrate(balance, start, accepted=follow)
