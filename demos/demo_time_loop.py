# # Mesh movement in your own time loop
#
# A narrow hill of heat drifts and spreads: $u_t + b \cdot \nabla u = \nu \Delta u$, by
# Crank-Nicolson. The lines marked `# moving` are all that the moving mesh adds. The mesh travels
# with the hill, and for such a feature the ALE form is more accurate than the remap.

import sys
from contextlib import nullcontext

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

import tracemesh
import tracemesh.plotting

n = int(sys.argv[1]) if sys.argv[1:] else 40
nu, dt, steps = 1e-3, 0.01, 100


def simulate(moving: bool) -> float:
    """The L2 error at the end."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    u, old = dolfinx.fem.Function(V, name="u"), dolfinx.fem.Function(V)
    b, t = ufl.as_vector([0.4, 0.3]), dolfinx.fem.Constant(mesh, 0.0)
    offset, spread = ufl.SpatialCoordinate(mesh) - ufl.as_vector([0.3, 0.3]) - t * b, 1 + 2 * t
    exact = ufl.exp(-(offset**2) / (2 * nu * spread)) / spread
    u.interpolate(dolfinx.fem.Expression(exact, V.element.interpolation_points))

    new, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    rate = (new - old) / dt * v

    # `initial` re-interpolates the data as the mesh adapts. Later the function keeps its nodal
    # values, and the mover's time derivative accounts for that.
    if moving:
        mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(u))  # moving
        mover.move(initial={u: exact}, conserve=True)  # moving
        rate = mover.time_derivative(v, new, old)  # moving

    slope = ufl.grad(new + old) / 2
    F = (rate + ufl.dot(b, slope) * v + nu * ufl.dot(slope, ufl.grad(v))) * ufl.dx
    problem = dolfinx.fem.petsc.LinearProblem(
        *ufl.system(F), u=u, petsc_options_prefix="heat_", petsc_options={"ksp_rtol": 1e-10}
    )
    for _ in range(steps):
        old.x.array[:] = u.x.array
        if moving:
            mover.step(dt)  # moving
        # The midpoint rule needs the mesh at the middle of the step. Backward Euler would not.
        with mover.at(0.5) if moving else nullcontext():  # moving
            problem.solve()
        t.value += dt

    if moving:
        tracemesh.plotting.plot_mesh(mesh, u, file="time_loop.png")
    square = dolfinx.fem.assemble_scalar(dolfinx.fem.form((u - exact) ** 2 * ufl.dx(degree=8)))
    return np.sqrt(mesh.comm.allreduce(square))


fixed, moved = simulate(moving=False), simulate(moving=True)
if MPI.COMM_WORLD.rank == 0:
    print(f"L2 error: {fixed:.2e} on the fixed mesh, {moved:.2e} on the moving one")
assert moved < fixed / 2
