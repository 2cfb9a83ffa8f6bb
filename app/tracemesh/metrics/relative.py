"""A metric as the flow takes it: relative to the reference mesh."""

import math
from dataclasses import replace

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.base import BaseMesh, Unadapted
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.geometry.resolution import Resolution, symmetric_power
from tracemesh.metrics.base import Metric, across_cells
from tracemesh.metrics.floor import BoundaryFloor
from tracemesh.metrics.model import ErrorModel
from tracemesh.parallel import global_bounds, global_max
from tracemesh.petsc import logged

#: A metric that varies by this fraction of its size is constant, to round-off.
CONSTANT = 1e-12
#: At this shear of the base, the exponent of a metric with an error model has decayed to 1/e.
#: Sheared cells are accurate only while their maximum angle is moderate, and adapting them
#: increases it.
FADING_SHEAR = 0.6


class RelativeMetric:
    """A metric relative to the input mesh, or to a moved domain's base. Every call is collective.

    Attributes:
        resolution: What the metric is to see of that mesh. Frames carry it.
        unadapted: The reference mesh, if that is not the input mesh.
        base: How the base differs from the input mesh, if there is one.
        model: The error that the metric is meant to reduce, if that is known.
        unknowns: Its fields that the user may be solving for, which keep their nodal values.
    """

    def __init__(self, mesh: UserMesh, metric: Metric, *, uniform: bool, published: bool) -> None:
        """With ``uniform`` the input grading is undone; ``published`` keeps the paper's forms."""
        grid, sampler = mesh.grid, metric._bind(mesh)
        self._grid, self._sampler, self.model = grid, sampler, sampler.model
        self.unknowns = [field for field in sampler.solutions if field.functions]
        self._fields = dict.fromkeys([*sampler.solutions, *sampler.data])
        self._mesh, self._uniform, self._published = mesh, uniform, published
        self.resolution: Resolution
        self._floor: BoundaryFloor | None = None
        self._undone_shapes: Reals | None = None
        self._undone_sizes: Reals | None = None
        self._input_x = mesh.vertex_coordinates()
        self._measure(self._input_x)
        self._input_resolution = self.resolution
        self.base: BaseMesh | None = None
        self._base_x: Reals | None = None
        self.unadapted: Unadapted | None = None

    def build_on(self, x: Reals | None, unadapted: Unadapted | None) -> None:
        """Act on top of the base with these vertices, or with None on top of the input mesh.

        With ``unadapted``, the grading of either is ignored.
        """
        if x is self._base_x and unadapted is self.unadapted:
            return
        unstretching = self._input_resolution.unstretching
        if unadapted:
            unstretching = self._input_resolution.isotropy
            self.resolution = Resolution(unstretching, unstretching)
        else:
            self._measure(self._input_x if x is None else x)
        self.base, self._base_x, self.unadapted = None, x, unadapted
        if x is not None:
            reference = self._input_x @ unstretching
            self.base = BaseMesh.measure(self._grid, reference, x, self.resolution.unstretching)

    @property
    def power(self) -> float:
        """The metric is raised to this power, which falls from 1 as the base is sheared.

        On an unadapted reference mesh, a weaker metric would not lead back to the base.
        """
        if self.base is None or self.model is None or self.unadapted:
            return 1.0
        return math.exp(-((self.base.shear / FADING_SHEAR) ** 2))

    def _measure(self, x: Reals) -> None:
        """Find what the mesh with these vertices resolves, and what is to be undone of that."""
        grid, sampler = self._grid, self._sampler
        self.resolution = Resolution.ignored(grid.dim)
        if self._published:
            if self._uniform:
                sizes = grid.patch_sum(grid.volumes(x)) / grid.valence
                self._undone_sizes = (sizes / global_max(grid.comm, sizes)) ** (2 / grid.dim)
        elif sampler.sees_resolution or self._uniform:
            measured = Resolution.measure(self._mesh, x)
            if sampler.sees_resolution:
                self.resolution = measured
            if sampler.model is None:  # a part has no model, and may state physical directions
                identity = np.eye(grid.dim)
                self.resolution = replace(self.resolution, unstretching=identity, isotropy=identity)
            if self._uniform:
                self._undone_shapes = measured.shapes
                self.resolution = replace(self.resolution, sizes=None, shapes=None)

    def required_model(self) -> ErrorModel:
        """Return :attr:`model`, or raise if there is none."""
        if self.model is None:
            raise InputError(
                "A mover with a prescribed metric, or with none, has no error model: use a "
                "metric of a field, such as HessianMetric, or an intersection of such."
            )
        return self.model

    def keep_fine_at(self, curved: Mask) -> None:
        """Keep the cells at these nodes of curved boundaries fine, if they were refined."""
        if self._input_resolution.sizes is not None:
            self._floor = BoundaryFloor(self._grid, curved, self._input_resolution.sizes)

    def values(self, frame: Frame) -> Reals:
        """The values of the metric's fields at the nodes."""
        columns = [field.nodal_values(frame) for field in self._fields]
        return columns[0] if len(columns) == 1 else np.hstack([frame.x[:, :0], *columns])

    def has_signal(self, frame: Frame) -> Mask:
        """For each column of :meth:`values`, False if it is a solution that is linear, or noise."""
        solutions = self._sampler.solutions
        columns = [
            (field.signal_ranges(frame) > 0).tolist()
            if field in solutions
            else [True] * field.nodal_values(frame).shape[1]
            for field in self._fields
        ]
        return np.concatenate(columns)

    def is_changed(self, frame: Frame, change: Reals, fraction: float) -> bool:
        """Whether :meth:`values` changed by over this fraction of a range, ignoring noise."""
        low, high = global_bounds(self._grid.comm, self.values(frame))
        is_large = global_max(self._grid.comm, abs(change), 0) > fraction * (high - low)
        return bool(is_large.any() and (is_large & self.has_signal(frame)).any())

    def _is_constant(self, metric: Reals) -> bool:
        low, high = global_bounds(self._grid.comm, metric.reshape(-1, self._grid.dim**2))
        if not np.isfinite(high - low).all():
            raise InputError("The metric overflows: scale the field to numbers nearer 1.")
        return bool(np.max(high - low) <= CONSTANT * np.max(high))

    def absolute(self, frame: Frame, unstretching: Reals) -> Reals | None:
        """The physical metric, independent of any mesh. None if its fields are linear or noise.

        Where they are flat, it asks for cells that are isotropic in these unstretched coordinates.
        """
        resolution = Resolution(unstretching, unstretching, is_for_new_mesh=True)
        metric = self._sampler.tensors(Frame(frame.locator, frame.nodes, resolution))
        is_flat = self._is_constant(metric) and self.model is not None
        return None if is_flat and not self._uniform else unstretching @ metric @ unstretching

    @logged("metric")
    def tensors(self, frame: Frame) -> Reals:
        """The metric at a frame's nodes."""
        grid, metric = self._grid, self._sampler.tensors(frame)
        metric = grid.periodic_mean(metric, grid.valence)
        if self._is_constant(metric):
            # A constant anisotropy would only shear the mesh along sliding boundaries.
            metric = np.tile(np.eye(grid.dim), (grid.size, 1, 1))
        elif self._floor:
            metric = self._floor.raised(frame, metric, self.unadapted)
        if self.power < 1:
            metric = symmetric_power(metric, self.power)
        if self._undone_shapes is not None:
            # By size alone, thin cells would be asked to grow and to stay thin, and never converge.
            return across_cells(grid.comm, metric, self._undone_shapes)
        return metric if self._undone_sizes is None else metric * self._undone_sizes[:, None, None]
