"""What the time steps remember from one epoch to the next, and how large a motion is."""

from dataclasses import dataclass, replace

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_sum

#: The drift takes in this share of each miss. All of it would pass the target's jitter on.
DRIFT_GAIN = 0.5
#: The limit on the share is halved at each overshoot, and grows by this in each step. At 1.3 a mesh
#: that its own motion excites never calms down.
RECOVERY = 1.1


@dataclass(frozen=True)
class Prediction:
    """The prediction that the steps between two epochs go by. Arrays have a row for each vertex.

    Attributes:
        gap: The way from the vertices to their target, as it is expected to be now.
        drift: The target's velocity.
        velocity: That of the vertices, until the next epoch.
        values, rates: The nodal values of the metric's fields at the last epoch, and their rates.
        elapsed, remaining: The time since that epoch, and until the next.
        share_limit: The greatest share of the gap that a step may close, lest the mesh swing.
    """

    gap: Reals
    drift: Reals
    velocity: Reals
    values: Reals
    rates: Reals
    elapsed: float = 0.0
    remaining: float = 0.0
    share_limit: float = 1.0

    @classmethod
    def unknown(cls, x: Reals) -> "Prediction":
        """That of a mesh with these vertices and no past."""
        zero, no_fields = np.zeros_like(x), np.zeros((len(x), 0))
        return cls(zero, zero, zero, no_fields, no_fields)

    def corrected(self, gap: Reals, values: Reals) -> "Prediction":
        """The prediction after an epoch that has found this gap, with these values."""
        if not self.elapsed:
            return replace(self.at_rest(values), gap=gap, drift=self.drift)
        drift = self.drift + DRIFT_GAIN * (gap - self.gap) / self.elapsed
        rates = (values - self.values) / self.elapsed
        return Prediction(gap, drift, self.velocity, values, rates, share_limit=self.share_limit)

    def toward(self, way: Reals, duration: float) -> "Prediction":
        """The same, with vertices that go this way in this time."""
        return replace(self, velocity=way / duration, remaining=duration)

    def at_rest(self, values: Reals) -> "Prediction":
        """The same gap, where nothing moves and the fields keep these values."""
        zero = np.zeros_like(self.gap)
        return Prediction(
            self.gap, zero, zero, values, np.zeros_like(values), share_limit=self.share_limit
        )

    def after(self, dt: float, steps: Reals) -> "Prediction":
        """The same a time step later, in which the vertices made these steps."""
        return replace(
            self,
            gap=self.gap + dt * self.drift - steps,
            elapsed=self.elapsed + dt,
            remaining=self.remaining - dt,
            share_limit=min(RECOVERY * self.share_limit, 1.0),
        )


def deformation(frame: Frame, steps: Reals) -> float:
    """The root-mean-square relative change of the cells' volumes under these steps. Collective."""
    grid = frame.grid
    changes = grid.volumes(frame.x + steps) / frame.volumes - 1
    return (global_sum(grid.comm, np.minimum(changes**2, 1).sum()) / grid.cell_count) ** 0.5
