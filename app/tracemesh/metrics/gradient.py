"""The metrics based on a field's gradient."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import ufl

from tracemesh import checks
from tracemesh.arrays import Reals
from tracemesh.geometry.boundary.features import unit
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.metrics.base import Sampler
from tracemesh.metrics.fields import Field
from tracemesh.metrics.model import ErrorModel, FieldError
from tracemesh.metrics.of_field import SmoothedMetric, fields_by_degree
from tracemesh.native.kernels import pointwise
from tracemesh_forms import metrics as forms


def _outer(vectors: Reals) -> Reals:
    """``v vᵀ``, which can be interpolated where ``v`` changes sign."""
    return vectors[:, :, None] * vectors[:, None, :]


def _direction(outer: Reals) -> Reals:
    """The unit vector of a tensor that is near ``v vᵀ``, or zero."""
    squares = np.einsum("naa->na", outer)
    longest, rows = squares.argmax(axis=1), np.arange(len(outer))
    # Scaled first: far from a peak, the slopes are so small that their squares underflow.
    scales = np.where(squares[rows, longest] > 1e-100, squares[rows, longest], np.inf)
    return unit(outer[rows, longest] / scales[:, None])


@dataclass(frozen=True, eq=False, kw_only=True)
class _GradientMetric(SmoothedMetric):
    beta: float
    length: float | None = None
    _formula: ClassVar[Callable[..., ufl.core.expr.Expr]]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.length is not None:
            checks.number("length", self.length, above=0)

    def _bind(self, mesh: UserMesh) -> Sampler:
        parts = fields_by_degree(mesh, self.field)
        field = parts[0] if len(parts) == 1 else Field(mesh, self.field)
        model = ErrorModel([(1.0, FieldError(mesh, part, part.degree)) for part in parts])
        tensors = self._smoothed(functools.partial(self._tensors, field))
        return Sampler(tensors, model, sees_resolution=True, solutions=(field,))

    def _gradient(self, field: Field, frame: Frame) -> Reals:
        gradient, spread = field.gradient(frame), field.signal_range(frame)
        if spread == 0:
            return np.zeros_like(frame.x)
        length = self.length or frame.grid.volume(frame.x) ** (1 / frame.grid.dim) / spread
        if gradient.shape[1] == 1:
            return length * gradient[:, 0]
        # Of several components: the steepest direction, with the size of them all.
        _, sizes, axes = np.linalg.svd(gradient, full_matrices=False)
        return length * np.linalg.norm(sizes, axis=1, keepdims=True) * axes[:, 0]

    def _tensors(self, field: Field, frame: Frame) -> Reals:
        comm, shapes = frame.grid.comm, frame.resolution.shapes
        formula = type(self)._formula
        if shapes is None:
            return field.derived(
                frame,
                "tensors",
                lambda at: pointwise(comm, formula, self._gradient(field, at), self.beta),
            )
        # The gradient is measured as the change across the vertex's reference cell.
        square = field.derived(frame, "slopes", lambda at: _outer(self._gradient(field, at)))
        rise = np.sqrt(abs(np.einsum("nab,nab->n", square, shapes)))
        return pointwise(comm, formula, rise[:, None] * _direction(square), self.beta)


@dataclass(frozen=True, eq=False, kw_only=True)
class ArcLengthMetric(_GradientMetric):
    """An isotropic metric that refines where the gradient of a field is large.

    It is ``sqrt(1 + beta |length ∇u|²) I``, and is less sensitive to noise than the Hessian.

    Args:
        field: A Function, a UFL expression, or a callable of ``x`` with shape ``(3, n)``.
        beta: The strength of the refinement, at least 0.
        length: The scale that makes the gradient dimensionless. Defaults to the size of the domain
            divided by the range of the field. The paper uses 1.
        smoothing: The number of averaging sweeps over neighbouring vertices.

    Raises:
        InputError: If an argument has the wrong type or is out of range.
    """

    beta: float = 0.5
    _formula = forms.arc_length_metric

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("beta", self.beta, least=0)


@dataclass(frozen=True, eq=False, kw_only=True)
class EigenMetric(_GradientMetric):
    """An anisotropic metric that refines across a front and coarsens along it, at equal volume.

    Its eigenvalue along the gradient is ``1 + beta / (1 - beta) (sqrt(1 + |length ∇u|²) - 1)``.

    Args:
        field: A Function, a UFL expression, or a callable of ``x`` with shape ``(3, n)``.
        beta: The strength of the anisotropy, at least 0 and below 1.
        length: The scale that makes the gradient dimensionless, as in :class:`ArcLengthMetric`.
        smoothing: The number of averaging sweeps over neighbouring vertices.

    Raises:
        InputError: If an argument has the wrong type or is out of range.
    """

    beta: float = 0.9
    _formula = forms.eigen_metric

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("beta", self.beta, least=0, below=1)
