# # Adapt a mesh to a function
#
# The vertices of a square concentrate along a steep front. Like every demo, this one runs the same
# under `mpirun`, takes its size as an argument, and draws into the current folder:
#
#     python demo_function.py 40

import sys

from mpi4py import MPI

import dolfinx
import numpy as np

import tracemesh
import tracemesh.plotting

n = int(sys.argv[1]) if sys.argv[1:] else 40
crossed = dolfinx.mesh.DiagonalType.crossed
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n, diagonal=crossed)


# A metric says what size and shape the cells should have. `HessianMetric` minimises the error of
# linear interpolation. It takes a `Function`, a UFL expression or, as here, a callable.


def front(x: np.ndarray) -> np.ndarray:
    return np.tanh(60 * (x[1] - 0.5 - 0.25 * np.sin(2 * np.pi * x[0])))


mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(front))
before = mover.quality()
report = mover.move()

# `Q_eq` is 1 when every cell has the same size in the metric.

if mesh.comm.rank == 0:
    print(f"Q_eq was {before.q_eq:.3f}; {report}")
assert report.converged and report.q_eq < before.q_eq

tracemesh.plotting.plot_before_after(mover, front, file="function.png")
