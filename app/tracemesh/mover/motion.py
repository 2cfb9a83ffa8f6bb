"""The path of the mesh in time: its velocity, and where it is within a step."""

from tracemesh.arrays import Reals
from tracemesh.geometry.mesh.functions import NodeField
from tracemesh.geometry.mesh.user_mesh import UserMesh


class Motion:
    """The last step, along which every vertex moves in a straight line.

    Attributes:
        start: The coordinates at its start.
        end: The coordinates at its end.
        dt: Its length, or 0 if the mesh is at rest.
    """

    def __init__(self, mesh: UserMesh, order: int) -> None:
        self._mesh, self._order = mesh, order
        self.start = self.end = mesh.coordinates()
        self.dt = 0.0
        self._velocity: NodeField | None = None

    @property
    def velocity(self) -> NodeField:
        """Made on first use, which is collective."""
        if self._velocity is None:
            self._velocity = NodeField(self._mesh, "mesh_velocity")
        return self._velocity

    def rest(self, x: Reals) -> None:
        """Forget the past: the mesh stands at ``x``."""
        self.start, self.end, self.dt = x, x, 0.0
        if self._velocity is not None:
            self._velocity.function.x.array[:] = 0

    def advance(self, start: Reals, end: Reals, dt: float) -> None:
        """Record a step, and set the velocity at its end."""
        velocity = (end - start) / dt
        if self._order == 2 and self.dt:
            velocity += dt / (dt + self.dt) * (velocity - (self.end - self.start) / self.dt)
        self.start, self.end, self.dt = start, end, dt
        self.velocity.write(velocity)

    def at(self, fraction: float) -> Reals:
        """The coordinates after ``fraction`` of the step."""
        return self.end - (1 - fraction) * (self.end - self.start)
