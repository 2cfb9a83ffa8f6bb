"""The stopping rule: how far a mesh still is from rest, and whether it has stalled.

The mover compares the remaining strain with the user's tolerance, in ``Report.record``.
"""

from dataclasses import dataclass

import numpy as np

#: A solve that finds less than this share of the remaining strain has fallen short.
SHORT = 0.25
#: The mesh crawls if the inverse map takes less than this fraction of a shift.
CRAWLING = 0.02
#: So many such epochs in a row are a stall. After fewer, a mesh can still work itself free.
CRAWLING_EPOCHS = 5


@dataclass(frozen=True)
class Strain:
    """The root-mean-square strains of one solve.

    Attributes:
        found: That of the shift that it found.
        progress: The share of the residual that this removed.
        control: That of the control solve's shift, if there was one.
    """

    found: float
    progress: float
    control: float = 0.0

    @property
    def remaining(self) -> float:
        """What the metric asks for. A short step looks settled too, so count what it left."""
        return max(self.found / self.progress if self.progress > 0 else np.inf, self.control)

    @property
    def fell_short(self) -> bool:
        """Whether the solver is too weak for a still mesh to mean anything."""
        return self.found < SHORT * self.remaining


class StallDetector:
    """Watches the fractions of their shifts that the epochs of a move take."""

    def __init__(self) -> None:
        self._crawled = 0

    def has_stalled(self, fraction: float) -> bool:
        """Count an epoch, and say whether the move must end."""
        self._crawled = self._crawled + 1 if fraction < CRAWLING else 0
        return fraction == 0 or self._crawled >= CRAWLING_EPOCHS
