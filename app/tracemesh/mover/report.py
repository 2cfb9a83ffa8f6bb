"""What a move did, and how good the mesh is."""

from dataclasses import dataclass, field

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.flow.core.energy import Energy
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_sum


@dataclass(frozen=True)
class Quality:
    """The paper's mesh measures, as root mean squares over the cells.

    Each is 1 for a perfect mesh. None is ever less.

    Attributes:
        q_eq: Equidistribution: a cell's volume in the metric over that of its reference cell, with
            a mean of 1 over the cells.
        q_ali: Alignment: how far a cell, seen in the metric, is from its reference shape.
        q_geo: The same without the metric: how far the cell has been stretched.
        cells: The three measures on each cell that this rank owns, of shape ``(cells, 3)``.
    """

    q_eq: float
    q_ali: float
    q_geo: float
    cells: Reals = field(repr=False, compare=False)


def measure(energy: Energy, frame: Frame, metric: Reals) -> Quality:
    """The quality of a mesh under a nodal metric. Collective."""
    energy.freeze(frame.x, metric)
    simplices = energy.on_cells("quality", energy.reference)
    simplices[:, 0] /= global_sum(energy.grid.comm, simplices[:, 0].sum()) / energy.grid.cell_count
    squares = global_sum(energy.grid.comm, np.einsum("nq,nq->q", simplices, simplices))
    q_eq, q_ali, q_geo = np.sqrt(squares / energy.grid.cell_count).tolist()
    return Quality(q_eq, q_ali, q_geo, np.sqrt(np.mean(frame.mesh.by_cell(simplices) ** 2, axis=1)))


@dataclass
class Report:
    """The outcome of :meth:`MeshMover.move`, the same on every rank.

    Whatever it says, the mesh is valid.

    Attributes:
        converged: Whether the mesh has settled.
        stalled: Whether the schedule could not go on.
        reason: Why it stopped, in words.
        epochs: How many times the metric was built and the energy lowered.
        iterations: Accepted nonlinear steps in all.
        tangents: How often the tangent was assembled for them.
        secant_updates: How many of them corrected it by a secant pair instead.
        energy: For each epoch, its frozen energy at its end.
        energy_steps: For each epoch, that energy before and after it, or after each step of the
            published schedule.
        min_volume: For each epoch, the least cell volume after it.
        change: For each epoch, the root-mean-square strain that the metric still asked for.
        details: For each epoch of the published schedule: ``rejections``, ``last_step``, and the
            ``fraction`` of the shift that the inverse map took.
        q_eq: The equidistribution of the final mesh, as in :class:`Quality`.
        q_ali: Its alignment.
        q_geo: Its stretching.
        gain: The modelled error of the metric's field, before over after. It is a prediction for
            the field's interpolation, which your own scheme may not meet. None for a metric that
            has no error model.
    """

    converged: bool = False
    stalled: bool = False
    reason: str = "running"
    epochs: int = 0
    iterations: int = 0
    energy: list[float] = field(default_factory=list, repr=False)
    energy_steps: list[list[float]] = field(default_factory=list, repr=False)
    min_volume: list[float] = field(default_factory=list, repr=False)
    change: list[float] = field(default_factory=list, repr=False)
    details: list[dict[str, float]] = field(default_factory=list, repr=False)
    q_eq: float = np.nan
    q_ali: float = np.nan
    q_geo: float = np.nan
    gain: float | None = None
    tangents: int = 0
    secant_updates: int = 0

    def __str__(self) -> str:
        gain = "" if self.gain is None else f"gain {self.gain:.3g} (predicted for interpolation), "
        return (
            f"{self.reason} after {self.epochs} epochs: {gain}"
            f"Q_eq {self.q_eq:.3f}, Q_ali {self.q_ali:.3f}, Q_geo {self.q_geo:.3f}"
        )
