# # Solve, adapt, and solve again
#
# $-\epsilon^2 \Delta u + u = f$, with the solution $u = e^{-x/\epsilon} + e^{-y/\epsilon}$, has
# layers along two boundaries. The mesh adapts to the computed solution, and the exact one only
# measures the error.

import sys

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

import tracemesh
import tracemesh.plotting

n = int(sys.argv[1]) if sys.argv[1:] else 40
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))

epsilon, x = 0.01, ufl.SpatialCoordinate(mesh)
exact = ufl.exp(-x[0] / epsilon) + ufl.exp(-x[1] / epsilon)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
flux = epsilon**2 * ufl.dot(ufl.grad(exact), ufl.FacetNormal(mesh))
solution = dolfinx.fem.Function(V, name="u")
problem = dolfinx.fem.petsc.LinearProblem(
    (epsilon**2 * ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx,
    flux * v * ufl.ds(degree=8),
    u=solution,
    petsc_options_prefix="layer_",
    petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-10},
)
squared_error = dolfinx.fem.form((solution - exact) ** 2 * ufl.dx(degree=8))

# The topology does not change, so the space, the forms and the solver are created once. So is the
# mover, whose metric reads the current `solution` in every `move()`.

mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(solution))
errors = []
for turn in range(4):
    if turn:
        mover.move()
    problem.solve()
    errors.append(np.sqrt(mesh.comm.allreduce(dolfinx.fem.assemble_scalar(squared_error))))
    if mesh.comm.rank == 0:
        print(f"L2 error after {turn} moves: {errors[-1]:.2e}")
assert errors[-1] < errors[0] / 5

tracemesh.plotting.plot_before_after(mover, solution, file="boundary_layer.png")
