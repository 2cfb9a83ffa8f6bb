"""The mover's boundary constraints, extended from the vertices to all geometry nodes."""

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.flow.core.penalty import GEOMETRY_ERROR_GROWTH
from tracemesh.geometry.boundary.constraints import Boundary, BoundarySettings
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.ghosts import Ghosts
from tracemesh.geometry.mesh import tags
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.geometry.partners import Periodicity
from tracemesh.parallel import global_any

#: The step of a central difference, as a fraction of the size of a cell.
DIFFERENCE = 1e-3


class Sliding:
    """Where each geometry node may go. Every method is collective.

    Attributes:
        boundary: The constraints on the vertices.
        partners: The nodes that periodic boundaries join, or None.
        ghosts: Exchanges the rows of nodes that ranks share.
        constrained: A mask of the nodes that slide or stay.
        on_curves: A mask of the nodes that slide on curved boundaries or interfaces.
    """

    def __init__(
        self,
        mesh: UserMesh,
        settings: BoundarySettings,
        periodicity: Periodicity | None,
        volume_tolerance: float,
    ) -> None:
        self._mesh, self._volume_tolerance = mesh, volume_tolerance
        self.boundary = boundary = Boundary(mesh, settings, np.eye(mesh.dim), periodicity)
        self.partners = periodicity.nodes if periodicity else None
        self.ghosts = Ghosts(mesh.nodes.index_map)
        count = len(boundary.input_nodes)
        self._vertices = mesh.at_vertices(np.arange(count))

        # A node between pinned vertices stays with them.
        is_pinned = tags.pinned_nodes(mesh, settings.pinned, settings.facet_tags)
        is_free = (mesh.at_nodes(np.where(is_pinned, 0.0, 1.0)) > 1e-9) & ~boundary.held_nodes()
        self._projectors = is_free[:, None, None] * np.eye(mesh.dim)
        self._projectors[self._vertices[boundary.nodes]] = boundary.physical
        self.constrained = ~is_free
        curved = (
            self._vertices[boundary.curved_boundary.nodes]
            if boundary.curved_boundary
            else np.empty(0, int)
        )
        self._freedoms = np.einsum("naa->n", self._projectors).round()
        self._differences = np.zeros(count)
        sizes = np.ptp(boundary.input_nodes[mesh.cell_nodes], axis=1).max(axis=1)
        np.maximum.at(self._differences, mesh.cell_nodes, DIFFERENCE * sizes[:, None])
        self.ghosts.update(self._differences, add=True)
        if curving := boundary.curving:
            curved = np.append(curved, curving.on_curved)
            self._freedoms[curving.sliding] = mesh.dim - curving.levels[curving.sliding]
            self.ghosts.update(self._freedoms, add=False)
            flat = mesh.mark(np.setdiff1d(curving.sliding, curving.on_curved))
            self._projectors[flat] = self._tangent_projectors(boundary.input_nodes, flat)
        self.on_curves = mesh.mark(curved)

    def _tangent_projectors(self, nodes: Reals, chosen: Mask) -> Reals:
        """The projectors onto the surfaces at some nodes, by central differences."""
        d = self._mesh.dim
        probes = (self._differences * chosen)[:, None] * np.eye(d)[:, None]
        slopes = [(self.moved(nodes, step) - self.moved(nodes, -step))[chosen] for step in probes]
        directions = np.linalg.svd(np.nan_to_num(np.stack(slopes, axis=2)))[0]
        directions *= (np.arange(d) < self._freedoms[chosen, None])[:, None]
        return directions @ directions.transpose(0, 2, 1)

    def projectors(self, nodes: Reals, frozen: Mask) -> Reals:
        """For each node, the projector onto the directions in which it may move now."""
        projectors, curved = self._projectors * ~frozen[:, None, None], self.on_curves & ~frozen
        if global_any(self._mesh.comm, curved):
            projectors[curved] = self._tangent_projectors(nodes, curved)
        return projectors

    def moved(self, nodes: Reals, steps: Reals) -> Reals:
        """Add steps to the nodes, and put those that have moved back on their surfaces."""
        mesh, points, has_moved = self._mesh, nodes + steps, steps.any(axis=1)
        owned, vertices = points[: mesh.nodes.owned], self._vertices[: mesh.grid.owned]
        if global_any(mesh.comm, (has_moved & self.constrained)[vertices]):
            snapped = self.boundary.snap_vertices(owned[vertices])
            owned[vertices] = snapped
        if curving := self.boundary.curving:
            sliding = curving.sliding[has_moved[curving.sliding]]
            owned[sliding] = curving.project(owned, sliding)
        if self.partners:
            self.partners.align(owned)
        return np.where(has_moved[:, None], self.ghosts.update(points, add=False), nodes)

    def keeps_curves(self, frame: Frame) -> bool:
        """Whether sliding has changed the curved boundaries no more than the mover allows."""
        curved_boundary = self.boundary.curved_boundary
        if curved_boundary and not curved_boundary.error_growth(frame.x) <= GEOMETRY_ERROR_GROWTH:
            return False
        return self.boundary.drift(frame) <= self._volume_tolerance
