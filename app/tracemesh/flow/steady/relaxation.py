"""The relaxation factor: the fraction of each epoch's shift that the mesh takes."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.flow.core.energy import Energy
from tracemesh.parallel import global_norm, global_sum

#: From a shift, and whether its epoch has been solved before: the factor, and the shift's strain.
type Relaxation = Callable[[Reals, bool], tuple[float, float]]

#: Shorter steps would take more epochs than a move has.
SHORTEST = 0.1


def constant(factor: float) -> Relaxation:
    """The relaxation of a time step, which has no use for the strain."""
    return lambda shift, is_retry: (factor, np.inf)


class Aitken:
    """Aitken's dynamic relaxation, as in partitioned fluid-structure coupling.

    The metric moves with the mesh, so the epochs are a fixed-point iteration that can oscillate.
    The secant through the last two residuals gives the factor that would have minimised the
    residual.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self.length = comm, 1.0
        self._last: Reals | None = None

    def step_length(self, residual: Reals) -> float:
        """The fraction to take of a shift with these cell strains. Collective."""
        if self._last is not None:
            change = residual - self._last
            slope, square = global_sum(self._comm, [self._last @ change, change @ change])
            # A residual that grows along itself is no overshoot: the mesh is still far from its
            # target.
            secant = -self.length * slope / square if slope < 0 else 1.0
            self.length = min(max(secant, SHORTEST), 1.0)
        self._last = residual
        return self.length


def dynamic(energy: Energy) -> Relaxation:
    """The relaxation of a move, by Aitken's rule."""
    rule = Aitken(energy.grid.comm)

    def relax(shift: Reals, is_retry: bool) -> tuple[float, float]:
        strains = energy.strain(shift)
        # Cells count as in the energy, or the noise of boundary layer cells would shorten every
        # step.
        scales = np.repeat(np.sqrt(energy.weights * energy.reference_volumes), energy.grid.dim**2)
        length = rule.length if is_retry else rule.step_length(scales * strains)
        return length, global_norm(energy.grid.comm, strains)

    return relax
