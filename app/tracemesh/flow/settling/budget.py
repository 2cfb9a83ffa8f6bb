"""The solver's budget: how much work an epoch's solve is worth."""

from dataclasses import dataclass

from tracemesh.arrays import Reals

#: Above this strain an epoch's metric is soon outdated, so a rough solve serves as well.
ROUGH_STRAIN = 0.15
#: Rough solves can keep a hard case circling, so they end after so many epochs.
ROUGH_EPOCHS = 15
#: The quasi-Newton steps of a rough solve, and the multigrid cycles of each. Far from rest the
#: energy is far from quadratic, and a step with a secant pair saves one epoch in five.
ROUGH_STEPS, ROUGH_CYCLES = 2, 2
#: The cycles of a time step. Two give a rougher target, which takes a third more epochs to follow.
STEP_CYCLES = 3


@dataclass(frozen=True)
class Budget:
    """The work of one solve.

    Attributes:
        cycles: So many multigrid cycles in a step. With 0, its linear solve runs to a tolerance.
        guess: A shift of the owned nodes that may be near the right one, and is searched first.
        steps: Quasi-Newton steps. The first assembles the tangent, and the others update it.
    """

    cycles: int = 0
    guess: Reals | None = None
    steps: int = 1

    @classmethod
    def for_step(cls, last_shift: Reals) -> "Budget":
        """For a time step."""
        return cls(STEP_CYCLES, last_shift)

    @classmethod
    def for_move(cls, last_shift: Reals, *, epoch: int, last_strain: float) -> "Budget":
        """For an epoch of a move, counted from 1: rough while the mesh is far from rest."""
        is_far = last_strain > ROUGH_STRAIN and epoch <= ROUGH_EPOCHS
        return cls(ROUGH_CYCLES, last_shift, ROUGH_STEPS) if is_far else cls()
