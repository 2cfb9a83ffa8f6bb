"""Newton's method with a Jacobian that serves many time steps."""

from collections.abc import Sequence

import dolfinx
import numpy as np
import ufl

from tracemesh import jit
from tracemesh.arrays import Indices
from tracemesh.errors import SolveError
from tracemesh.models.linear import LinearSolver
from tracemesh.parallel import global_max

#: Assemble the Jacobian anew when an iteration leaves more than this fraction of the error.
SLOW = 0.35
MAX_ITERATIONS = 25


class Chord:
    """Solves ``F(unknown) = 0`` from the guess that ``unknown`` holds.

    An iteration costs one residual and one linear solve. Its correction measures the
    error, so no residual is spent on deciding to stop, as it would be in a SNES.

    Args:
        held: Dofs that keep the values of the guess.
        watched: The dofs in which the error is measured.
    """

    def __init__(
        self,
        F: ufl.Form,
        unknown: dolfinx.fem.Function,
        linear: LinearSolver,
        held: Sequence[dolfinx.fem.DirichletBC],
        watched: Indices,
    ) -> None:
        space = unknown.function_space
        self._unknown, self._held, self._comm = unknown, held, space.mesh.comm
        self._F, self.linear = jit.form(self._comm, F), linear
        self._residual, self._correction = (dolfinx.fem.Function(space).x for _ in range(2))
        self._watched = watched
        self.stale = True

    def _find_correction(self) -> tuple[float, str]:
        """Its size, which is infinite if the linear solve has failed, and the words for that."""
        residual = self._residual
        residual.array[:] = 0
        dolfinx.fem.assemble_vector(residual.array, self._F)
        residual.scatter_reverse(dolfinx.la.InsertMode.add)
        for condition in self._held:
            condition.set(residual.array, alpha=0)
        if failure := self.linear.solve(residual.petsc_vec, self._correction.petsc_vec):
            return np.inf, failure
        self._correction.scatter_forward()
        sizes = np.nan_to_num(abs(self._correction.array[self._watched]), nan=np.inf, posinf=np.inf)
        return global_max(self._comm, sizes), ""

    def solve(self, tolerance: float) -> None:
        """Iterate until the error in each watched dof is about ``tolerance``. Collective."""
        last = np.nan
        for _ in range(MAX_ITERATIONS):
            if fresh := self.stale:
                self.linear.set_up()
            size, failure = self._find_correction()
            if fresh and not np.isfinite(size):
                break
            rate = np.nan if fresh else size / last
            self.stale = rate > SLOW or not np.isfinite(size)
            if not (rate >= 1 or np.isinf(size)):
                self._unknown.x.array[:] -= self._correction.array
            if size <= tolerance or size * rate <= tolerance * (1 - rate):
                return
            last = size
        raise SolveError(failure or "Newton's method did not converge")
