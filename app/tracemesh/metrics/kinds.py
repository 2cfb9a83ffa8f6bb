"""The metrics that are made from a field."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from mpi4py import MPI

import numpy as np
import ufl

from tracemesh import checks
from tracemesh.errors import InputError
from tracemesh.geometry.grid import Grid
from tracemesh.metrics.base import Metric, Sampler
from tracemesh.metrics.fields import Field, Frame, Source
from tracemesh.native.kernels import pointwise
from tracemesh.parallel import Array, greatest, refuse, total
from tracemesh_forms import metrics as forms


@dataclass(frozen=True, eq=False)
class _FieldMetric(Metric):
    field: Source
    _: KW_ONLY
    smoothing: int = 3

    def __post_init__(self) -> None:
        checks.number("smoothing", self.smoothing, least=0, whole=True)
        numeric = isinstance(self.field, int | float | np.ndarray | list | tuple)
        numeric = numeric and np.asarray(self.field).dtype.kind in "fiu"
        if not (numeric or callable(self.field) or isinstance(self.field, ufl.core.expr.Expr)):
            raise InputError(
                f"{type(self).__name__} takes a Function, a UFL expression or a callable of x, "
                f"not a {type(self.field).__name__}."
            )

    @abstractmethod
    def _tensors(self, field: Field, frame: Frame) -> Array:
        """The metric at the nodes, before smoothing."""

    def _bind(self, grid: Grid) -> Sampler:
        field = Field(grid, self.field)
        return lambda frame: grid.smooth(self._tensors(field, frame), self.smoothing)


@dataclass(frozen=True, eq=False, kw_only=True)
class HessianMetric(_FieldMetric):
    """The metric that lowers the L2 error of linear interpolation. Start with this one.

    Args:
        field: A Function, a UFL expression, or a callable of ``x`` with shape ``(3, n)``.
            The curvatures of a vector or tensor field's components are added.
        volume_ratio: The metric's volume over the domain's. About ``1 - 1/volume_ratio`` of
            the cells go where the field bends.
        rounded: Take off the anisotropy that the whole domain shares. Moving vertices cannot
            give it, and trying to shears the mesh, which raises the error of smooth fields.
        smoothing: Sweeps of averaging over neighbouring vertices.
    """

    volume_ratio: float = 3.0
    rounded: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("volume_ratio", self.volume_ratio, above=1, most=100)

    def _hessians(self, field: Field, frame: Frame) -> Array:
        gradient, spread = field.gradient(frame)
        return frame.gradient(gradient / (spread or np.inf))

    def _curvature(self, field: Field, frame: Frame) -> Array:
        grid, hessians = frame.grid, self._hessians(field, frame)
        absolute = pointwise(grid.comm, forms.curvature, hessians.reshape(-1, grid.dim, grid.dim))
        return np.einsum("ncab->nab", absolute.reshape(hessians.shape))

    def _formula(self, comm: MPI.Comm, curvature: Array, weights: Array) -> Array:
        """The metric at each point, with α such that its mean volume is ``volume_ratio``."""
        d, owned = curvature.shape[1], curvature[: len(weights)]
        weights = weights / total(comm, weights.sum())
        alpha = total(comm, weights @ abs(np.einsum("naa->n", owned)) ** 0.5) ** 2 / d
        if not alpha > 0:
            return curvature + np.eye(d)
        alpha /= self.volume_ratio**3
        # ln(volume) is convex in ln(alpha), so Newton's method cannot fail.
        for _ in range(50):
            volume, slope = total(
                comm, weights @ pointwise(comm, forms.hessian_volume, owned, alpha)
            )
            step = np.log(volume / self.volume_ratio) * volume / slope
            alpha *= np.exp(max(step, -10))
            if abs(step) < 1e-2:  # what is left is about its square
                break
        # A jump would otherwise ask for cells so thin that round-off decides their shape.
        alpha = max(alpha, 1e-10 * greatest(comm, curvature))
        M = pointwise(comm, forms.hessian_metric, curvature, alpha)
        if not self.rounded:
            return M
        usual = total(comm, weights @ pointwise(comm, forms.roundness, M[: len(weights)]))
        return pointwise(comm, forms.rounded, M, usual**2)

    def _tensors(self, field: Field, frame: Frame) -> Array:
        curvature = field.derived(frame, lambda at: self._curvature(field, at))
        return self._formula(frame.grid.comm, curvature, frame.patches[: frame.grid.owned])


@dataclass(frozen=True, eq=False, kw_only=True)
class PublishedHessianMetric(HessianMetric):
    """The Hessian metric as the paper's tables have it.

    The Hessian is zero on the boundary, and the metric passes once through the cells.
    """

    volume_ratio: float = 2.0
    rounded: bool = False
    smoothing: int = 6

    def _hessians(self, field: Field, frame: Frame) -> Array:
        return np.where(frame.grid.outer[:, None, None, None], 0, super()._hessians(field, frame))

    def _tensors(self, field: Field, frame: Frame) -> Array:
        grid = frame.grid
        return grid.patch_mean(
            grid.cell_mean(super()._tensors(field, frame)), np.ones(len(grid.cells))
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _GradientMetric(_FieldMetric):
    beta: float
    length: float | None = None
    _formula: ClassVar[Callable[..., ufl.core.expr.Expr]]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.length is not None:
            checks.number("length", self.length, above=0)

    def _gradient(self, field: Field, frame: Frame) -> Array:
        gradient, spread = field.gradient(frame)
        if spread == 0:
            return np.zeros_like(frame.x)
        length = self.length or frame.grid.volume(frame.x) ** (1 / frame.grid.dim) / spread
        if gradient.shape[1] == 1:
            return length * gradient[:, 0]
        # Of several components: the steepest direction, with the size of them all.
        _, sizes, axes = np.linalg.svd(gradient, full_matrices=False)
        return length * np.linalg.norm(sizes, axis=1, keepdims=True) * axes[:, 0]

    def _tensors(self, field: Field, frame: Frame) -> Array:
        def tensors(at: Frame) -> Array:
            return pointwise(
                at.grid.comm, type(self)._formula, self._gradient(field, at), self.beta
            )

        return field.derived(frame, tensors)


@dataclass(frozen=True, eq=False, kw_only=True)
class ArcLengthMetric(_GradientMetric):
    """The isotropic metric ``sqrt(1 + beta |length ∇u|²) I``.

    Args:
        field: As for :class:`HessianMetric`.
        beta: How strongly slopes attract.
        length: Makes the gradient a pure number. By default it is the size of the domain
            over the range of the field, so that units do not matter; the paper has 1.
        smoothing: Sweeps of averaging over neighbouring vertices.
    """

    beta: float = 0.5
    _formula = forms.arc_length_metric

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("beta", self.beta, least=0)


@dataclass(frozen=True, eq=False, kw_only=True)
class EigenMetric(_GradientMetric):
    """A metric that is fine across a front and as much coarser along it.

    Args:
        field: As for :class:`HessianMetric`.
        beta: From 0 up to 1: the eigenvalue across the front is
            ``1 + beta / (1 - beta) (sqrt(1 + |length ∇u|²) - 1)``.
        length: As for :class:`ArcLengthMetric`.
        smoothing: Sweeps of averaging over neighbouring vertices.
    """

    beta: float = 0.9
    _formula = forms.eigen_metric

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("beta", self.beta, least=0, below=1)


@dataclass(frozen=True, eq=False)
class PrescribedMetric(_FieldMetric):
    """A metric that you state: an edge of length ``h`` is wanted where ``M = 1/h²``.

    Args:
        field: A positive scalar ``m``, for ``M = m I``, or a symmetric positive-definite
            tensor: a Function, a UFL expression, or a callable of ``x`` that returns shape
            ``(n,)``, ``(d, d, n)`` or ``(d*d, n)``.
        smoothing: Sweeps of averaging over neighbouring vertices.
    """

    def _tensors(self, field: Field, frame: Frame) -> Array:
        return field.derived(frame, lambda at: self._checked(field, at))

    def _checked(self, field: Field, frame: Frame) -> Array:
        comm, d = frame.grid.comm, frame.grid.dim

        def as_tensors(values: Array) -> Array:
            if values.shape[1] not in (1, d * d):
                raise InputError(
                    f"A prescribed metric is a scalar or a {d}×{d} tensor, but this field has "
                    f"{values.shape[1]} components."
                )
            return (
                values[:, :, None] * np.eye(d) if values.shape[1] == 1 else values.reshape(-1, d, d)
            )

        def check(values: Array, nodes: Array) -> None:
            M = as_tensors(values)
            skew = M - M.transpose(0, 2, 1)
            refuse(
                comm, np.einsum("nab,nab->n", skew, skew) > 1e-16 * np.einsum("nab,nab->n", M, M),
                lambda: frame.x[nodes],
                "The metric is not symmetric, for one at {where}: pass (M + Mᵀ)/2.",
            )  # fmt: skip
            refuse(
                comm, ~(pointwise(comm, forms.definiteness, M) > 0), lambda: frame.x[nodes],
                "The metric is not positive definite: it has an eigenvalue of zero or less, for "
                "one at {where}. Make every eigenvalue positive, say by adding a multiple of I.",
            )  # fmt: skip

        return as_tensors(field.values(frame, check))
