"""Newton's method with a factorisation that serves many time steps."""

from collections.abc import Sequence

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from tracemesh import jit
from tracemesh.arrays import Indices
from tracemesh.errors import SolveError
from tracemesh.parallel import global_max
from tracemesh.petsc import use_mumps

#: Factorise anew when an iteration leaves more than this share of the error.
SLOW = 0.35
MAX_ITERATIONS = 25


class Chord:
    """Solves ``F(unknown) = 0`` from the guess that ``unknown`` holds.

    An iteration costs one residual and one back-substitution. Its correction measures the
    error, so no residual is spent on deciding to stop, as it would be in a SNES.

    Args:
        held: Dofs that keep the values of the guess.
        watched: The dofs in which the error is measured.
    """

    def __init__(
        self,
        F: ufl.Form,
        unknown: dolfinx.fem.Function,
        held: Sequence[dolfinx.fem.DirichletBC],
        watched: Indices,
    ) -> None:
        space = unknown.function_space
        self._unknown, self._held, self._comm = unknown, held, space.mesh.comm
        self._F = jit.form(self._comm, F)
        self._J = jit.form(self._comm, ufl.derivative(F, unknown))
        self._residual, self._correction = (dolfinx.fem.Function(space).x for _ in range(2))
        self._watched = watched
        self._matrix = dolfinx.fem.petsc.create_matrix(self._J)
        self._lu = PETSc.PC().create(self._comm)
        use_mumps(self._lu, self._matrix)
        self._lu.getFactorMatrix().setMumpsIcntl(7, 0)  # in 2D, minimum degree fills least
        self.stale = True
        self.iterations = self.factorisations = 0

    def close(self) -> None:
        """Free the matrix and its factors. Collective."""
        self._lu.destroy()
        self._matrix.destroy()

    def factorise(self) -> None:
        """Assemble and factorise the Jacobian as it is now. Collective."""
        self._matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._matrix, self._J, bcs=self._held)
        self._matrix.assemble()
        self._lu.setUp()
        self.stale, self.factorisations = False, self.factorisations + 1

    def _find_correction(self) -> float:
        residual = self._residual
        residual.array[:] = 0
        dolfinx.fem.assemble_vector(residual.array, self._F)
        residual.scatter_reverse(dolfinx.la.InsertMode.add)
        for condition in self._held:
            condition.set(residual.array, alpha=0)
        self._lu.apply(residual.petsc_vec, self._correction.petsc_vec)
        self._correction.scatter_forward()
        self.iterations += 1
        sizes = np.nan_to_num(abs(self._correction.array[self._watched]), nan=np.inf, posinf=np.inf)
        return global_max(self._comm, sizes)

    def solve(self, tolerance: float) -> None:
        """Iterate until the error in each watched dof is about ``tolerance``. Collective."""
        last = np.nan
        for _ in range(MAX_ITERATIONS):
            if fresh := self.stale:
                self.factorise()
            size = self._find_correction()
            if fresh and not np.isfinite(size):
                break
            rate = np.nan if fresh else size / last
            self.stale = rate > SLOW or not np.isfinite(size)
            if not (rate >= 1 or np.isinf(size)):
                self._unknown.x.array[:] -= self._correction.array
            if size <= tolerance or size * rate <= tolerance * (1 - rate):
                return
            last = size
        raise SolveError("Newton's method did not converge")
