"""The linear solvers of the default schedule: its own, one that a user has set, and a control."""

import weakref

from petsc4py import PETSc

from tracemesh.arrays import Reals
from tracemesh.flow.core.problem import Problem
from tracemesh.flow.settling.budget import Budget
from tracemesh.parallel import global_any
from tracemesh.petsc import PREFIX, options, weak

#: Flexible CG, since the first direction is a guess and not the preconditioner's. One digit is
#: enough for a step whose metric is about to change. One SOR sweep is the cheapest smoother.
ITERATIVE = {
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
#: What goes with a user's ``pc_type`` of ``lu`` or ``cholesky``, so that it runs on any ranks.
DIRECT = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}
#: The control solve has a prefix that no user's option reaches, and is good to two digits.
CONTROL_PREFIX, CONTROL_TOLERANCE = "tracemeshcontrol_", 1e-2


class Multigrid:
    """The SNES's preconditioner: GAMG that keeps its coarse operators until told.

    Its smoother reads the current matrix. PETSc calls the methods that have no docstring.

    Attributes:
        stale: Whether the next set-up is to make the coarse operators anew.
        guess: Returned in place of the next cycle, so that flexible CG searches along it first.
    """

    def __init__(self, problem: Problem) -> None:
        self.stale = True
        self.guess: Reals | None = None
        problem.objects.append(PETSc.PC().create(problem.matrix.mat.comm))
        # This context dies within PETSc's clean-up, which would lose an object that it drops.
        self._pc = weakref.proxy(problem.objects[-1])
        self._pc.setOptionsPrefix(PREFIX)
        self._pc.setOperators(problem.matrix.mat)
        with options(problem.settings):
            self._pc.setFromOptions()
        outer = problem.snes.getKSP().getPC()
        outer.setType("python")
        outer.setPythonContext(self)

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


class CycleLimit:
    """Holds the SNES's linear solves to a :class:`Budget`."""

    def __init__(self, problem: Problem, multigrid: Multigrid) -> None:
        self._problem, self._multigrid = problem, multigrid
        self._cycles, self._has_guess = 0, False  # no limit
        problem.snes.getKSP().addConvergenceTest(weak(self._is_spent), prepend=True)

    def _is_spent(self, _: PETSc.KSP, iterations: int, __: float) -> int:
        if iterations == 0:
            self._has_guess = self._multigrid.guess is not None
        is_spent = self._cycles and iterations >= self._cycles + self._has_guess
        return PETSc.KSP.ConvergedReason.CONVERGED_ITS if is_spent else 0

    def set(self, budget: Budget) -> None:
        """Apply a budget to the next solve. Collective."""
        energy = self._problem.energy
        guess = None if budget.guess is None else energy.boundary.unknowns(budget.guess)
        has_guess = guess is not None and global_any(energy.grid.comm, guess)
        self._multigrid.guess = guess if has_guess else None
        self._cycles = budget.cycles
        self._problem.snes.setTolerances(max_it=budget.steps)
        norms = PETSc.KSP.NormType  # a fixed count needs no norm, and saves the cycle that it costs
        self._problem.snes.getKSP().setNormType(norms.NONE if budget.cycles else norms.NATURAL)


class ControlSolver:
    """A sound solver, run beside one that a user has set.

    A weak solver takes short steps, which must not pass for a settled mesh.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._ksp = PETSc.KSP().create(problem.matrix.mat.comm)
        problem.objects.append(self._ksp)
        self._ksp.setOptionsPrefix(CONTROL_PREFIX)
        self._ksp.setOperators(problem.matrix.mat)

    def full_shift(self) -> Reals:
        """Newton's whole step for the frozen energy, at every node. Collective."""
        with options(ITERATIVE | {"ksp_rtol": CONTROL_TOLERANCE}, CONTROL_PREFIX):
            self._ksp.setFromOptions()
            return self._problem.energy.grid.fill_ghosts(self._problem.newton_shift(self._ksp))
