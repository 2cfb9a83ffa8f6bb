# # A Stefan problem: a metric on a moving domain
#
# A hot wire melts a cold solid around it. Heat diffuses in both phases, the front between them is
# at $T = 0$, and it advances by the heat that arrives there, over the latent heat $L$. The solid
# conducts poorly, so a thin layer runs ahead of the front. A displacement moves the front, and a
# metric concentrates the cells in that layer.

import sys

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from scipy.special import exp1

import tracemesh
import tracemesh.plotting

n = int(sys.argv[1]) if sys.argv[1:] else 24
FRONT, KAPPA, LATENT, RATE = 1, 0.01, 4.0, 0.5
first_radius, last_radius, steps = 0.25, 0.6, 100

# The exact front is at $r = 2 \lambda \sqrt t$, with `RATE` for $\lambda$. The wire's power is the
# one that balances the heat there.

solid_flux = KAPPA * np.exp(-(RATE**2) / KAPPA) / exp1(RATE**2 / KAPPA)
power = (solid_flux + LATENT * RATE**2) * np.exp(RATE**2)


def exact(x, t):
    similar = (x[0] ** 2 + x[1] ** 2) / (4 * t)
    liquid = power * (exp1(similar) - exp1(RATE**2))
    solid = exp1(similar / KAPPA) / exp1(RATE**2 / KAPPA) - 1
    return np.where(similar < RATE**2, liquid, solid)


def quarter_ring():
    """The mesh from r = 0.1 to 1, with a third of its cells in the liquid, and its tags."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3 * (n // 3), n)
    cell_map, x = mesh.topology.index_map(2), mesh.geometry.x
    cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    is_solid = dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] > 1 / 3
    phases = dolfinx.mesh.meshtags(mesh, 2, cells, np.int32(is_solid))
    facets = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 1 / 3))
    front = dolfinx.mesh.meshtags(mesh, 1, facets, FRONT)
    radius, angle = np.interp(x[:, 0], [0, 1 / 3, 1], [0.1, first_radius, 1]), x[:, 1] * np.pi / 2
    x[:, :2] = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return mesh, phases, front


def melt(adapts: bool) -> tuple[float, float]:
    """The errors at the end: of the temperature in L2, and of the front's radius."""
    mesh, phases, front = quarter_ring()
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    T, old, older, given, on_front = (dolfinx.fem.Function(V, name="T") for _ in range(5))
    times = np.linspace(first_radius, last_radius, steps + 1) ** 2 / (2 * RATE) ** 2
    arcs = dolfinx.fem.locate_dofs_geometrical(
        V, lambda x: np.isclose(np.hypot(x[0], x[1]), [[0.1], [1]]).any(axis=0)
    )
    mesh.topology.create_connectivity(1, 2)
    front_dofs = dolfinx.fem.locate_dofs_topological(V, 1, front.indices)
    on_front.x.array[front_dofs] = 1

    metric = tracemesh.HessianMetric(T) if adapts else None
    mover = tracemesh.MeshMover(mesh, metric, cell_tags=phases, facet_tags=front)
    mover.move(initial={T: lambda x: exact(x, times[0])})

    def heat_equation(new, v):
        dx, conduction = ufl.dx(subdomain_data=phases), ufl.dot(ufl.grad(new), ufl.grad(v))
        rate = mover.time_derivative(v, new, old, older)
        return (rate + conduction) * dx(0) + (rate + KAPPA * conduction) * dx(1)

    problem = dolfinx.fem.petsc.LinearProblem(
        *ufl.system(heat_equation(ufl.TrialFunction(V), ufl.TestFunction(V))),
        u=T,
        bcs=[dolfinx.fem.dirichletbc(given, arcs), dolfinx.fem.dirichletbc(0.0, front_dofs, V)],
        petsc_options_prefix="stefan_",
        petsc_options={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    )
    # The heat that arrives at the front is the residual of the equation at its dofs.
    arriving = dolfinx.fem.form(-heat_equation(T, on_front))

    # The front stays circular, so one number moves it: the rate at which its r² grows.
    radius, growth = first_radius, (2 * RATE) ** 2
    for t, dt in zip(times[1:], np.diff(times), strict=True):
        older.x.array[:], old.x.array[:] = old.x.array, T.x.array
        stretch = np.sqrt(1 + growth * dt / radius**2)
        mover.step(dt, displacement={FRONT: lambda x, s=stretch: (s - 1) * x[:2]})
        radius *= stretch
        given.interpolate(lambda x, t=t: exact(x, t))
        problem.solve()
        heat = mesh.comm.allreduce(dolfinx.fem.assemble_scalar(arriving))
        growth = heat / (LATENT * np.pi / 4)

    if adapts:
        tracemesh.plotting.plot_mesh(mesh, T, file="stefan.png")
    known = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 4)))
    known.interpolate(lambda x: exact(x, times[-1]))
    square = dolfinx.fem.assemble_scalar(dolfinx.fem.form((T - known) ** 2 * ufl.dx))
    return np.sqrt(mesh.comm.allreduce(square)), abs(radius - last_radius)


plain, adapted = melt(adapts=False), melt(adapts=True)
if MPI.COMM_WORLD.rank == 0:
    print(f"L2 error of T: {plain[0]:.2e} with no metric, {adapted[0]:.2e} with one")
    print(f"Error of the radius: {plain[1]:.2e} with no metric, {adapted[1]:.2e} with one")
assert adapted[0] < plain[0] / 1.5
