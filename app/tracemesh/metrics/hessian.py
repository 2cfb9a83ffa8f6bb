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
from tracemesh.metrics.fields import Field
from tracemesh.metrics.model import ErrorModel, FieldError
from tracemesh.metrics.of_field import SmoothedMetric, fields_by_degree
from tracemesh.native.kernels import pointwise
from tracemesh.parallel import global_max, global_sum
from tracemesh_forms import metrics as forms

#: Where a field is flat, cells grow by no more than this many times the volume ratio. Without a
#: bound, the ratio's share of cells would be drawn out of thin wall layers, however far away.
GREATEST_GROWTH = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class HessianMetric(SmoothedMetric):
    """The metric that lowers the L2 error of a field. Start with this one.

    Args:
        field: A Function, a UFL expression, or a callable of ``x`` with shape ``(3, n)``.
            The curvatures of a vector or tensor field's components are added.
        degree: That of the elements whose error is to fall, from 1 to 4. By default the field's
            own, and 1 for a formula. Derivatives of the next order stand for the curvature.
        volume_ratio: The metric's volume over the domain's. About ``1 - 1/volume_ratio`` of
            the cells go where the field bends.
        rounded: Take off the anisotropy that the whole domain shares. Moving vertices cannot
            give it, and trying to shears the mesh, which raises the error of smooth fields.
        smoothing: Sweeps of averaging over neighbouring vertices.
    """

    degree: int | None = None
    volume_ratio: float = 3.0
    rounded: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("volume_ratio", self.volume_ratio, above=1, most=100)
        if self.degree is not None:
            checks.number("degree", self.degree, least=1, most=degrees.HIGHEST, whole=True)

    def _bind(self, mesh: UserMesh) -> Sampler:
        def sampler(field: Field) -> Sampler:
            degree = self.degree or field.degree
            tensors = self._smoothed(functools.partial(self._tensors, field, degree))
            model = ErrorModel([(1.0, FieldError(mesh, field, degree))])
            return Sampler(tensors, model, sees_resolution=True)

        fields = [Field(mesh, self.field)] if self.degree else fields_by_degree(mesh, self.field)
        return functools.reduce(operator.and_, map(sampler, fields))

    def _curvature(self, field: Field, degree: int, frame: Frame) -> Reals:
        """``|H|``, or its like: the error along an edge e is about ``(eᵀ Q e)^((degree+1)/2)``."""
        grid, d = frame.grid, frame.grid.dim
        derivatives = field.derivatives(frame, degree + 1)
        nodes, components, _ = derivatives.shape
        full = np.tensordot(derivatives, partials.unpacking(d, degree + 1), 1)
        if degree == 1:
            absolute = pointwise(grid.comm, forms.curvature, full.reshape(-1, d, d))
            return np.einsum("ncab->nab", absolute.reshape(nodes, components, d, d))
        rows = full.reshape(nodes, components * d**degree, d)
        return symmetric_power(rows.transpose(0, 2, 1) @ rows, 1 / (degree + 1))

    def _formula(self, frame: Frame, curvature: Reals, degree: int) -> Reals:
        """The metric at each node, with α such that its mean volume is the one asked for."""
        grid, sizes = frame.grid, frame.resolution.sizes
        comm, d, owned = grid.comm, grid.dim, curvature[: grid.owned]
        # The ratio shares out cells and not space, so a place weighs as much as it has cells.
        by_cells = frame.patches if sizes is None else frame.patches / sizes
        means = np.array([by_cells, frame.patches])[:, : grid.owned]
        means /= global_sum(comm, means.sum(axis=1))[:, None]
        weights = means[0]
        # Where a field is flat, elements of higher degree can bear cells that are larger still.
        ratio = self.volume_ratio ** ((degree + 1) / 2)
        bounds = ratio * np.array([1, GREATEST_GROWTH])
        alpha = global_sum(comm, weights @ abs(np.einsum("naa->n", owned)) ** 0.5) ** 2 / d
        if not alpha > 0:
            return curvature + np.eye(d)
        alpha /= ratio**3
        # ln(volume) is convex in ln(alpha), so Newton's method cannot fail.
        for _ in range(50):
            at_nodes = pointwise(comm, forms.hessian_volume, owned, alpha, degree)
            volumes, slopes = global_sum(comm, means @ at_nodes).T
            step = np.max(np.log(volumes / bounds) * volumes / slopes)
            alpha *= np.exp(max(step, -10))
            if abs(step) < 1e-2:  # what is left is about its square
                break
        # A jump would otherwise ask for cells so thin that round-off decides their shape.
        alpha = max(alpha, 1e-10 * global_max(comm, curvature))
        M = pointwise(comm, forms.hessian_metric, curvature, alpha, degree)
        if not self.rounded:
            return M
        usual = global_sum(comm, weights @ pointwise(comm, forms.roundness, M[: len(weights)]))
        return pointwise(comm, forms.rounded, M, usual ** (2 / degree))

    def _tensors(self, field: Field, degree: int, frame: Frame) -> Reals:
        comm, sizes, shapes = frame.grid.comm, frame.resolution.sizes, frame.resolution.shapes
        curvature = field.derived(frame, "curvature", lambda at: self._curvature(field, degree, at))
        if sizes is not None and shapes is not None:
            # A cell's squared L2 error grows with its volume too.
            shapes = shapes * sizes[:, None, None] ** (1 / (degree + 1))
            curvature = across_cells(comm, curvature, shapes)
        return self._formula(frame, curvature, degree)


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
