"""What a schedule returns for each epoch."""

from dataclasses import dataclass, field

from tracemesh.arrays import Reals
from tracemesh.geometry.frame import Frame


@dataclass
class Epoch:
    """One epoch's outcome.

    Attributes:
        frame: The mesh after it, which is always valid.
        energies: The frozen energy at the start, and after the solve or each BDF step.
        iterations: Accepted nonlinear steps.
        strain: The root-mean-square strain that the metric still required. A time step does
            not measure it.
        failure: Why the schedule cannot continue, or "".
        details: Counts that only this schedule has.
        fraction: The fraction of the shift that was applied.
        stalled_at: The last accepted ξ, if the published schedule did not finish the epoch.
    """

    frame: Frame
    energies: list[float]
    iterations: int
    strain: float
    failure: str = ""
    details: dict[str, float] = field(default_factory=dict)
    fraction: float = 0.0
    stalled_at: Reals | None = None
