"""The path of the mesh in time: its velocity, and where it is within a step."""

import functools

import dolfinx
import numpy as np

from tracemesh.geometry.grid import Grid, write_dofs
from tracemesh.parallel import Array, anywhere


class Motion:
    """The last step, along which every vertex moves in a straight line.

    Attributes:
        start: The coordinates at its start.
        end: The coordinates at its end.
        dt: Its length, or 0 if the mesh is at rest.
    """

    def __init__(self, grid: Grid, order: int) -> None:
        self._grid, self._order = grid, order
        self.rest(grid.coordinates())

    @functools.cached_property
    def _field(self) -> tuple[dolfinx.fem.Function, Array | None]:
        mesh = self._grid.mesh
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (self._grid.dim,)))
        nodes = np.full(space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts, -1)
        nodes[space.dofmap.list] = mesh.geometry.dofmaps[0]
        # In a submesh, a dof's owner may have none of its cells, and so not know its node.
        known = not anywhere(mesh.comm, nodes < 0)
        return dolfinx.fem.Function(space, name="mesh_velocity"), nodes if known else None

    @property
    def velocity(self) -> dolfinx.fem.Function:
        """Made on first use, which is collective."""
        return self._field[0]

    def rest(self, x: Array) -> None:
        """Forget the past: the mesh stands at ``x``."""
        self.start, self.end, self.dt = x, x, 0.0
        if "_field" in vars(self):
            self.velocity.x.array[:] = 0

    def advance(self, start: Array, end: Array, dt: float) -> None:
        """Record a step, and set the velocity at its end."""
        velocity = (end - start) / dt
        if self._order == 2 and self.dt:
            velocity += dt / (dt + self.dt) * (velocity - (self.end - self.start) / self.dt)
        self.start, self.end, self.dt = start, end, dt
        function, nodes = self._field
        if nodes is not None:
            function.x.array[:] = velocity.take(nodes, 0).ravel()
            return
        cells, d = self._grid.cells, self._grid.dim
        dofs = function.function_space.dofmap.list[: len(cells)]
        write_dofs(function.x, d * dofs[:, :, None] + np.arange(d), velocity[cells])

    def at(self, fraction: float) -> Array:
        """The coordinates after ``fraction`` of the step."""
        return self.end - (1 - fraction) * (self.end - self.start)
