"""The default schedule's inner solve: straight for the steady state of the flow."""

import re
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from tracemesh.flow.energy import Energy
from tracemesh.flow.petsc import PREFIX, options, reason_name, weak
from tracemesh.flow.problem import Problem
from tracemesh.parallel import Array, anywhere, total

#: One iteration an epoch: the metric changes with the mesh, so more are wasted.
NONLINEAR = {
    "snes_type": "qn",
    "snes_qn_scale_type": "jacobian",
    "snes_linesearch_type": "bt",
    "snes_linesearch_order": 2,
    "snes_max_it": 1,
    "snes_stol": 0,
}
LINEAR = {
    "ksp_type": "fcg",
    "ksp_fcg_mmax": 3,
    "ksp_fcg_nprealloc": 4,
    "ksp_rtol": 5e-2,
    "ksp_norm_type": "natural",
    "ksp_max_it": 200,
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_coarse_eq_limit": 200,
    "pc_gamg_graph_symmetrize": False,
    "pc_gamg_esteig_ksp_type": "cg",
    "pc_gamg_esteig_ksp_max_it": 6,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
#: Past this many CG iterations, new coarse operators cost less than they save.
STALE = 6
#: Forces this much weaker than those of a shift by one cell drown in the energy's round-off.
AT_REST = 1e-8
REFEREE = "tracemeshreferee_"
MAX_IT = PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT


@dataclass(frozen=True)
class Descent:
    """What an inner solve did.

    Attributes:
        shift: The change of ξ at every node.
        energies: The energy before, and after each accepted step.
        progress: The share of the residual that went away.
        failure: Why the solve could not go on, or "".
        asked: The shift that a sound solver finds, if the user has chosen another.
    """

    shift: Array
    energies: list[float]
    iterations: int
    progress: float
    failure: str = ""
    asked: Array | None = None


class _Multigrid:
    """GAMG that keeps its coarse operators until told. Its smoother reads the current matrix.

    Attributes:
        guess: Returned in place of the next cycle, so that flexible CG searches along it first.
    """

    guess: Array | None = None

    def __init__(self, problem: Problem) -> None:
        problem.objects.append(PETSc.PC().create(problem.matrix.mat.comm))
        # This context dies within PETSc's clean-up, which would lose an object that it drops.
        self._pc = weakref.proxy(problem.objects[-1])
        self._pc.setOptionsPrefix(PREFIX)
        self._pc.setOperators(problem.matrix.mat)
        with options(problem.settings):
            self._pc.setFromOptions()
        self.stale = True

    def setUp(self, _: PETSc.PC) -> None:
        if self.stale:
            self._pc.setReusePreconditioner(False)
            self._pc.setUp()
            self._pc.setReusePreconditioner(True)
            self.stale = False

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        if self.guess is None:
            self._pc.apply(residual, out)
        else:
            out.array[:], self.guess = self.guess.ravel(), None

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._pc.view(viewer)


class SteadySolver:
    """Quasi-Newton steps, seeded with the SPD tangent, with a line search on the energy.

    Near equilibrium A ≈ I, and the tangent is that of the reference mesh under a constant
    metric, whatever the physical mesh is. So the multigrid hierarchy is built from that
    operator, once.
    """

    def __init__(self, energy: Energy, petsc_options: Mapping[str, Any]) -> None:
        linear = LINEAR
        if petsc_options.get("pc_type") in ("lu", "cholesky"):
            linear = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}
        self.problem = Problem(energy, NONLINEAR | linear | dict(petsc_options), exact=False)
        self.problem.use_objective()
        self.problem.configure()
        self._multigrid = None
        if "pc_type" not in petsc_options:
            self._multigrid = _Multigrid(self.problem)
            pc = self.problem.snes.getKSP().getPC()
            pc.setType("python")
            pc.setPythonContext(self._multigrid)
        self._coarse_is_reference: bool | None = None
        # A user who changes the solver gets it as it is set, with no shortcuts.
        self._tuned = all(re.search("monitor|view|converged_reason", key) for key in petsc_options)
        self._watched = bool(petsc_options)
        self._referee: Any = None
        self._budget = 0
        if self._tuned:
            self.problem.snes.getKSP().addConvergenceTest(weak(self._spent), prepend=True)
        self.linear_iterations = 0

    def prepare(self, *, forget: bool) -> None:
        """Make the preconditioner; with ``forget``, one that no earlier solve has shaped.

        This overwrites the energy's frozen metric.
        """
        first = self._coarse_is_reference is None
        if self._coarse_is_reference or not (first or forget):
            return
        energy = self.problem.energy
        constant = np.tile(np.eye(energy.grid.dim), (energy.grid.size, 1, 1))
        energy.freeze(energy.boundary.home, constant)
        energy.assemble(self.problem.matrix, energy.reference, exact=False)
        if first:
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
        self.stiffness = diagonal.array_r.reshape(-1, grid.dim).mean(axis=1)
        diagonal.destroy()
        sizes = (grid.patch_sum(problem.energy.reference_volumes) / grid.valence) ** (1 / grid.dim)
        force = np.sqrt(total(grid.comm, np.sum((self.stiffness * sizes[: grid.owned]) ** 2)))
        if "snes_atol" not in problem.settings:
            problem.snes.setTolerances(atol=AT_REST * force)

    def _spent(self, _: PETSc.KSP, iterations: int, __: float) -> int:
        return PETSc.KSP.ConvergedReason.CONVERGED_ITS if 0 < self._budget <= iterations else 0

    def _plan(self, guess: Array | None, cycles: int) -> None:
        assert self._multigrid is not None
        useful = guess is not None and anywhere(self.problem.energy.grid.comm, guess)
        self._multigrid.guess = guess if useful else None
        self._budget = cycles + useful
        kinds = PETSc.KSP.NormType
        self.problem.snes.getKSP().setNormType(kinds.NONE if cycles else kinds.NATURAL)

    def _asked(self) -> Array:
        """A weak solver takes short steps, which must not pass for a settled mesh."""
        if self._referee is None:
            self._referee = ksp = PETSc.KSP().create(self.problem.matrix.mat.comm)
            self.problem.objects.append(ksp)
            ksp.setOptionsPrefix(REFEREE)
            ksp.setOperators(self.problem.matrix.mat)
        with options(LINEAR | {"ksp_rtol": 1e-2}, REFEREE):
            self._referee.setFromOptions()
            return self.problem.energy.grid.fill_ghosts(self.problem.newton_shift(self._referee))

    def descend(
        self, guess: Array | None = None, cycles: int = 0, *, judge: bool = True
    ) -> Descent:
        """Lower the frozen energy. Collective.

        Args:
            guess: A shift that may be near the right one. It needs ``cycles``.
            cycles: So many multigrid cycles, in place of a tolerance.
            judge: Whether ``progress`` will be read after a step.
        """
        problem = self.problem
        if self._tuned:
            self._plan(guess, cycles)
            problem.last_residual = judge or self._watched
        if self._multigrid and judge and self.linear_iterations > STALE:
            self._multigrid.stale, self._coarse_is_reference = True, False
        shift = problem.solve()
        self.linear_iterations = problem.snes.getKSP().getIterationNumber()
        norms, values = problem.norms, problem.values
        reason = problem.snes.getConvergedReason()
        at_rest = norms[-1] <= problem.snes.getTolerances()[1]
        progress = 1.0 if at_rest else 1 - norms[-1] / norms[0]
        failure = (
            f"SNES ended with {reason_name(reason)}" if reason < 0 and reason != MAX_IT else ""
        )
        asked = None if self._tuned or at_rest or not judge else self._asked()
        return Descent(
            problem.energy.grid.fill_ghosts(shift), values[:1] + values[-1:],
            problem.snes.getIterationNumber(), progress, failure, asked,
        )  # fmt: skip
