# # Burgers' equation: a Runge-Kutta method on a moving mesh
#
# $u_t + u (u_x + u_y) = \Delta u / Re$ has a travelling front. Each stage of SDIRK2 is solved on
# the mesh as it is at that stage's time, which preserves the method's second order.
# `tracemesh run burgers` solves the same problem, with output and checkpoints.

import sys

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

import tracemesh
import tracemesh.plotting

n = int(sys.argv[1]) if sys.argv[1:] else 20
reynolds, dt, steps, gamma = 100, 0.005, 160, 1 - 0.5**0.5
crossed = dolfinx.mesh.DiagonalType.crossed
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n, diagonal=crossed)
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
u, known, wall = (dolfinx.fem.Function(V, name="u") for _ in range(3))
x, t = ufl.SpatialCoordinate(mesh), dolfinx.fem.Constant(mesh, 0.2)
exact = (1 - ufl.tanh(reynolds * (x[0] + x[1] - t) / 4)) / 2
exact_values = dolfinx.fem.Expression(exact, V.element.interpolation_points)

mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(u))
mover.move(initial={u: exact})

# A stage is a backward Euler step of length $\gamma\,\Delta t$ from `known`. That is not a time
# level of the mesh, so a Runge-Kutta method takes `mover.velocity` and not `mover.time_derivative`.

v, relative = ufl.TestFunction(V), ufl.as_vector([u, u]) - mover.velocity
rate = (u - known) / (gamma * dt) + ufl.dot(relative, ufl.grad(u))
mesh.topology.create_connectivity(1, 2)
dofs = dolfinx.fem.locate_dofs_topological(V, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
stage = dolfinx.fem.petsc.NonlinearProblem(
    (rate * v + ufl.inner(ufl.grad(u), ufl.grad(v)) / reynolds) * ufl.dx,
    u,
    bcs=[dolfinx.fem.dirichletbc(wall, dofs)],
    petsc_options_prefix="stage_",
    petsc_options={"snes_error_if_not_converged": True},
)

for _ in range(steps):
    mover.step(dt)
    start, known.x.array[:] = float(t.value), u.x.array
    for fraction in (gamma, 1):
        t.value = start + fraction * dt
        with mover.at(fraction):
            wall.interpolate(exact_values)  # boundary vertices slide, so their values change
            stage.solve()
        known.x.array[:] += (1 - gamma) / gamma * (u.x.array - known.x.array)


# No solution on the uniform mesh can be much closer to the exact one than its interpolant is.


def error() -> float:
    square = dolfinx.fem.form((u - exact) ** 2 * ufl.dx(degree=8))
    return np.sqrt(mesh.comm.allreduce(dolfinx.fem.assemble_scalar(square)))


moving = error()
tracemesh.plotting.plot_mesh(mesh, u, file="burgers.png")
mesh.geometry.x[:, :2] = mover.reference_coordinates
u.interpolate(exact_values)
uniform = error()
if mesh.comm.rank == 0:
    print(f"L2 error: {moving:.2e}; of the interpolant on the uniform mesh: {uniform:.2e}")
assert moving < uniform
