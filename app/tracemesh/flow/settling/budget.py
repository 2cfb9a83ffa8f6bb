"""The linear solver's budget: how much work an epoch's solve is worth."""

from dataclasses import dataclass

from tracemesh.arrays import Reals

#: Above this strain an epoch's metric is soon outdated, so a rough solve serves as well.
ROUGH_STRAIN = 0.15
#: Rough solves can keep a hard case circling, so they end after so many epochs.
ROUGH_EPOCHS = 15
#: Multigrid cycles of a rough solve. It starts from the last shift, so the work adds up.
ROUGH_CYCLES = 3
#: Those of a time step, whose shift is nearer still to the last one.
STEP_CYCLES = 2


@dataclass(frozen=True)
class Budget:
    """The work of one linear solve.

    Attributes:
        cycles: So many multigrid cycles. With 0, the solve runs to its tolerance.
        guess: A shift of the owned nodes that may be near the right one, and is searched first.
    """

    cycles: int = 0
    guess: Reals | None = None

    @classmethod
    def for_step(cls, last_shift: Reals) -> "Budget":
        """For a time step."""
        return cls(STEP_CYCLES, last_shift)

    @classmethod
    def for_move(cls, last_shift: Reals, *, epoch: int, last_strain: float) -> "Budget":
        """For an epoch of a move, counted from 1: rough while the mesh is far from rest."""
        is_far = last_strain > ROUGH_STRAIN and epoch <= ROUGH_EPOCHS
        return cls(ROUGH_CYCLES, last_shift) if is_far else cls()
