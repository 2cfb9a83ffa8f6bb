# # Moving and remeshing, to a chosen error
#
# A circular front spreads until it is four times as long. The mesh moves with it in every step. But
# moving cannot add cells, so whenever the error estimate has changed by a quarter, MMG makes a new
# mesh with as many cells as the target needs. The argument is that target's inverse.

import sys

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

import tracemesh
import tracemesh.plotting

comm = MPI.COMM_WORLD
target = 1 / int(sys.argv[1]) if sys.argv[1:] else 2e-3
nu, dt, steps = 0.01, 0.005, 200


# Everything that belongs to a mesh is made in one function, which runs again for each new mesh.
# The equation is $u_t = \nu \Delta u + f$, with the source that gives a known solution. The scheme
# is BDF2 in the ALE form.


def set_up(mesh, time):
    """The mover, the last two time levels, and a function that takes a step and gives its error."""
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    u, old, older = (dolfinx.fem.Function(V, name="u") for _ in range(3))
    mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(u))

    clock = dolfinx.fem.Constant(mesh, dolfinx.default_scalar_type(time))
    t, offset = ufl.variable(clock), ufl.SpatialCoordinate(mesh) - ufl.as_vector([0.5, 0.5])
    exact = ufl.tanh((0.1 + 0.3 * t - ufl.sqrt(offset**2 + 1e-12)) / 0.02)
    u.interpolate(dolfinx.fem.Expression(exact, V.element.interpolation_points))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    rate = mover.time_derivative(v, w, old, older) - ufl.diff(exact, t) * v
    F = (rate + nu * ufl.dot(ufl.grad(w - exact), ufl.grad(v))) * ufl.dx(degree=6)
    problem = dolfinx.fem.petsc.LinearProblem(
        *ufl.system(F), u=u, petsc_options_prefix="front_", petsc_options={"ksp_rtol": 1e-10}
    )
    square = dolfinx.fem.form((u - exact) ** 2 * ufl.dx(degree=6))

    def advance():
        older.x.array[:] = old.x.array
        old.x.array[:] = u.x.array
        clock.value += dt
        mover.step(dt)
        problem.solve()
        return comm.allreduce(dolfinx.fem.assemble_scalar(square)) ** 0.5

    return mover, (u, old), advance


# The initial data get three new meshes, since each resolves them better.

mover, levels, advance = set_up(dolfinx.mesh.create_unit_square(comm, 24, 24), 0)
for _ in range(3):
    mover, levels, advance = set_up(mover.remesh(error=target).mesh, 0)

# The loop. Both time levels are carried, so BDF2 remains second-order accurate.

history, fresh = [], mover.error_estimate()
for step in range(1, steps + 1):
    error, estimate = advance(), mover.error_estimate()
    history.append((mover.mesh.topology.index_map(2).size_global, estimate, error))
    if not fresh / 1.25 < estimate < 1.25 * fresh:
        last_levels = levels
        mover, levels, advance = set_up(mover.remesh(error=target).mesh, step * dt)
        tracemesh.carry(dict(zip(levels, last_levels, strict=True)), conserve=True)
        fresh = mover.error_estimate()

# The mesh has grown with the front. The estimate has stayed near the target, and so has the error.

cells, estimates, errors = np.transpose(history)
if comm.rank == 0:
    print(f"{len(set(cells))} meshes, from {cells[0]:.0f} to {cells[-1]:.0f} cells")
    for name, values in (("estimate", estimates), ("true error", errors)):
        print(
            f"{name}: {values.min() / target:.2f} to {values.max() / target:.2f} times the target"
        )
assert cells[-1] > 2 * cells[0] and errors.max() < 3 * target
assert target / 2 < estimates.min() and estimates.max() < 2 * target

tracemesh.plotting.plot_mesh(mover.mesh, levels[0], file="move_and_remesh.png")
