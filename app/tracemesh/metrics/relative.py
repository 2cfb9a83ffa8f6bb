"""A metric as the flow takes it: relative to the reference mesh."""

from dataclasses import replace

import numpy as np

from tracemesh.errors import InputError
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.grid import Grid
from tracemesh.geometry.resolution import Resolution
from tracemesh.metrics.base import Sampler, across_cells
from tracemesh.metrics.floor import WallFloor
from tracemesh.parallel import Array, anywhere, greatest, least


class RelativeMetric:
    """Sets a metric against the first mesh. All is collective.

    Attributes:
        resolution: What the metric is to see of that mesh. Frames carry it.
    """

    def __init__(self, grid: Grid, sampler: Sampler, *, uniform: bool, published: bool) -> None:
        """With ``uniform`` the first grading is undone; ``published`` keeps the paper's forms."""
        self._grid, self._sampler = grid, sampler
        self._floor: WallFloor | None = None
        self._undone_shapes: Array | None = None
        self._undone_sizes: Array | None = None
        self.resolution, x = Resolution.ignored(grid.dim), grid.coordinates()
        if published:
            if uniform:
                sizes = grid.patch_sum(grid.volumes(x)) / grid.valence
                self._undone_sizes = (sizes / greatest(grid.comm, sizes)) ** (2 / grid.dim)
        elif sampler.sees_resolution or uniform:
            measured = Resolution.measure(grid, x)
            if sampler.sees_resolution:
                self.resolution = measured
            if sampler.model is None:  # a part is prescribed, in the physical directions
                self.resolution = replace(self.resolution, unstretching=np.eye(grid.dim))
            if uniform:
                self._undone_shapes = measured.shapes
                self.resolution = replace(self.resolution, sizes=None, shapes=None)

    def keep_fine_at(self, curved: Array) -> None:
        """Ask for no larger cells at these nodes of curved walls, if they were refined."""
        if self.resolution.sizes is not None:
            self._floor = WallFloor(self._grid, curved, self.resolution.sizes)

    def tensors(self, frame: Frame) -> Array:
        """The metric at a frame's nodes."""
        grid, metric = self._grid, self._sampler.tensors(frame)
        entries = np.ascontiguousarray(metric.reshape(-1, grid.dim**2).T)
        high, low = greatest(grid.comm, entries, 1), least(grid.comm, entries, 1)
        if anywhere(grid.comm, ~np.isfinite(entries)):
            raise InputError("The metric overflows: scale the field to numbers nearer 1.")
        if np.max(high - low) <= 1e-12 * np.max(high):
            # It prefers no place, though its anisotropy would shear the mesh along sliding sides.
            metric = np.tile(np.eye(grid.dim), (grid.size, 1, 1))
        elif self._floor:
            metric = self._floor.raised(frame, metric)
        if self._undone_shapes is not None:
            # By size alone, thin cells would be asked to grow and to stay thin, and never settle.
            return across_cells(grid.comm, metric, self._undone_shapes)
        return metric if self._undone_sizes is None else metric * self._undone_sizes[:, None, None]
