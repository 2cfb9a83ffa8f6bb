"""The metric of a user's own error estimate."""

import math
from dataclasses import dataclass

import numpy as np

from tracemesh import checks
from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.geometry.boundary.walls import Walls
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.metrics.base import Sampler
from tracemesh.metrics.equidistribution import with_floor
from tracemesh.metrics.fields import Field
from tracemesh.metrics.model import ErrorModel
from tracemesh.metrics.of_field import SmoothedMetric
from tracemesh.parallel import global_max, global_sum


class IndicatedError:
    """The :class:`ErrorTerm` of indicators: a cell's squared error is ``ρ |K|^(1 + 2 order/d)``.

    The density ρ belongs to the place, and is read from the mesh on which the move began.
    """

    def __init__(self, field: Field, order: float) -> None:
        self._field, self._order = field, order

    def _indicators(self, frame: Frame) -> Reals:
        """Their size on each cell of the first mesh."""

        def read() -> Reals:
            values = self._field.on_cells(frame.given)
            if values.shape[1] != 1 + self._field.is_complex:
                raise InputError(
                    "ErrorMetric takes one number for each cell, but this field has "
                    f"{values.shape[1]} components: pass their norm."
                )
            return np.linalg.norm(values, axis=1)

        return frame.given.once((self, "indicators"), read)

    def _size_factors(self, frame: Frame) -> Reals:
        """``|K|^(1 + 2 order/d)``, with volumes over their mean."""
        grid, volumes = frame.grid, frame.cell_volumes
        mean = global_sum(grid.comm, volumes.sum()) * frame.mesh.splitting.count / grid.cell_count
        return (volumes / mean) ** (1 + 2 * self._order / grid.dim)

    def _greatest(self, frame: Frame) -> float:
        return max(global_max(frame.grid.comm, self._indicators(frame)), 1e-300)

    def curvature(self, frame: Frame) -> Reals:
        """``ρ^(1/order)`` at the nodes, which is to the error what a curvature is."""

        def at_nodes(first: Frame) -> Reals:
            density = (self._indicators(first) / self._greatest(first)) ** 2 / self._size_factors(
                first
            )
            return first.grid.patch_mean(
                first.mesh.by_simplex(density ** (1 / self._order)), first.volumes
            )

        return frame.sample((self, "curvature"), at_nodes)

    def _modelled(self, frame: Frame) -> Reals:
        return self.curvature(frame)[frame.mesh.corners].mean(
            axis=1
        ) ** self._order * self._size_factors(frame)

    def scale(self, first: Frame) -> float:
        """The estimate for the whole domain."""
        return global_sum(first.grid.comm, np.sum(self._indicators(first) ** 2)) ** 0.5

    def is_estimate(self, frame: Frame) -> bool:
        """Indicators are known on one mesh alone."""
        return True

    def misses_walls(self, frame: Frame) -> bool:
        """What walls add is the estimator's affair."""
        return False

    def squares(self, frame: Frame, *, balanced: bool = True, closely: bool = False) -> Reals:
        """The squared error on each cell, scaled so that the first mesh has the user's total."""
        first = frame.given
        total = first.once(
            (self, "total"), lambda: global_sum(first.grid.comm, self._modelled(first).sum())
        )
        return self._modelled(frame) * (self.scale(first) ** 2 / total if total else 0)

    def predicted_squares(self, frame: Frame, shapes: Reals, *, balanced: bool) -> Reals:
        """The same on cells of other volumes."""
        d = frame.grid.dim
        volumes = abs(np.linalg.det(np.diff(shapes, axis=1))) / math.factorial(d)
        return self.squares(frame) * (volumes / frame.cell_volumes) ** (2 * self._order / d)

    def squared_solution_error(self, frame: Frame, walls: Walls | None) -> float:
        """The indicators are those of the solution already."""
        return global_sum(frame.grid.comm, self.squares(frame).sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class ErrorMetric(SmoothedMetric):
    """The metric that spreads an error estimate of your own evenly over the cells.

    It asks for sizes alone. Compute the indicators anew before each move or step.

    Args:
        field: The indicators: a DG0 Function, or a UFL expression or a callable that is read at
            the cells' centres. Their squares add up to the squared error, and signs do not count.
        order: The power of the cells' width with which that error falls.
        volume_ratio: As for :class:`HessianMetric`.
        smoothing: Sweeps of averaging over neighbouring vertices.
    """

    order: float = 2.0
    volume_ratio: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("order", self.order, least=0.5, most=10)
        checks.number("volume_ratio", self.volume_ratio, above=1, most=100)

    def _bind(self, mesh: UserMesh) -> Sampler:
        field = Field(mesh, self.field)
        error = IndicatedError(field, self.order)

        def tensors(frame: Frame) -> Reals:
            curvature, sizes = error.curvature(frame), frame.resolution.sizes
            if sizes is not None:  # in the units of the reference cell, which rides with the vertex
                curvature = curvature * sizes ** (2 / mesh.dim + 1 / self.order)
            round_tensors = curvature[:, None, None] * np.eye(mesh.dim)
            return with_floor(
                frame,
                round_tensors,
                degree=self.order - 1,
                norm="L2",
                volume_ratio=self.volume_ratio,
            )

        return Sampler(
            self._smoothed(tensors), ErrorModel([(1.0, error)]), sees_resolution=True, data=(field,)
        )
