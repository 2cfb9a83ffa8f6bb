"""The mesh at one epoch of a move."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.geometry.locate import Located, Locator
from tracemesh.geometry.mesh.jacobians import CellMeasures
from tracemesh.geometry.resolution import Resolution
from tracemesh.native.recovery import patch_gradients
from tracemesh.parallel import global_any


class Frame:
    """The mesh at one epoch, with a link to the mesh that the user's fields live on.

    Attributes:
        nodes: The physical coordinates of the user's geometry nodes.
        x: Those of the vertices, which are the grid's nodes.
        volumes: Those of the grid's cells, negative where one has turned over.
        unstretched: The coordinates in which derivatives are taken and metrics are stated.
        formulas: The functions that have been interpolated anew on this mesh: each one's formula,
            by its UFL count.
    """

    def __init__(
        self, locator: Locator, nodes: Reals, resolution: Resolution | None = None
    ) -> None:
        self.locator, self.mesh, self.grid = locator, locator.mesh, locator.grid
        self.nodes, self.x = nodes, self.mesh.at_vertices(nodes)
        self.resolution = resolution or Resolution.ignored(self.grid.dim)
        self.volumes = self.grid.volumes(self.x)
        self.formulas: Mapping[int, Any] = {}
        self._start: Frame | None = None
        self._hints = locator.node_cells
        self._kept: dict[object, Any] = {}

    def moved(self, nodes: Reals, formulas: Mapping[int, Any] | None = None) -> "Frame":
        """A later frame over the same fields, but for those that these formulas give on it."""
        frame = Frame(self.locator, nodes, self.resolution)
        frame.formulas, frame._start, frame._hints = formulas or {}, self.start, self._hints
        return frame

    @functools.cached_property
    def measures(self) -> CellMeasures:
        """The volumes and margins of the user's own cells."""
        return self.mesh.measure(self.nodes)

    @property
    def cell_volumes(self) -> Reals:
        """The volumes of the user's own cells."""
        return self.volumes if self.mesh.cell.is_affine else self.measures.volumes

    def is_valid(self) -> bool:
        """Whether no cell and no simplex is inverted anywhere, on any rank. Collective."""
        inverted = not self.volumes.min(initial=1) > 0
        if not self.mesh.cell.is_affine:
            inverted |= bool(np.any(self.measures.margins == -1))
        return not global_any(self.grid.comm, inverted)

    @property
    def start(self) -> "Frame":
        """The frame that the move or the step was given."""
        return self._start or self

    @functools.cached_property
    def unstretched(self) -> Reals:
        return self.x @ self.resolution.unstretching

    @functools.cached_property
    def patches(self) -> Reals:
        """The volume of the cells around each node."""
        return self.grid.patch_sum(self.volumes)

    @functools.cached_property
    def _located(self) -> Located:
        # Vertices that slide on a curved boundary can leave the starting mesh.
        located = self.locator.locate_near(self.start.x, self.x[: self.grid.owned], self._hints)
        self._hints = located.places()
        return located

    def differs_from(self, other: "Frame") -> bool:
        """Whether any node is elsewhere, on any rank. Collective."""
        return global_any(self.grid.comm, self.nodes != other.nodes)

    def once[T](self, key: object, compute: Callable[[], T]) -> T:
        """What ``compute`` gave when this frame first met ``key``."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def sample(self, key: object, compute: Callable[["Frame"], Reals]) -> Reals:
        """Nodal values that are computed once, on the starting frame, and interpolated from it."""
        values = self.start.once(key, lambda: compute(self.start))
        if self.start is self:
            return values
        return self.grid.fill_ghosts(self._located.interpolate(values, clip=True))

    def carried(self, by_node: Reals) -> Reals:
        """An array by geometry node of the starting frame, interpolated linearly to this one."""
        vertices = self.mesh.at_vertices(by_node)
        return self.mesh.at_nodes(self.sample(object(), lambda _: vertices))

    def gradient(self, nodal: Reals, within: Mask | None = None) -> Reals:
        """The volume-weighted mean of the unstretched cell gradients around each node.

        With a mask, only those cells count, and it is 0 away from them.
        """
        grid, cells = self.grid, self.grid.cells if within is None else self.grid.cells[within]
        sums = patch_gradients(cells=cells, x=self.unstretched, nodal=nodal)
        patches = self.patches_within(within)
        means = grid.periodic_mean(grid.add_ghosts(sums) / patches[:, None], patches)
        return means.reshape(*nodal.shape, grid.dim)

    def patches_within(self, within: Mask | None) -> Reals:
        """The volume of these cells around each node, which is next to 0 away from them."""
        if within is None:
            return self.patches
        return self.grid.patch_sum(self.volumes * within) + 1e-100 * self.patches
