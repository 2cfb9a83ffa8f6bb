"""The mesh at one epoch of a move."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from tracemesh.arrays import Reals
from tracemesh.geometry.locate import Located, Locator
from tracemesh.geometry.resolution import Resolution
from tracemesh.native.recovery import patch_gradients
from tracemesh.parallel import global_any


class Frame:
    """The mesh at one epoch, with a link to the mesh that the user's fields live on.

    Attributes:
        x: The physical coordinates of the grid's nodes.
        volumes: Those of its cells, negative where one has turned over.
        unstretched: The coordinates in which derivatives are taken and metrics are stated.
        fresh: The functions that have been interpolated anew on this mesh: each one's formula,
            by its UFL count.
    """

    def __init__(self, locator: Locator, x: Reals, resolution: Resolution | None = None) -> None:
        self.locator, self.mesh, self.grid, self.x = locator, locator.mesh, locator.grid, x
        self.resolution = resolution or Resolution.ignored(self.grid.dim)
        self.volumes = self.grid.volumes(x)
        self.fresh: Mapping[int, Any] = {}
        self._first: Frame | None = None
        self._hints = locator.node_cells
        self._kept: dict[object, Any] = {}

    def moved(self, x: Reals, fresh: Mapping[int, Any] | None = None) -> "Frame":
        """A later frame over the same fields, but for ``fresh`` ones that now live on ``x``."""
        frame = Frame(self.locator, x, self.resolution)
        frame.fresh, frame._first, frame._hints = fresh or {}, self.first, self._hints
        return frame

    @property
    def first(self) -> "Frame":
        """The frame on which the move began."""
        return self._first or self

    @functools.cached_property
    def unstretched(self) -> Reals:
        return self.x @ self.resolution.unstretching

    @functools.cached_property
    def patches(self) -> Reals:
        """The volume of the cells round each node."""
        return self.grid.patch_sum(self.volumes)

    @functools.cached_property
    def _located(self) -> Located:
        located = self.locator.locate(self.first.x, self.x[: self.grid.owned], self._hints)
        self._hints = located.places()
        return located

    def differs_from(self, other: "Frame") -> bool:
        """Whether any node is elsewhere, on any rank. Collective."""
        return global_any(self.grid.comm, self.x != other.x)

    def once[T](self, key: object, compute: Callable[[], T]) -> T:
        """What ``compute`` gave when this frame first met ``key``."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def sample(self, key: object, compute: Callable[["Frame"], Reals]) -> Reals:
        """Nodal values that are computed once, on the first frame, and interpolated from it."""
        values = self.first.once(key, lambda: compute(self.first))
        if self.first is self:
            return values
        return self.grid.fill_ghosts(self._located.interpolate(values, clip=True))

    def gradient(self, nodal: Reals) -> Reals:
        """The volume-weighted mean of the unstretched cell gradients round each node."""
        grid = self.grid
        sums = patch_gradients(cells=grid.cells, x=self.unstretched, nodal=nodal)
        return (grid.add_ghosts(sums) / self.patches[:, None]).reshape(*nodal.shape, grid.dim)
