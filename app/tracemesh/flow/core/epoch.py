"""What the mover asks of a schedule, and what it gets back for each epoch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from tracemesh.arrays import Reals
from tracemesh.flow.core.energy import Energy
from tracemesh.flow.core.problem import Problem
from tracemesh.geometry.frame import Frame


@dataclass
class Epoch:
    """One epoch's outcome.

    Attributes:
        frame: The mesh after it, which is always valid.
        energies: The frozen energy at the start, and after each accepted step.
        iterations: Accepted nonlinear steps.
        change: The strain that the metric still asked for. NaN if that was not measured.
        failure: Why the schedule cannot go on, or "".
        details: Counts that only this schedule has.
        fell_short: Whether the solve found only a small part of that strain.
        fraction: How much of the shift the mesh took. Only a time step says so.
    """

    frame: Frame
    energies: list[float]
    iterations: int
    change: float
    failure: str = ""
    details: dict[str, float] = field(default_factory=dict)
    fell_short: bool = False
    fraction: float = 0.0


#: Runs one epoch, from a frame and the metric at its nodes. Collective.
RunEpoch = Callable[[Frame, Reals], Epoch]


class Flow(Protocol):
    """A schedule at work on one mesh. Every method is collective.

    Attributes:
        energy: What it lowers.
        problem: Its SNES, which the mover closes.
        fixed_epochs: The epochs of every move, or None for as many as it takes to settle.
        stalled_at: The last accepted ξ of an epoch that did not finish, or None.
    """

    energy: Energy
    problem: Problem
    fixed_epochs: int | None
    stalled_at: Reals | None

    def start_move(self) -> RunEpoch:
        """Begin a move to rest, and return what runs its epochs."""

    def step(self, frame: Frame, metric: Reals, share: float) -> Epoch:
        """The one epoch of a time step, which goes ``share`` of the way to the metric."""

    def get_state(self) -> dict[str, Any]:
        """What lasts from one time step to the next."""

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take over what :meth:`get_state` gave."""
