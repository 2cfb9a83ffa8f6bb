"""The step length of a move: how much of each epoch's shift the mesh takes."""

from mpi4py import MPI

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.parallel import global_norm, global_sum

#: Shifts whose strains meet at a cosine below this undo each other: the mesh has overshot.
SWINGING = -0.3
#: Above this cosine they go one way, however slowly.
ALIGNED = 0.9
#: The length is halved on a swing, and else grows by less, so that swings die out.
GROWTH = 1.3
#: Shorter steps would take more epochs than a move has.
SHORTEST = 0.1
#: Above this strain the mesh is still on its way, and its strain need not fall from epoch to epoch.
FAR = 0.2
#: Nearer to rest, a mesh circles if so many epochs have not lowered its least strain by this share.
PATIENCE, PROGRESS = 4, 0.05


class Relaxation:
    """Takes less of each shift when the mesh swings to and fro, or circles.

    The metric moves with the mesh, so the epochs are a fixed-point iteration that can do both.

    Attributes:
        length: The share of the next shift to take.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.length = 1.0
        self._ceiling = 1.0  # only ever falls, as a mesh that has circled would do so again
        self._last_strain: Reals | None = None
        self._least_size = np.inf
        self._idle_epochs = 0

    def update(self, strain: Reals) -> None:
        """Choose the length for a shift with this strain. Collective."""
        size, aligned = global_norm(self._comm, strain), False
        if self._last_strain is not None:
            overlap = global_sum(self._comm, strain @ self._last_strain)
            sizes = size * global_norm(self._comm, self._last_strain)
            swings, aligned = overlap < SWINGING * sizes, overlap > ALIGNED * sizes
            self.length = max(self.length / 2, SHORTEST) if swings else GROWTH * self.length
        self._last_strain = strain

        on_its_way = aligned or size > FAR or size < (1 - PROGRESS) * self._least_size
        self._idle_epochs = 0 if on_its_way else self._idle_epochs + 1
        self._least_size = np.inf if size > FAR else min(self._least_size, size)
        if self._idle_epochs >= PATIENCE:
            self._ceiling, self._idle_epochs = max(self._ceiling / 2, SHORTEST), 0
        self.length = min(self.length, self._ceiling)
