"""What every metric can do: be intersected, scaled and limited."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from ufl.core.expr import Expr

from tracemesh import checks
from tracemesh.errors import InputError
from tracemesh.geometry.grid import Grid
from tracemesh.metrics.fields import Frame
from tracemesh.native.kernels import pointwise
from tracemesh.parallel import Array, least
from tracemesh_forms.metrics import intersection

#: Gives the metric at a frame's nodes, with shape (nodes, d, d). Collective.
Sampler = Callable[[Frame], Array]


class Metric(ABC):
    """Base of all metrics.

    ``a & b`` is as fine as both, in every direction. ``c * a`` weighs ``a`` within an
    intersection; the scale of the whole metric never matters.
    """

    @abstractmethod
    def _bind(self, grid: Grid) -> Sampler:
        """Prepare to be sampled on a grid. Collective."""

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
        """This metric, within limits.

        Args:
            size_ratio: The longest edge asked for anywhere over the shortest, at most.
            anisotropy: The longest edge asked for at a point over the shortest, at most.
        """
        for name, value in (("size_ratio", size_ratio), ("anisotropy", anisotropy)):
            if value is not None:
                checks.number(name, value, least=1)
        return _Limited(self, size_ratio, anisotropy)


def _intersect(pair: Expr) -> Expr:
    return intersection(pair[0, :, :], pair[1, :, :])


@dataclass(frozen=True, eq=False)
class _Intersection(Metric):
    first: Metric
    second: Metric

    def _bind(self, grid: Grid) -> Sampler:
        parts = [self.first._bind(grid), self.second._bind(grid)]
        return lambda frame: pointwise(
            grid.comm, _intersect, np.stack([part(frame) for part in parts], axis=1)
        )


@dataclass(frozen=True, eq=False)
class _Scaled(Metric):
    metric: Metric
    factor: float

    def _bind(self, grid: Grid) -> Sampler:
        sample = self.metric._bind(grid)
        return lambda frame: self.factor * sample(frame)


@dataclass(frozen=True, eq=False)
class _Limited(Metric):
    metric: Metric
    size_ratio: float | None
    anisotropy: float | None

    def _bind(self, grid: Grid) -> Sampler:
        sample = self.metric._bind(grid)

        def limited(frame: Frame) -> Array:
            values, axes = np.linalg.eigh(sample(frame))
            if self.anisotropy is not None:
                values = np.maximum(values, values[:, -1:] / self.anisotropy**2)
            if self.size_ratio is not None:
                values = np.minimum(values, least(grid.comm, values) * self.size_ratio**2)
            return (axes * values[:, None]) @ axes.transpose(0, 2, 1)

        return limited
