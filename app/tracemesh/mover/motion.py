"""The path of the mesh in time: its velocity, and where it is within a step."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.mesh.functions import NodeField
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.mover.ale import TimeLevels

#: A mesh that stops goes back this share of its last step, which is next to nothing, and then
#: forward again. A matrix that holds the velocity is then right for all later steps, BDF2's too.
RECOIL = 1e-9
_PATH = ["start", "end", "dt", "earlier_start", "earlier_dt", "landing", "_was_under_way"]


class Motion:
    """The last step, along which every vertex moves in a straight line, and the one before it.

    Attributes:
        start: The coordinates at its start.
        end: The coordinates at its end.
        dt: Its length, or 0 if the mesh is at rest.
        earlier_start, earlier_dt: The same of the step before.
        landing: How many steps it still takes to come to rest.
        changes_forms: Whether the step changed a velocity or a weight that the user's forms hold.
    """

    def __init__(self, mesh: UserMesh, order: int) -> None:
        self._mesh, self._order = mesh, order
        self._velocity: NodeField | None = None
        self._levels: TimeLevels | None = None
        self.changes_forms = self._was_under_way = self._has_stages = False
        self.rest(mesh.coordinates())

    @property
    def velocity(self) -> NodeField:
        """Made on first use, which is collective."""
        if self._velocity is None:
            self._velocity = NodeField(self._mesh, "mesh_velocity")
            self._write()
        return self._velocity

    @property
    def levels(self) -> TimeLevels:
        """Likewise."""
        if self._levels is None:
            self._levels = TimeLevels(self._mesh)
            self._write()
        return self._levels

    @property
    def serves_plain_euler(self) -> bool:
        """Whether the user's scheme asks for nothing but the velocity, at a step's end."""
        is_first_order = self._order == 1 and not self._has_stages
        return is_first_order and self._velocity is not None and self._levels is None

    def _write(self) -> None:
        if self._velocity is not None:
            velocity = (self.end - self.start) / (self.dt or np.inf)
            if self._order == 2 and self.earlier_dt:
                earlier = (self.start - self.earlier_start) / self.earlier_dt
                velocity += self.dt / (self.dt + self.earlier_dt) * (velocity - earlier)
            self._velocity.write(velocity)
        if self._levels is not None:
            steps = self.end - self.start, self.start - self.earlier_start
            self._levels.write(steps[0], self.dt, steps[1], self.earlier_dt)

    def _weights(self) -> list[list[complex]]:
        return self._levels.weights() if self._levels else []

    def rest(self, x: Reals) -> None:
        """Forget the past: the mesh stands at ``x``."""
        self.resume(x, x, 0.0, 0)

    def resume(self, start: Reals, end: Reals, dt: float, landing: int) -> None:
        """Forget all but this step."""
        self.landing = landing
        self.earlier_start, self.earlier_dt = start, 0.0
        self.start, self.end, self.dt = start, end, dt
        self._write()

    def stopping(self) -> Reals:
        """Where the next step ends, if the mesh is to stay."""
        return [self.end, self.start, self.at(1 - RECOIL)][self.landing]

    def advance(self, end: Reals, dt: float, *, is_stopping: bool) -> None:
        """Record a step, and set the velocity at its end."""
        had_velocity, weights = self.landing > 0 or self._was_under_way, self._weights()
        self.landing = max(self.landing - 1, 0) if is_stopping else 2
        self.earlier_start, self.earlier_dt = self.start, self.dt
        self.start, self.end, self.dt = self.end, end, dt
        self._write()
        self._was_under_way = self.landing > 0  # which outlasts a move that puts the mesh at rest
        is_used = self._velocity is not None or self._levels is not None
        self.changes_forms = (is_used and had_velocity) or weights != self._weights()

    def path(self) -> dict[str, Any]:
        """All that :meth:`go_back` needs."""
        return {name: getattr(self, name) for name in _PATH}

    def go_back(self, path: dict[str, Any]) -> None:
        """Return to an earlier step, and to its velocity, if another has been recorded since."""
        if self.end is not path["end"] or self.start is not path["start"]:
            vars(self).update(path)
            self._write()

    def within(self, fraction: float) -> AbstractContextManager[None]:
        """Tell the time levels, if any are used, that the mesh stands part of the way."""
        self._has_stages = True
        return self._levels.at(fraction) if self._levels else nullcontext()

    def at(self, fraction: float) -> Reals:
        """The coordinates after ``fraction`` of the step."""
        return self.end - (1 - fraction) * (self.end - self.start)
