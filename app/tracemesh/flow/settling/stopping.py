"""The stopping rule: how far a mesh still is from rest.

The mover compares the remaining strain with the user's tolerance, in ``Report.record``.
"""

from dataclasses import dataclass

import numpy as np

#: A solve that finds less than this share of the remaining strain has fallen short.
SHORT = 0.25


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
