"""The paper's compact direct-secant solver, as a PETSc SNES of type ``python``."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from tracemesh.arrays import Reals
from tracemesh.parallel import global_sum

Reason = PETSc.SNES.ConvergedReason
#: The line search halves a step so many times, and wants Armijo's usual fraction of the decrease.
HALVINGS, SUFFICIENT_DECREASE = 8, 1e-4


class CompactTangent:
    """``B = B₀ + C Dᵀ`` on distributed vectors, given a solve with ``B₀``.

    The rows of ``C``, ``D`` and ``W = B₀⁻¹ C`` here are the paper's columns.
    """

    def __init__(
        self, comm: MPI.Comm, solve: Callable[[Reals], Reals], size: int, epsilon: float = 1e-12
    ) -> None:
        self._comm, self._solve, self._epsilon = comm, solve, epsilon
        self.C = self.D = self._W = np.empty((0, size))
        self._S = np.empty((0, 0))
        self.updates = 0

    def direction(self, residual: Reals) -> Reals:
        """``-B⁻¹ residual``, by the Sherman-Morrison-Woodbury formula."""
        q = self._solve(residual)
        if not self.updates:
            return -q
        return np.linalg.solve(self._S, global_sum(self._comm, self.D @ q)) @ self._W - q

    def update(self, s: Reals, t: Reals, w: Reals) -> None:
        """Make ``B s = t``, where ``w`` is ``B s`` as it stands."""
        ss, tt, ww, st, sw = global_sum(self._comm, [s @ s, t @ t, w @ w, s @ t, s @ w])
        if min(abs(st) / np.sqrt(ss * tt), abs(sw) / np.sqrt(ss * ww)) >= self._epsilon:
            left, right = [t, -w], [t / st, w / sw]
        else:
            left, right = [t - w], [s / ss]
        self.C, self.D = np.vstack([self.C, *left]), np.vstack([self.D, *right])
        self._W = np.vstack([self._W, *map(self._solve, left)])
        self._S = np.eye(len(self.D)) + global_sum(self._comm, self.D @ self._W.T)
        self.updates += 1

    def condition(self) -> float:
        """The condition number of the small system."""
        if not self.updates:
            return 1.0
        return float(np.linalg.cond(self._S)) if np.isfinite(self._S).all() else np.inf


class DirectSecant:
    """Factorises the tangent once a cycle, and corrects it by secant updates.

    Steps must lower the residual's norm, which is infinite where a cell is inverted.
    """

    def __init__(self, memory: int = 12, max_condition: float = 1e12) -> None:
        self._memory, self._max_condition = memory, max_condition

    def solve(self, snes: PETSc.SNES, _: PETSc.Vec, x: PETSc.Vec) -> None:
        """Called by PETSc."""
        vectors = [x.duplicate() for _ in range(2)]
        try:
            snes.setConvergedReason(self._iterate(snes, x, *vectors))
        finally:
            for vector in vectors:
                vector.destroy()

    def _iterate(self, snes: PETSc.SNES, x: PETSc.Vec, left: PETSc.Vec, right: PETSc.Vec) -> int:
        ksp, matrix = snes.getKSP(), snes.getJacobian()[0]
        rtol, atol, _, max_iterations = snes.getTolerances()

        def base_solve(values: Reals) -> Reals:
            right.array[:] = values
            ksp.solve(right, left)
            return left.array_r.real.copy()

        def residual_at(point: Reals) -> tuple[Reals, float]:
            left.array[:] = point
            snes.computeFunction(left, right)
            return right.array_r.real.copy(), right.norm()

        residual, size = residual_at(x.array_r.real)
        if not np.isfinite(size):
            return Reason.DIVERGED_FUNCTION_DOMAIN
        target, iteration, tangent = atol + rtol * size, 0, None
        snes.setIterationNumber(0)
        snes.monitor(0, size)
        while size > target:
            if iteration >= max_iterations:
                return Reason.DIVERGED_MAX_IT
            if (
                tangent is None
                or tangent.updates >= self._memory
                or tangent.condition() > self._max_condition
            ):
                snes.computeJacobian(x, matrix, matrix)
                ksp.setOperators(matrix)
                tangent = CompactTangent(x.comm.tompi4py(), base_solve, len(residual))
            direction = tangent.direction(residual)
            for length in 0.5 ** np.arange(HALVINGS):
                trial, trial_size = residual_at(x.array_r.real + length * direction)
                if trial_size < (1 - SUFFICIENT_DECREASE * length) * size:
                    break
            else:
                if not tangent.updates:
                    return Reason.DIVERGED_LINE_SEARCH
                tangent = None  # the one restart that a failed search is allowed
                continue
            x.array[:] += length * direction
            if trial_size > target:
                tangent.update(length * direction, trial - residual, -length * residual)
            residual, size, iteration = trial, trial_size, iteration + 1
            snes.setIterationNumber(iteration)
            snes.setFunctionNorm(size)
            snes.monitor(iteration, size)
        return Reason.CONVERGED_FNORM_RELATIVE
