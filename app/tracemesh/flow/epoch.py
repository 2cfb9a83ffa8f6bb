"""What a schedule gives back for each epoch."""

from dataclasses import dataclass, field

import numpy as np

from tracemesh.flow.energy import Energy
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import Array, total


@dataclass
class Epoch:
    """One epoch's outcome.

    Attributes:
        frame: The mesh after it, which is always valid.
        energies: The frozen energy at the start, and after each accepted step.
        change: The strain that the metric still asked for.
        failure: Why the schedule cannot go on, or "".
        details: Counts that only this schedule has.
        fell_short: Whether the solve found only a small part of that strain.
    """

    frame: Frame
    energies: list[float]
    iterations: int
    change: float
    failure: str = ""
    details: dict[str, float] = field(default_factory=dict)
    fell_short: bool = False


def strain(energy: Energy, shift: Array) -> Array:
    """The cell gradients of a shift, scaled so that their norm is the RMS stretch of an edge."""
    grid = energy.grid
    return grid.cell_gradient(energy.reference, shift).ravel() / np.sqrt(grid.cell_count * grid.dim)


def norm(energy: Energy, values: Array) -> float:
    """The Euclidean norm over all ranks."""
    return float(np.sqrt(total(energy.grid.comm, values @ values)))
