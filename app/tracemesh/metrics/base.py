"""What every metric can do: be intersected, scaled and limited."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from ufl.core.expr import Expr

from tracemesh import checks
from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.metrics import limits
from tracemesh.metrics.fields import Field
from tracemesh.metrics.model import ErrorModel
from tracemesh.native.kernels import pointwise
from tracemesh_forms.metrics import across_cell, intersection


@dataclass(frozen=True)
class Sampler:
    """A metric that is bound to a mesh.

    Attributes:
        tensors: Gives the metric at a frame's nodes, with shape ``(nodes, d, d)``. Collective.
        model: The error that the metric is meant to reduce, if that is known.
        sees_resolution: Whether it takes account of what the input mesh already resolves.
        solutions: The fields in it that the user may be solving for.
        data: Its other fields. The metric changes only if the nodal values of a field do.
    """

    tensors: Callable[[Frame], Reals]
    model: ErrorModel | None = None
    sees_resolution: bool = False
    solutions: tuple[Field, ...] = ()
    data: tuple[Field, ...] = ()

    def __and__(self, other: "Sampler") -> "Sampler":
        def tensors(frame: Frame) -> Reals:
            return intersect(frame.grid.comm, self.tensors(frame), other.tensors(frame))

        # A prescribed part cannot be weighed against an error.
        model = self.model + other.model if self.model and other.model else None
        return Sampler(
            tensors,
            model,
            self.sees_resolution or other.sees_resolution,
            self.solutions + other.solutions,
            self.data + other.data,
        )


class Metric(ABC):
    """The base class of all metrics, which specify the target sizes and shapes of the cells.

    ``a & b`` is the intersection, which is at least as fine as both in every direction. ``c * a``
    weights ``a`` within an intersection. The scale of the whole metric has no effect.

    Example:
        >>> layer = tracemesh.HessianMetric(lambda x: np.exp(-20 * x[0]))
        >>> metric = (tracemesh.HessianMetric(u) & 2 * layer).limited(anisotropy=5)
        >>> tracemesh.MeshMover(mesh, metric).move().converged
        True
    """

    @abstractmethod
    def _bind(self, mesh: UserMesh) -> Sampler:
        """Prepare to be sampled on a mesh. Collective."""

    def __and__(self, other: "Metric") -> "Metric":
        if not isinstance(other, Metric):
            raise InputError(f"A metric intersects with a metric, not a {type(other).__name__}.")
        return _Intersection(self, other)

    def __mul__(self, factor: float) -> "Metric":
        checks.number("A metric's factor", factor, above=0)
        return _Scaled(self, factor)

    __rmul__ = __mul__

    def limited(
        self, *, size_ratio: float | None = None, anisotropy: float | None = None
    ) -> "Metric":
        """Bound the range of cell sizes and the anisotropy, relative to the reference mesh.

        The resulting cells meet the bounds approximately.

        Args:
            size_ratio: The maximum ratio of the longest requested edge to the shortest, over the
                whole domain. No cell becomes much thinner than its input width divided by this.
            anisotropy: The maximum aspect ratio of a cell.

        Returns:
            A new metric.

        Raises:
            InputError: If a bound is below 1.
        """
        for name, value in (("size_ratio", size_ratio), ("anisotropy", anisotropy)):
            if value is not None:
                checks.number(name, value, least=1)
        return _Limited(self, size_ratio, anisotropy)


def _across_cell(pair: Expr) -> Expr:
    return across_cell(pair[0, :, :], pair[1, :, :])


def across_cells(comm: MPI.Comm, tensors: Reals, shapes: Reals) -> Reals:
    """Each tensor in the units of a cell with the shape tensor beside it. Collective."""
    return pointwise(comm, _across_cell, np.stack([tensors, shapes], axis=1))


def _intersect(pair: Expr) -> Expr:
    return intersection(pair[0, :, :], pair[1, :, :])


def intersect(comm: MPI.Comm, first: Reals, second: Reals) -> Reals:
    """For each pair of tensors, the least that is as fine as both. Collective."""
    return pointwise(comm, _intersect, np.stack([first, second], axis=1))


@dataclass(frozen=True, eq=False)
class _Intersection(Metric):
    first: Metric
    second: Metric

    def _bind(self, mesh: UserMesh) -> Sampler:
        return self.first._bind(mesh) & self.second._bind(mesh)


@dataclass(frozen=True, eq=False)
class _Scaled(Metric):
    metric: Metric
    factor: float

    def _bind(self, mesh: UserMesh) -> Sampler:
        plain = self.metric._bind(mesh)
        return replace(
            plain,
            tensors=lambda frame: self.factor * plain.tensors(frame),
            model=plain.model and self.factor * plain.model,
        )


@dataclass(frozen=True, eq=False)
class _Limited(Metric):
    metric: Metric
    size_ratio: float | None
    anisotropy: float | None
    bounds_aspects: bool = True

    def _bind(self, mesh: UserMesh) -> Sampler:
        plain, reference = self.metric._bind(mesh), mesh.vertex_coordinates()
        ratios = self.size_ratio, self.anisotropy

        def limited(frame: Frame) -> Reals:
            metric = limits.bound_requests(frame, plain.tensors(frame), *ratios)
            is_moved = mesh.dim > 1 and not frame.resolution.is_for_new_mesh
            if not (self.bounds_aspects and self.anisotropy and is_moved):
                return metric
            return limits.bound_aspects(frame, reference, metric, self.anisotropy)

        return replace(plain, tensors=limited)


def with_bounded_requests(
    metric: Metric, *, size_ratio: float | None, anisotropy: float | None
) -> Metric:
    """As :meth:`Metric.limited`, but it bounds only what the metric asks for, as case files do."""
    metric.limited(size_ratio=size_ratio, anisotropy=anisotropy)  # which checks the numbers
    return _Limited(metric, size_ratio, anisotropy, bounds_aspects=False)
