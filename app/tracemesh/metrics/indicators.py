"""The metric of a user's own error estimate."""

import math
from dataclasses import dataclass

import numpy as np

from tracemesh import checks
from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.geometry.boundary.curved import CurvedBoundary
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

    The density ρ is a function of position, and is computed on the starting mesh of the move.
    """

    def __init__(self, field: Field, order: float) -> None:
        self._field, self._order = field, order

    def _indicators(self, frame: Frame) -> Reals:
        """The magnitude of the indicator on each cell of the starting mesh."""

        def read() -> Reals:
            values = self._field.on_cells(frame.start)
            if values.shape[1] != 1 + self._field.is_complex:
                raise InputError(
                    "ErrorMetric takes one number for each cell, but this field has "
                    f"{values.shape[1]} components: pass their norm."
                )
            return np.linalg.norm(values, axis=1)

        return frame.start.once((self, "indicators"), read)

    def _size_factors(self, frame: Frame) -> Reals:
        """``|K|^(1 + 2 order/d)``, with volumes over their mean."""
        grid, volumes = frame.grid, frame.cell_volumes
        mean = global_sum(grid.comm, volumes.sum()) * frame.mesh.splitting.count / grid.cell_count
        return (volumes / mean) ** (1 + 2 * self._order / grid.dim)

    def _greatest(self, frame: Frame) -> float:
        return max(global_max(frame.grid.comm, self._indicators(frame)), 1e-300)

    def curvature(self, frame: Frame) -> Reals:
        """``ρ^(1/order)`` at the nodes, which takes the role of the curvature."""

        def at_nodes(start: Frame) -> Reals:
            relative = self._indicators(start) / self._greatest(start)
            density = relative**2 / self._size_factors(start)
            return start.grid.patch_mean(
                start.mesh.by_simplex(density ** (1 / self._order)), start.volumes
            )

        return frame.sample((self, "curvature"), at_nodes)

    def _modelled(self, frame: Frame) -> Reals:
        curvature = self.curvature(frame)[frame.mesh.corners].mean(axis=1)
        return curvature**self._order * self._size_factors(frame)

    def scale(self, start: Frame) -> float:
        """The estimate for the whole domain."""
        return global_sum(start.grid.comm, np.sum(self._indicators(start) ** 2)) ** 0.5

    def is_estimate(self, frame: Frame) -> bool:
        """Indicators are known on one mesh alone."""
        return True

    def has_geometry_error(self, frame: Frame) -> bool:
        """The user's estimator is responsible for the geometric error."""
        return False

    def squares(self, frame: Frame, *, balanced: bool = True, closely: bool = False) -> Reals:
        """The squared error on each cell, scaled so that the starting mesh has the user's total."""
        start = frame.start
        total = start.once(
            (self, "total"), lambda: global_sum(start.grid.comm, self._modelled(start).sum())
        )
        return self._modelled(frame) * (self.scale(start) ** 2 / total if total else 0)

    def predicted_squares(self, frame: Frame, shapes: Reals, *, balanced: bool) -> Reals:
        """The squared errors on cells of other volumes."""
        d = frame.grid.dim
        volumes = abs(np.linalg.det(np.diff(shapes, axis=1))) / math.factorial(d)
        return self.squares(frame) * (volumes / frame.cell_volumes) ** (2 * self._order / d)

    def squared_solution_error(self, frame: Frame, curved_boundary: CurvedBoundary | None) -> float:
        """The indicators are those of the solution already."""
        return global_sum(frame.grid.comm, self.squares(frame).sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class ErrorMetric(SmoothedMetric):
    """An isotropic metric that equidistributes your own error indicators.

    Recompute the indicators before each move or step.

    Args:
        field: The indicators: a DG0 Function, or a UFL expression or a callable that is evaluated
            at the cell midpoints. The sum of their squares is the squared error.
        order: The convergence order of that error in the cell size.
        volume_ratio: The strength of the adaptation, as in :class:`HessianMetric`.
        smoothing: The number of averaging sweeps over neighbouring vertices.

    Raises:
        InputError: If an argument has the wrong type or is out of range.

    Example:
        >>> indicators = ufl.CellVolume(mesh) * ufl.sqrt(ufl.dot(ufl.grad(u), ufl.grad(u)))
        >>> tracemesh.MeshMover(mesh, tracemesh.ErrorMetric(indicators)).move().gain > 1
        True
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
            if sizes is not None:  # in the units of the vertex's reference cell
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
