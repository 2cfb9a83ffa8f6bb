"""The trajectory of the mesh: its last two steps, its velocity, and its position within a step."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from tracemesh.arrays import Reals

#: A mesh that stops goes back this fraction of its last step, which is negligible, and then forward
#: again. A matrix that contains a difference of coordinates is then right for all later steps.
BACKSTEP = 1e-9


@dataclass(frozen=True)
class Path:
    """The last step, along which every node moves in a straight line, and the one before it.

    Attributes:
        end, start, earlier_start: The nodes at the last three time levels.
        dt, earlier_dt: The lengths of the two steps; 0 for one that was not taken.
        steps_to_stop: How many steps it still takes to stop.
        is_interrupted: Whether a move or the user has moved the mesh since the last step.
    """

    end: Reals
    start: Reals
    earlier_start: Reals
    dt: float = 0.0
    earlier_dt: float = 0.0
    steps_to_stop: int = 0
    is_interrupted: bool = False

    @property
    def continued(self) -> "Path":
        """The path that the next step continues. After an interruption, its velocity is zero."""
        return Path(self.end, self.end, self.end) if self.is_interrupted else self

    @functools.cached_property
    def steps(self) -> list[Reals]:
        """The displacements of the nodes in the last step, and in the one before."""
        return [self.end - self.start, self.start - self.earlier_start]

    def weights(self, order: int) -> Reals:
        """The weights of the time levels, newest first. Without an earlier step, BDF2 is Euler."""
        rate = 1 / self.dt if self.dt else 0.0
        if order == 1:
            return np.array([rate, -rate])
        ratio = self.dt / self.earlier_dt if self.earlier_dt else 0.0
        return rate * np.array([1 + 2 * ratio, -((1 + ratio) ** 2), ratio**2]) / (1 + ratio)

    def velocity(self, order: int) -> Reals:
        """The velocity at the end, by the backward difference formula of this order."""
        if self.is_interrupted or not (self.steps_to_stop and self.dt):
            return np.zeros_like(self.end)
        velocity = self.steps[0] / self.dt
        if order == 2 and self.earlier_dt:
            earlier = self.steps[1] / self.earlier_dt
            velocity += self.dt / (self.dt + self.earlier_dt) * (velocity - earlier)
        return velocity

    def at(self, fraction: float) -> Reals:
        """The nodes after ``fraction`` of the last step."""
        return self.end - (1 - fraction) * self.continued.steps[0]

    def stopping(self) -> Reals:
        """Where the next step ends, if the mesh is to stop."""
        remaining = self.continued.steps_to_stop
        if remaining == 2:
            return self.at(1 - BACKSTEP)
        return self.start if remaining == 1 else self.end

    def after_step(self, end: Reals, dt: float, *, is_stopping: bool) -> "Path":
        """The path with one more step."""
        last = self.continued
        steps_to_stop = max(last.steps_to_stop - 1, 0) if is_stopping else 2
        return Path(end, last.end, last.start, dt, last.dt, steps_to_stop)

    def interrupted(self, end: Reals, last: Reals, earlier: Reals) -> "Path":
        """The path of a mesh that was put at ``end``, where its steps have these values.

        They are kept, since the solve that belongs to the last step may be still to come.
        """
        start = end - last
        return replace(
            self, end=end, start=start, earlier_start=start - earlier, is_interrupted=True
        )
