# # Three dimensions, and transferring a function
#
# Tetrahedra need no other calls. Here the metric comes from a `Function`, which `carry` transfers
# to the new mesh, conserving its integral. A function that is not carried keeps its nodal values.

import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import tracemesh
import tracemesh.plotting

n = int(sys.argv[1]) if sys.argv[1:] else 20
mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)), name="u")
u.interpolate(lambda x: np.tanh(25 * (np.linalg.norm(x - 0.5, axis=0) - 0.3)))
mass = dolfinx.fem.form(u * ufl.dx)
before = mesh.comm.allreduce(dolfinx.fem.assemble_scalar(mass))

mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(u))
report = mover.move(carry=[u], conserve=True)

change = mesh.comm.allreduce(dolfinx.fem.assemble_scalar(mass)) - before
if mesh.comm.rank == 0:
    print(f"{report}\nthe integral of u changed by {change:.1e}")
assert report.converged and abs(change) < 1e-12

# Pictures of a 3D mesh show a cut through it.

tracemesh.plotting.plot_before_after(mover, u, file="3d.png")
