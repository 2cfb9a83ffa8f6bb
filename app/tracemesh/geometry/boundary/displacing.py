"""Completes the intermediate meshes between two shapes of the domain."""

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.boundary.curving import REACH
from tracemesh.geometry.boundary.displacement import Displacement
from tracemesh.geometry.boundary.layers import BoundaryLayers
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.ghosts import ghost_sum
from tracemesh.geometry.mesh.bulges import Bulges
from tracemesh.parallel import global_min


class Displacing:
    """Puts the given nodes in their places, and keeps the others on their surfaces. Collective.

    Args:
        start: The mesh before the displacement.
        sides: The constraints under which other vertices slide, if any do.
        held: A mask of the nodes on boundaries and interfaces.
        displacement: Where nodes are to go.
    """

    def __init__(
        self, start: Frame, sides: Boundary | None, held: Mask, displacement: Displacement
    ) -> None:
        mesh = start.mesh
        self._start, self._sides, self._displacement = start, sides, displacement
        if mesh.cell.degree > 1:
            cells, owned = start.nodes[mesh.cell_nodes], mesh.nodes.owned
            self._bulges = Bulges(mesh.cell, cells)
            widths = np.linalg.norm(np.ptp(cells, axis=1), axis=1)
            # A mean over the cells at each node, which no partition changes.
            at_vertices = mesh.grid.patch_mean(mesh.by_simplex(widths), start.volumes)
            self._displaced = np.flatnonzero(displacement.given[:owned])
            reach = REACH * mesh.at_nodes(at_vertices)[self._displaced]
            self._layers = BoundaryLayers(mesh.comm, start.nodes[:owned], self._displaced, reach)
            self._is_held = held

    def __call__(self, frame: Frame, x: Reals, share: float) -> Frame:
        """The mesh with these vertices, after a fraction of the given nodes' motion."""
        start, mesh, grid = self._start, frame.mesh, frame.grid
        given = self._displacement.given[:, None]
        places = start.nodes + share * self._displacement.steps
        if self._sides:
            points = np.where(mesh.at_vertices(given), start.x, x)[: grid.owned]
            self._sides.snap_to_curved(points)
            x = grid.fill_ghosts(points)
        x = np.where(mesh.at_vertices(given), mesh.at_vertices(places), x)
        if grid.periodic:
            grid.periodic.align(x[: grid.owned])
            x = grid.fill_ghosts(x[: grid.owned])
        if mesh.cell.degree == 1:
            return frame.moved(x)
        # Inner edges can keep their curvature, as layers on a curved boundary want, or deform with
        # the cells around them, as cells that shear do. The way that leaves the better worst cell
        # is taken.
        bent = mesh.from_cells(self._bulges.nodes(x[mesh.corners]))
        slopes = mesh.at_nodes(grid.patch_mean(grid.cell_gradient(start.x, x), start.volumes))
        offsets = np.einsum("nab,nb->na", slopes, start.nodes - mesh.at_nodes(start.x))
        mapped = np.where(self._is_held[:, None], bent, mesh.at_nodes(x) + offsets)
        options = [frame.moved(self._in_place(nodes, x, places)) for nodes in (bent, mapped)]
        return max(options, key=lambda each: round(global_min(grid.comm, each.measures.margins), 9))

    def _in_place(self, nodes: Reals, x: Reals, places: Reals) -> Reals:
        """With the given nodes put in their places, and the layers beside them taken along."""
        mesh, taken_along = self._start.mesh, np.zeros_like(nodes)
        taken_along[: mesh.nodes.owned] = self._layers.spread((places - nodes)[self._displaced])
        nodes = nodes + ghost_sum(mesh.nodes.index_map, taken_along) * ~self._is_held[:, None]
        nodes[mesh.at_vertices(np.arange(len(nodes)))] = x
        return np.where(self._displacement.given[:, None], places, nodes)
