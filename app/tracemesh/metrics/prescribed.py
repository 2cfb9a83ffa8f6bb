"""The metric that a user states."""

import functools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.metrics.base import Sampler
from tracemesh.metrics.fields import Field
from tracemesh.metrics.of_field import SmoothedMetric
from tracemesh.native.kernels import pointwise
from tracemesh.parallel import global_any, refuse
from tracemesh_forms import metrics as forms


def _real_parts(comm: MPI.Comm, values: Reals) -> Reals:
    """Of columns that are real and imaginary in turn. The latter must be round-off. Collective."""
    if global_any(comm, abs(values[:, 1::2]) > 1e-8 * abs(values).max(axis=1, keepdims=True)):
        raise InputError("A prescribed metric must be real, but this field is complex: use abs().")
    return np.ascontiguousarray(values[:, ::2])


@dataclass(frozen=True, eq=False)
class PrescribedMetric(SmoothedMetric):
    """A metric given directly as a scalar or tensor field.

    ``M = 1/h²`` requests edges of length ``h``, up to a global factor and relative to the reference
    mesh. It has no error model, so a move is never rejected.

    Args:
        field: A positive scalar ``m``, for ``M = m I``, or a symmetric positive definite tensor. It
            may be a Function, a UFL expression, or a callable of ``x`` that returns shape ``(n,)``,
            ``(d, d, n)`` or ``(d*d, n)``.
        smoothing: The number of averaging sweeps over neighbouring vertices.

    Raises:
        InputError: If an argument has the wrong type or is out of range. The values of the field
            are checked when the mover evaluates them.

    Example:
        >>> metric = tracemesh.PrescribedMetric(lambda x: 1 / (0.2 + x[0]) ** 2)
        >>> tracemesh.MeshMover(mesh, metric).move().converged
        True
    """

    def _bind(self, mesh: UserMesh) -> Sampler:
        field = Field(mesh, self.field)
        checked = functools.partial(self._checked, field)
        return Sampler(
            self._smoothed(lambda frame: field.derived(frame, "tensors", checked)), data=(field,)
        )

    def _checked(self, field: Field, frame: Frame) -> Reals:
        comm, d = frame.grid.comm, frame.grid.dim

        def as_tensors(values: Reals) -> Reals:
            if field.is_complex:
                values = _real_parts(comm, values)
            if values.shape[1] not in (1, d * d):
                raise InputError(
                    f"A prescribed metric is a scalar or a {d}×{d} tensor, but this field has "
                    f"{values.shape[1]} components."
                )
            return (
                values[:, :, None] * np.eye(d) if values.shape[1] == 1 else values.reshape(-1, d, d)
            )

        def check(values: Reals, nodes: Indices) -> None:
            M = as_tensors(values)
            skew = M - M.transpose(0, 2, 1)
            refuse(
                comm,
                np.einsum("nab,nab->n", skew, skew) > 1e-16 * np.einsum("nab,nab->n", M, M),
                lambda: frame.x[nodes],
                "The metric is not symmetric, for example at {where}: pass (M + Mᵀ)/2.",
            )
            refuse(
                comm,
                ~(pointwise(comm, forms.definiteness, M) > 0),
                lambda: frame.x[nodes],
                "The metric is not positive definite: it has an eigenvalue of zero or less, for "
                "example at {where}. Make every eigenvalue positive, for instance by adding a "
                "multiple of I.",
            )

        return as_tensors(field.values(frame, check))
