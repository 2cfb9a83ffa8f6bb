"""The step length of a move: how much of each epoch's shift the mesh takes."""

from mpi4py import MPI

from tracemesh.arrays import Reals
from tracemesh.parallel import global_sum

#: Shorter steps would take more epochs than a move has.
SHORTEST = 0.1


class Aitken:
    """Aitken's dynamic relaxation, as in partitioned fluid-structure coupling.

    The metric moves with the mesh, so the epochs are a fixed-point iteration that can swing to and
    fro, or circle. The secant through the last two residuals gives the length that would have
    left the least.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._length = comm, 1.0
        self._last: Reals | None = None

    def step_length(self, residual: Reals) -> float:
        """The share to take of a shift with these cell strains. Collective."""
        if self._last is not None:
            change = residual - self._last
            slope, square = global_sum(self._comm, [self._last @ change, change @ change])
            # A residual that grows along itself is no overshoot: the mesh is still on its way.
            secant = -self._length * slope / square if slope < 0 else 1.0
            self._length = min(max(secant, SHORTEST), 1.0)
        self._last = residual
        return self._length
