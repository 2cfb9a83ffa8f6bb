# # A density of your own
#
# The mover minimises $\int \sqrt{\det M}\, T(A)\, dx$, where $A = \nabla\xi\, M^{-1} \nabla\xi^T$
# is the identity on a cell that fits the metric. Any UFL function $T$ with its minimum there is
# valid: its residual and tangent come from `ufl.derivative`.

import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import tracemesh
import tracemesh.plotting


def symmetric_dirichlet(A: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """It minds a cell that is too large as much as one that is too small."""
    return ufl.tr(A) + ufl.tr(ufl.inv(A))


def ring(x: np.ndarray) -> np.ndarray:
    return np.tanh(40 * (np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.25))


n = int(sys.argv[1]) if sys.argv[1:] else 40
for name, density in [("trace-log", tracemesh.TraceLog()), ("own", symmetric_dirichlet)]:
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(ring), density=density)
    before, report = mover.quality(), mover.move()
    if mesh.comm.rank == 0:
        print(f"{name}: {report}")
    assert report.converged and report.q_eq < before.q_eq

tracemesh.plotting.plot_quality(mover, file="density.png")
