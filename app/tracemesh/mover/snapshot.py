"""What a move or a step changes, kept so that it can be taken back."""

from collections.abc import Iterable

import dolfinx

from tracemesh.arrays import Reals
from tracemesh.mover.coupling import Coupling
from tracemesh.mover.domain.moving import MovingDomain
from tracemesh.mover.integrator import Integrator
from tracemesh.mover.lost_integral import LostIntegral
from tracemesh.mover.motion import Motion


class Snapshot:
    """The mover's parts as they are now. They replace their arrays, so only functions are copied.

    Attributes:
        nodes: The mesh's coordinates.
    """

    def __init__(
        self,
        functions: Iterable[dolfinx.fem.Function],
        *,
        motion: Motion,
        domain: MovingDomain,
        coupling: Coupling,
        integrator: Integrator,
        lost: LostIntegral,
    ) -> None:
        self.nodes: Reals = motion.end
        self._values = [(function, function.x.array.copy()) for function in functions]
        self._motion, self._path = motion, motion.path()
        self._domain, self._shape = domain, domain.shape
        self._integrator, self._prediction = integrator, integrator.prediction
        self._lost, self._sums = lost, lost.sums
        self._coupling, penalty = coupling, coupling.schedule.penalty
        self._penalties = penalty.on_volume, penalty.on_error

    def restore(self) -> None:
        """Put all back but the coordinates. One rank alone may call this, if it has failed."""
        for function, values in self._values:
            function.x.array[:] = values
        self._domain.shape, self._integrator.prediction = self._shape, self._prediction
        self._lost.sums = self._sums
        self.restore_penalties()
        self._motion.go_back(self._path)

    def restore_penalties(self) -> None:
        """Those of the present schedule, which a change of the domain makes anew."""
        penalty = self._coupling.schedule.penalty
        penalty.on_volume, penalty.on_error = self._penalties
