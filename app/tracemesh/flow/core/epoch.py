"""What the mover asks of a schedule, and what it gets back for each epoch."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from tracemesh.arrays import Reals
from tracemesh.flow.core.energy import Energy
from tracemesh.flow.core.penalty import WallPenalty
from tracemesh.flow.core.problem import Problem
from tracemesh.geometry.frame import Frame


@dataclass
class Epoch:
    """One epoch's outcome.

    Attributes:
        frame: The mesh after it, which is always valid.
        energies: The frozen energy at the start, and after the solve or each BDF step.
        iterations: Accepted nonlinear steps.
        strain: The root-mean-square strain that the metric still asked for. A time step does
            not measure it.
        failure: Why the schedule cannot go on, or "".
        details: Counts that only this schedule has.
        fraction: How much of the shift the mesh took.
    """

    frame: Frame
    energies: list[float]
    iterations: int
    strain: float
    failure: str = ""
    details: dict[str, float] = field(default_factory=dict)
    fraction: float = 0.0


class Schedule(Protocol):
    """A rule for the epochs, at work on one mesh.

    Attributes:
        energy: What it lowers.
        problem: Its SNES, which the mover closes.
        penalty: What bounds the sliding on curved walls. It alone outlasts an epoch.
        fixed_epochs: The epochs of every move, or None for as many as it takes to settle.
        stalled_at: The last accepted ξ of an epoch that did not finish, or None.
    """

    energy: Energy
    penalty: WallPenalty
    fixed_epochs: int | None
    stalled_at: Reals | None

    @property
    def problem(self) -> Problem: ...

    def epoch(self, frame: Frame, metric: Reals, relaxation: Any) -> Epoch:
        """The next mesh, from the metric at a frame's nodes. Collective.

        ``relaxation`` is the share of the shift to take in a time step, or a move's rule for it.
        The published schedule has no use for it.
        """

    def is_well_solved(self, frame: Frame, metric: Reals, epoch: Epoch) -> bool:
        """Whether the last epoch, from this frame and metric, may end a move. Collective."""
