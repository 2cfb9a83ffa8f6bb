"""The predicted motion between two epochs, and the norm of a mesh displacement."""

from dataclasses import dataclass, replace

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_sum

#: The drift is corrected by this fraction of each prediction error, which filters the target's
#: noise.
DRIFT_GAIN = 0.5
#: The limit on the relaxation factor is halved at each overshoot, and grows by this factor in each
#: step. At 1.3 a self-excited oscillation of the mesh never decays.
RECOVERY = 1.1


@dataclass(frozen=True)
class Prediction:
    """The predicted motion of the mesh until the next epoch. Arrays have a row for each vertex.

    Attributes:
        to_target: The expected displacement from the vertices to their target.
        drift: The target's velocity.
        velocity: That of the vertices, until the next epoch.
        values, rates: The nodal values of the metric's fields at the last epoch, and their rates.
        elapsed, remaining: The time since that epoch, and until the next.
        factor_limit: An upper bound on the relaxation factor, which damps oscillations.
    """

    to_target: Reals
    drift: Reals
    velocity: Reals
    values: Reals
    rates: Reals
    elapsed: float = 0.0
    remaining: float = 0.0
    factor_limit: float = 1.0

    @classmethod
    def unknown(cls, x: Reals) -> "Prediction":
        """Return the prediction for a mesh without history."""
        zero, no_fields = np.zeros_like(x), np.zeros((len(x), 0))
        return cls(zero, zero, zero, no_fields, no_fields)

    def corrected(self, to_target: Reals, values: Reals) -> "Prediction":
        """Return the prediction after an epoch with this result and these field values."""
        if not self.elapsed:
            return replace(self.stationary(values), to_target=to_target, drift=self.drift)
        drift = self.drift + DRIFT_GAIN * (to_target - self.to_target) / self.elapsed
        rates = (values - self.values) / self.elapsed
        return Prediction(
            to_target, drift, self.velocity, values, rates, factor_limit=self.factor_limit
        )

    def toward(self, displacement: Reals, duration: float) -> "Prediction":
        """Return the prediction in which the vertices make this displacement in this time."""
        return replace(self, velocity=displacement / duration, remaining=duration)

    def stationary(self, values: Reals) -> "Prediction":
        """Return the prediction in which nothing moves, and the fields keep these values."""
        zero = np.zeros_like(self.to_target)
        return Prediction(
            self.to_target,
            zero,
            zero,
            values,
            np.zeros_like(values),
            factor_limit=self.factor_limit,
        )

    def after(self, dt: float, steps: Reals) -> "Prediction":
        """Return the prediction one time step later, after these displacements."""
        return replace(
            self,
            to_target=self.to_target + dt * self.drift - steps,
            elapsed=self.elapsed + dt,
            remaining=self.remaining - dt,
            factor_limit=min(RECOVERY * self.factor_limit, 1.0),
        )


def deformation(frame: Frame, steps: Reals) -> float:
    """The root-mean-square relative change of the cells' volumes under these steps. Collective."""
    grid = frame.grid
    changes = grid.volumes(frame.x + steps) / frame.volumes - 1
    return (global_sum(grid.comm, np.minimum(changes**2, 1).sum()) / grid.cell_count) ** 0.5
