"""The default schedule's inner solve: straight for the steady state of the flow."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tracemesh.arrays import Reals
from tracemesh.flow.core.energy import Energy
from tracemesh.flow.core.problem import OUT_OF_STEPS, Problem
from tracemesh.flow.settling.budget import Budget
from tracemesh.flow.settling.hold import Springs
from tracemesh.flow.settling.linear import DIRECT, ITERATIVE, ControlSolver, CycleLimit, Multigrid
from tracemesh.parallel import global_norm
from tracemesh.petsc import options, reason_name

#: L-BFGS from the tangent. A :class:`Budget` sets the number of steps, unless the user has options.
NONLINEAR = {
    "snes_type": "qn",
    "snes_qn_scale_type": "jacobian",
    "snes_linesearch_type": "bt",
    "snes_linesearch_order": 2,
    "snes_max_it": 1,
    "snes_stol": 0,
}
#: What goes with a budget. It has few steps, and a restart would assemble the tangent again.
BUDGETED = {"snes_qn_restart_type": "none", "snes_qn_m": 1}
#: Past this many CG iterations, new coarse operators cost less than they save.
STALE_ITERATIONS = 6
#: Forces this much weaker than those of a shift by one cell drown in the energy's round-off.
AT_REST = 1e-8


@dataclass(frozen=True)
class Descent:
    """What an inner solve did.

    Attributes:
        shift: The change of ξ at every node.
        energies: The energy before, and after each accepted step.
        iterations: Accepted steps. With none, the mesh is at rest or the solver has failed.
        progress: The share of the residual that went away: 1 at rest. Only a move measures it.
        failure: Why the solve could not go on, or "".
    """

    shift: Reals
    energies: list[float]
    iterations: int
    progress: float
    failure: str

    @property
    def at_rest(self) -> bool:
        """Whether no force is left."""
        return self.progress == 1


class SteadySolver:
    """Quasi-Newton steps, seeded with the SPD tangent, with a line search on the energy.

    Near equilibrium A ≈ I, and the tangent is that of the reference mesh under a constant
    metric, whatever the physical mesh is. So the multigrid hierarchy is built from that
    operator, once. Every method is collective.

    Attributes:
        linear_iterations: Those of the last solve.
    """

    def __init__(self, energy: Energy, petsc_options: Mapping[str, Any]) -> None:
        linear = DIRECT if petsc_options.get("pc_type") in ("lu", "cholesky") else ITERATIVE
        # A user who changes the solver gets it as it is set, with no shortcuts.
        only_watches = all(re.search("monitor|view|converged_reason", k) for k in petsc_options)
        defaults = NONLINEAR | linear | (BUDGETED if only_watches else {})
        self.problem = Problem(energy, defaults | dict(petsc_options), exact=False)
        self.problem.is_default = not petsc_options
        self.problem.use_objective()
        self.problem.configure()
        self.linear_iterations = 0
        self._stiffness: Reals | None = None  # of each owned node, on the reference mesh
        self._coarse_is_reference = False
        self._has_options = bool(petsc_options)

        self._multigrid = None if "pc_type" in petsc_options else Multigrid(self.problem)
        self._limit: CycleLimit | None = None
        self._control: ControlSolver | None = None
        if self._multigrid and only_watches:
            self._limit = CycleLimit(self.problem, self._multigrid)
        else:
            self._control = ControlSolver(self.problem)

    def prepare(self) -> None:
        """Make a preconditioner, if there is none. This overwrites the frozen metric."""
        if self._stiffness is None:
            self.reset_preconditioner()

    def reset_preconditioner(self) -> None:
        """Go back to one that no earlier solve has shaped. This overwrites the frozen metric.

        Time steps begin with this, so that a resumed run repeats the unbroken one.
        """
        if self._coarse_is_reference:
            return
        energy = self.problem.energy
        energy.freeze_reference()
        energy.assemble(self.problem.matrix, energy.reference, exact=False)
        if self._stiffness is None:
            self._measure_stiffness()
        if self._multigrid:
            self._multigrid.stale = True
            with options(self.problem.settings):
                self._multigrid.setUp(None)
        self._coarse_is_reference, self.linear_iterations = True, 0

    def _measure_stiffness(self) -> None:
        """Take the scale of forces from the reference tangent, whatever the density's units."""
        problem, grid = self.problem, self.problem.energy.grid
        diagonal = problem.matrix.mat.getDiagonal()
        stiffness = diagonal.array_r.real.reshape(-1, grid.dim).mean(axis=1)
        diagonal.destroy()
        self._stiffness = grid.periodic.copy_to_followers(stiffness) if grid.periodic else stiffness
        volumes = grid.patch_sum(problem.energy.reference_volumes) / grid.valence
        forces = self._stiffness * volumes[: grid.owned] ** (1 / grid.dim)
        if "snes_atol" not in problem.settings:
            problem.snes.setTolerances(atol=AT_REST * global_norm(grid.comm, forces))

    def descend(self, springs: Springs | None, budget: Budget) -> Descent:
        """Lower the frozen energy, and measure the progress. Renews a multigrid that is slow."""
        if self._multigrid and self.linear_iterations > STALE_ITERATIONS:
            self._multigrid.stale, self._coarse_is_reference = True, False
        self.problem.last_residual = True
        return self._solve(springs, budget)

    def descend_unmeasured(self, springs: Springs | None, budget: Budget) -> Descent:
        """Lower the frozen energy, but skip the residual after the step, which nobody reads."""
        self.problem.last_residual = self._has_options
        return self._solve(springs, budget)

    def _solve(self, springs: Springs | None, budget: Budget) -> Descent:
        problem, snes = self.problem, self.problem.snes
        assert self._stiffness is not None
        problem.springs = None
        if springs:
            problem.springs = self._stiffness[:, None, None] * springs.stiffness
            problem.anchor = springs.anchor
        if self._limit:
            self._limit.set(budget)

        shift = problem.solve()
        self.linear_iterations = snes.getKSP().getIterationNumber()
        reason, first_norm, last_norm = (
            snes.getConvergedReason(),
            problem.norms[0],
            problem.norms[-1],
        )
        failed = reason < 0 and reason != OUT_OF_STEPS
        ends = [problem.values[0], problem.last_value()] if problem.values else []
        return Descent(
            shift=problem.energy.grid.fill_ghosts(shift),
            energies=[value / problem.energy.unit for value in ends],
            iterations=snes.getIterationNumber(),
            progress=1.0 if last_norm <= snes.getTolerances()[1] else 1 - last_norm / first_norm,
            failure=f"SNES ended with {reason_name(reason)}" if failed else "",
        )

    def control_strain(self, descent: Descent) -> float:
        """The strain that a sound solver finds, if the user has set another; else 0."""
        if self._control is None or descent.at_rest:
            return 0.0
        energy = self.problem.energy
        return global_norm(energy.grid.comm, energy.strain(self._control.full_shift()))
