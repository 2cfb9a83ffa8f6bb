"""The metric of a field's curvature."""

import functools
import operator
from dataclasses import dataclass, replace

import numpy as np

from tracemesh import checks
from tracemesh.arrays import Reals
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.geometry.resolution import symmetric_power
from tracemesh.metrics import degrees, partials
from tracemesh.metrics.base import Sampler, across_cells
from tracemesh.metrics.equidistribution import rounded, with_floor
from tracemesh.metrics.fields import Field
from tracemesh.metrics.model import ErrorModel, FieldError
from tracemesh.metrics.of_field import SmoothedMetric, fields_by_degree
from tracemesh.native.kernels import pointwise
from tracemesh_forms import metrics as forms


@dataclass(frozen=True, eq=False, kw_only=True)
class HessianMetric(SmoothedMetric):
    """The metric that minimises the interpolation error of a field. It suits most problems.

    Args:
        field: A Function, a UFL expression, or a callable of ``x`` with shape ``(3, n)``. Each
            component of a vector, tensor or mixed field is normalised by its range.
        degree: The degree of the elements whose error is minimised, from 1 to 4. Derivatives of the
            next order replace the Hessian. Defaults to the field's degree, or 1 for a formula.
        norm: ``"L2"`` for the error of the values, or ``"H1"`` for that of the gradient.
        volume_ratio: The volume of the domain in the metric over its Euclidean volume. About
            ``1 - 1/volume_ratio`` of the cells move to where the field has high curvature.
        rounded: Remove the anisotropy that is common to the whole domain. Moving vertices cannot
            produce it, and the attempt shears the mesh, which increases the error of smooth fields.
        smoothing: The number of averaging sweeps over neighbouring vertices.

    Raises:
        InputError: If an argument has the wrong type or is out of range.

    Example:
        >>> metric = tracemesh.HessianMetric(u, norm="H1")
        >>> tracemesh.MeshMover(mesh, metric).move().gain > 1
        True
    """

    degree: int | None = None
    norm: str = "L2"
    volume_ratio: float = 3.0
    rounded: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("norm", self.norm, ["L2", "H1"])
        checks.number("volume_ratio", self.volume_ratio, above=1, most=100)
        if self.degree is not None:
            checks.number("degree", self.degree, least=1, most=degrees.HIGHEST, whole=True)

    def _bind(self, mesh: UserMesh) -> Sampler:
        def sampler(field: Field) -> Sampler:
            degree = self.degree or field.degree
            tensors = self._smoothed(functools.partial(self._tensors, field, degree))
            model = ErrorModel([(1.0, FieldError(mesh, field, degree, self.norm))])
            return Sampler(tensors, model, sees_resolution=True, solutions=(field,))

        if self.degree:
            return sampler(Field(mesh, self.field, balanced=True))
        fields = fields_by_degree(mesh, self.field, balanced=True)
        return functools.reduce(operator.and_, map(sampler, fields))

    def _curvature(self, field: Field, degree: int, frame: Frame) -> Reals:
        """``|H|`` or its analogue Q: the error along an edge e is ``(eᵀ Q e)^((degree+1)/2)``."""
        grid, d = frame.grid, frame.grid.dim
        derivatives = field.derivatives(frame, degree + 1)
        nodes, components, _ = derivatives.shape
        full = np.tensordot(derivatives, partials.unpacking(d, degree + 1), 1)
        if degree == 1:
            absolute = pointwise(grid.comm, forms.curvature, full.reshape(-1, d, d))
            return np.einsum("ncab->nab", absolute.reshape(nodes, components, d, d))
        rows = full.reshape(nodes, components * d**degree, d)
        return symmetric_power(rows.transpose(0, 2, 1) @ rows, 1 / (degree + 1))

    def _tensors(self, field: Field, degree: int, frame: Frame) -> Reals:
        comm, sizes, shapes = frame.grid.comm, frame.resolution.sizes, frame.resolution.shapes
        curvature = field.derived(frame, "curvature", lambda at: self._curvature(field, degree, at))
        if sizes is not None and shapes is not None:
            # A cell's squared error grows with its volume, and that of the gradient with 1/width².
            power = 1 if self.norm == "L2" else 1 - 2 / frame.grid.dim
            shapes = shapes * sizes[:, None, None] ** (power / (degree + 1))
            curvature = across_cells(comm, curvature, shapes)
        metric = with_floor(
            frame, curvature, degree=degree, norm=self.norm, volume_ratio=self.volume_ratio
        )
        is_rounded = self.rounded and not frame.resolution.is_for_new_mesh
        return rounded(frame, metric, degree) if is_rounded else metric


@dataclass(frozen=True, eq=False, kw_only=True)
class PublishedHessianMetric(HessianMetric):
    """The Hessian metric as the paper's tables have it.

    The Hessian is zero on the boundary, and the metric passes once through the cells.
    """

    degree: int | None = 1
    volume_ratio: float = 2.0
    rounded: bool = False
    smoothing: int = 6

    def _bind(self, mesh: UserMesh) -> Sampler:
        return replace(super()._bind(mesh), sees_resolution=False)

    def _curvature(self, field: Field, degree: int, frame: Frame) -> Reals:
        inside = super()._curvature(field, degree, frame)
        return np.where(frame.grid.outer[:, None, None], 0, inside)

    def _tensors(self, field: Field, degree: int, frame: Frame) -> Reals:
        grid, at_nodes = frame.grid, super()._tensors(field, degree, frame)
        return grid.patch_mean(grid.cell_mean(at_nodes), np.ones(len(grid.cells)))
