"""The outcome of a move, and the quality measures of a mesh."""

from dataclasses import dataclass, field

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.flow.core.energy import Energy
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_sum


@dataclass(frozen=True)
class Quality:
    """The mesh quality measures of Wang, Huang and Wei, relative to the reference mesh.

    Each is a root mean square over the cells, and has the minimum 1.

    Attributes:
        q_eq: Equidistribution: a cell's volume in the metric over that of its reference cell,
            normalised to a mean of 1.
        q_ali: Alignment: the deviation of a cell, measured in the metric, from its reference shape.
        q_geo: The same deviation without the metric, which measures stretching.
        cells: The three measures on each owned cell, of shape ``(cells, 3)``.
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

    The mesh is valid even if the iteration has not converged.

    Attributes:
        converged: Whether the iteration has converged.
        stalled: Whether it stopped because no further step was possible.
        reason: Why it stopped, and why the mesh was not moved if that is the case.
        gain: The predicted error of the metric's field before the move, divided by that after it.
            It is based on interpolation error, so the gain of your scheme may differ. None if the
            metric has no error model.
        epochs: The number of outer iterations, each of which evaluates the metric.
        iterations: The total number of accepted nonlinear steps.
        tangents: The number of assemblies of the tangent matrix.
        secant_updates: The number of steps that used a secant update instead.
        energy: The energy at the end of each epoch.
        energy_steps: For each epoch, the energy before and after it, or after each step of the
            published schedule.
        min_volume: The minimum cell volume after each epoch.
        change: For each epoch, the root-mean-square strain that the metric still required.
        details: For each epoch of the published schedule: ``rejections``, ``last_step``, and the
            ``fraction`` of the shift that was applied.
        q_eq: The equidistribution measure of the final mesh, as in :class:`Quality`.
        q_ali: The alignment measure.
        q_geo: The geometric measure.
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
        epochs = "1 epoch" if self.epochs == 1 else f"{self.epochs} epochs"
        return (
            f"{self.reason} after {epochs}: {gain}"
            f"Q_eq {self.q_eq:.3f}, Q_ali {self.q_ali:.3f}, Q_geo {self.q_geo:.3f}"
        )
