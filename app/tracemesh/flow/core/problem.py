"""An epoch's minimisation, as a PETSc SNES."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from tracemesh.arrays import Reals
from tracemesh.flow.core.energy import Energy
from tracemesh.flow.core.matrix import VertexMatrix
from tracemesh.parallel import global_any, global_sum
from tracemesh.petsc import options, use_mumps, weak

Reason = PETSc.SNES.ConvergedReason
#: Forces this much weaker than their scale are below the energy's round-off.
NEGLIGIBLE_FORCE = 1e-8
#: The values of ``pc_type`` that are direct solvers.
DIRECT = ("lu", "cholesky")


@dataclass(frozen=True)
class Springs:
    """The term ``Σ (u - anchor)ᵀ stiffness (u - anchor) / 2``, with a d×d tensor per owned node."""

    stiffness: Reals
    anchor: Reals | float

    def force(self, shift: Reals) -> Reals:
        """Its gradient."""
        return np.einsum("nab,nb->na", self.stiffness, shift - self.anchor)


@dataclass(frozen=True)
class Solution:
    """What a solve did.

    Attributes:
        shift: The change of ξ at the owned nodes.
        iterations: Accepted steps.
        reason: PETSc's.
        energies: The objective at the start and at the end.
        reduction: The fraction of the residual that was removed, which is 1 at convergence.
    """

    shift: Reals
    iterations: int
    reason: int
    energies: list[float]
    reduction: float


@dataclass
class _Point:
    """A vector of the SNES, with its allowed part, the ξ of all nodes, and what is known there."""

    unknowns: Reals
    shift: Reals
    position: Reals
    is_feasible: bool
    objective: float | None = None
    residual: Reals | None = None


class Problem:
    """Finds the shift ``u`` of ξ that lowers the frozen energy, with that of some springs.

    Every method is collective.

    Args:
        defaults, given: PETSc options. The second are the user's, and take precedence.
        prefix: That of the options.
        is_stage: Solve the equations of a BDF stage, with the exact tangent. Otherwise the line
            search lowers the energy, the tangent is a positive definite approximation, and reaching
            the iteration limit is not a failure.

    Attributes:
        springs: A stage's time derivative, or the penalty on curved boundaries. Or None.
        row_scale: A stage's factor for each node's equations, or None.
        tangents: How many times the tangent has been assembled.
        secant_updates: How many steps have used a secant pair.
        objects: All that :meth:`close` destroys.
    """

    def __init__(
        self,
        energy: Energy,
        defaults: Mapping[str, Any],
        given: Mapping[str, Any],
        *,
        is_stage: bool,
        prefix: str,
        python_solver: object = None,
    ) -> None:
        self.energy, self._is_stage, self._given = energy, is_stage, given
        self.settings, self.prefix = {**defaults, **given}, prefix
        self.springs: Springs | None = None
        self.row_scale: Reals | None = None
        self.tangents = self.secant_updates = 0
        self._has_secants, self._first_norm = False, 0.0
        self._point: _Point | None = None  # the last that the SNES asked about

        self.matrix = VertexMatrix(energy.grid, energy.boundary)
        self._shift, self._residual = self.matrix.mat.createVecs()
        self._work = self._shift.duplicate()
        self.snes = PETSc.SNES().create(self.matrix.mat.comm)
        self._idle_ksp = PETSc.KSP().create(self.matrix.mat.comm)
        self.objects = [self.snes, self._idle_ksp, self._shift, self._residual, self._work]
        self.objects.append(self.matrix.mat)
        self.snes.setOptionsPrefix(prefix)
        if python_solver:
            self.snes.setType("python")
            self.snes.setPythonContext(python_solver)
        if not is_stage:
            self.snes.setObjective(weak(self._objective))
            self.snes.setConvergenceTest(weak(self._convergence_test))
        self._configure(self.settings)
        factorisation = self.settings.get("pc_type")
        package = self.settings.get("pc_factor_mat_solver_type", "mumps")
        if factorisation in DIRECT and package == "mumps":  # which runs on any number of ranks
            use_mumps(self.snes.getKSP().getPC(), self.matrix.mat, factorisation)

    def _configure(self, settings: Mapping[str, Any]) -> None:
        self.snes.setFunction(weak(self._gradient), self._residual)
        self.snes.setJacobian(weak(self._tangent), self.matrix.mat)
        if settings:
            with options(settings, self.prefix):
                self.snes.setFromOptions()

    def close(self) -> None:
        """Destroy the PETSc objects."""
        for item in self.objects:
            item.destroy()

    def update_constraints(self) -> None:
        """Take over the energy's present constraints. The SNES stays the same object."""
        self.matrix.constrain(self.energy.boundary)

    def position(self, shift: Reals) -> Reals:
        """The coordinates of all nodes."""
        return self.energy.reference + self.energy.grid.fill_ghosts(shift)

    def solve(self, guess: Reals | None = None) -> Solution:
        """Run the SNES from a shift or from none."""
        snes, tangents, self._point = self.snes, self.tangents, None
        if self._has_secants:
            self._forget_secants()
        self._shift.array[:] = 0 if guess is None else self.energy.boundary.unknowns(guess).ravel()
        first_value, self._first_norm = self._measures()
        with options(self._given, self.prefix):  # some, such as snes_view, are read in every solve
            snes.solve(None, self._shift)
        last_value, last_norm = self._measures()

        iterations, reason = snes.getIterationNumber(), snes.getConvergedReason()
        if snes.getType() in ("qn", "python"):
            self.secant_updates += max(iterations - max(self.tangents - tangents, 1), 0)
        # A single step from a shift of 0 stores no secant pair, so the reset can be skipped.
        is_single = iterations <= 1 and reason > 0 and guess is None
        self._has_secants = snes.getType() == "qn" and not is_single
        is_stationary = last_norm <= snes.getTolerances()[1]
        reduction = 1.0 if is_stationary else 1 - last_norm / (self._first_norm or np.inf)
        shift = self._at(self._shift).shift
        return Solution(shift, iterations, reason, [first_value, last_value], reduction)

    def _measures(self) -> tuple[float, float]:
        """The objective and the residual's norm at the present shift. A stage needs neither."""
        if self._is_stage:
            return np.nan, np.nan
        self._gradient(self.snes, self._shift, self._work)
        return self._objective(self.snes, self._shift) / self.energy.unit, self._work.norm()

    def _forget_secants(self) -> None:
        """PETSc's ``qn`` keeps its secant pairs from solve to solve, until it is reset.

        The linear solver is detached meanwhile, or its preconditioner would be destroyed too.
        """
        ksp = self.snes.getKSP()
        self.snes.setKSP(self._idle_ksp)
        self.snes.reset()
        self._configure({k: v for k, v in self._given.items() if k.startswith("qn_")})
        self.snes.setKSP(ksp)

    def _at(self, vector: PETSc.Vec) -> _Point:
        """The SNES asks for the objective, the gradient and the tangent at one point in turn."""
        grid = self.energy.grid
        unknowns = vector.array_r.real.reshape(-1, grid.dim)
        if self._point is None or global_any(grid.comm, unknowns != self._point.unknowns):
            shift = self.energy.boundary.allowed_shift(unknowns.copy())
            position = self.position(shift)
            self._point = _Point(
                unknowns.copy(), shift, position, self.energy.is_feasible(position)
            )
        return self._point

    def _objective(self, _: PETSc.SNES, vector: PETSc.Vec) -> float:
        point = self._at(vector)
        if point.objective is None:
            value = self.energy.value(point.position) if point.is_feasible else np.inf
            if self.springs:
                work = np.vdot(self.springs.force(point.shift), point.shift - self.springs.anchor)
                value += global_sum(self.energy.grid.comm, work) / 2
            point.objective = value
        return point.objective

    def _gradient(self, _: PETSc.SNES, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        point = self._at(vector)
        if not point.is_feasible:
            out.array[:] = np.inf
            return
        if point.residual is None:
            force = self.energy.gradient(point.position)
            if self.springs:
                force += self.springs.force(point.shift)
            if self.row_scale is not None:
                force *= self.row_scale[:, None]
            point.residual = self.energy.boundary.allowed_force(force)
        out.array[:] = point.residual.ravel()

    def _tangent(self, _: PETSc.SNES, vector: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.energy.assemble(self.matrix, self._at(vector).position, exact=self._is_stage)
        self.tangents += 1
        if self.springs:
            self.matrix.add_diagonal(self.springs.stiffness)
        if self.row_scale is not None:
            self._work.array[:] = np.repeat(self.row_scale, self.energy.grid.dim)
            self.matrix.mat.diagonalScale(self._work)

    def _convergence_test(self, snes: PETSc.SNES, steps: int, norms: tuple[float, ...]) -> int:
        """PETSc's default test, but ``snes_max_it`` steps are a normal end, as in a smoother."""
        (rtol, atol, stol, most_steps), (size, step, residual) = snes.getTolerances(), norms
        if residual <= atol:
            return Reason.CONVERGED_FNORM_ABS
        if steps and residual <= rtol * self._first_norm:
            return Reason.CONVERGED_FNORM_RELATIVE
        if steps and step < stol * size:
            return Reason.CONVERGED_SNORM_RELATIVE
        return Reason.CONVERGED_ITS if steps >= most_steps else Reason.ITERATING
