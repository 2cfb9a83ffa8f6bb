# # Untangling and smoothing a mesh
#
# A quarter of a ring is meshed with quadrilaterals that are thin at the inner boundary. Its
# vertices are then displaced at random, until some cells are inverted. `smooth` repairs the mesh,
# and keeps the boundary layer. The argument is the number of cells along each side.

import sys

from mpi4py import MPI

import dolfinx
import numpy as np

import tracemesh
import tracemesh.plotting

comm = MPI.COMM_WORLD
n = int(sys.argv[1]) if sys.argv[1:] else 24
mesh = dolfinx.mesh.create_unit_square(comm, n, n, dolfinx.mesh.CellType.quadrilateral)

# The noise is indexed by the input numbers of the vertices, so that all ranks displace a shared
# vertex alike. Those on the boundary stay.

numbers = np.asarray(mesh.geometry.input_global_indices)
x = mesh.geometry.x[:, :2]
in_second_row = np.isclose(x[:, 1], 1 / n)
noise = np.random.default_rng(0).uniform(-0.6, 0.6, ((n + 1) ** 2, 2))
is_interior = (abs(x - 0.5) < 0.499).all(axis=1)
x[is_interior] += noise[numbers[is_interior]] / n
radius, angle = 0.5 + np.expm1(3 * x[:, 1]) / np.expm1(3), np.pi / 2 * x[:, 0]
x[:] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


def layer_thickness() -> float:
    """The mean distance of the second row of vertices from the inner boundary."""
    distances = np.linalg.norm(x[in_second_row], axis=1) - 0.5
    return np.concatenate(comm.allgather(distances)).mean()


before = layer_thickness()
tracemesh.plotting.plot_mesh(mesh, file="smooth-before.png")
report = tracemesh.smooth(mesh)
tracemesh.plotting.plot_mesh(mesh, file="smooth-after.png")
after = layer_thickness()

if comm.rank == 0:
    print(f"{report}\nfirst layer: {before:.2e} before, {after:.2e} after")
assert report.before.inverted > 0 and report.after.inverted == 0
assert report.after.min_angle > 50 and after < 1.5 * before
