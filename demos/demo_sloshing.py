# # A sloshing tank
#
# Water stands in a tank of width 1 and depth 1/2, with a small wave on its free surface. The flow
# has a potential φ. The surface moves with the water, and on it $\partial_t φ = -g η$ to first
# order. Linear theory gives $ω^2 = g k \tanh(k h)$. The argument is the number of cells across.

import sys

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

import tracemesh
import tracemesh.plotting

comm = MPI.COMM_WORLD
n = int(sys.argv[1]) if sys.argv[1:] else 32
g, depth, k, amplitude, SURFACE = 9.81, 0.5, np.pi, 0.02, 1
theory = np.sqrt(g * k * np.tanh(k * depth))
dt, steps = 2 * np.pi / theory / 40, 100

mesh = dolfinx.mesh.create_rectangle(comm, [[0, -depth], [1, 0]], [n, n // 2])
top = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1], 0))
tags = dolfinx.mesh.meshtags(mesh, 1, top, SURFACE)

# With no metric, cells keep their shapes. The surface is `fixed`, so that its vertices follow the
# displacement one by one and do not slide. Those on the walls slide as the water rises and falls.

mover = tracemesh.MeshMover(mesh, facet_tags=tags, boundary={SURFACE: "fixed"})
mover.move(displacement={SURFACE: lambda x: (0 * x[0], amplitude * np.cos(k * x[0]))})

V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
potential, on_surface, rise = (dolfinx.fem.Function(V, name=name) for name in ("φ", "φ0", "rise"))
surface = dolfinx.fem.locate_dofs_topological(V, 1, top)
x, v = ufl.SpatialCoordinate(mesh), ufl.TestFunction(V)
laplace = dolfinx.fem.petsc.LinearProblem(
    ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * ufl.dx,
    dolfinx.fem.Constant(mesh, 0.0) * v * ufl.dx,
    u=potential,
    bcs=[dolfinx.fem.dirichletbc(on_surface, surface)],
    petsc_options_prefix="tank_",
    petsc_options={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
)


def assemble(form: dolfinx.fem.Form) -> np.ndarray:
    """A vector's entries on the surface."""
    vector = dolfinx.fem.assemble_vector(form)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    vector.scatter_forward()
    return vector.array[surface]


def integral(form: dolfinx.fem.Form) -> float:
    return comm.allreduce(dolfinx.fem.assemble_scalar(form))


# The flux through the surface is the residual of Laplace's equation there. Each vertex rises by its
# flux over its width, so the volume is conserved exactly.

flux = dolfinx.fem.form(ufl.dot(ufl.grad(potential), ufl.grad(v)) * ufl.dx)
widths = assemble(
    dolfinx.fem.form(v * ufl.FacetNormal(mesh)[1] * ufl.ds(subdomain_data=tags)(SURFACE))
)
volume, wave = (dolfinx.fem.form(f * ufl.dx(mesh)) for f in (1, ufl.cos(k * x[0])))
displacement = {SURFACE: ufl.as_vector([0, rise])}

first_volume, history = integral(volume), [integral(wave)]
for step in range(steps):  # leapfrog: the potential is half a step ahead of the surface
    height = V.tabulate_dof_coordinates()[surface, 1]
    on_surface.x.array[surface] -= g * height * dt / (1 if step else 2)
    laplace.solve()
    rise.x.array[surface] = dt * assemble(flux) / widths
    mover.step(dt, displacement=displacement)
    history.append(integral(wave))

# The wave passes through zero twice a period.

history = np.array(history)
before = np.flatnonzero(history[:-1] * history[1:] < 0)
zeros = dt * (before + history[before] / (history[before] - history[before + 1]))
frequency, change = np.pi / np.diff(zeros).mean(), integral(volume) / first_volume - 1
if comm.rank == 0:
    print(f"frequency {frequency:.6f}, in theory {theory:.6f}; the volume changed by {change:.0e}")
assert abs(frequency / theory - 1) < 0.01 and abs(change) < 1e-12

tracemesh.plotting.plot_mesh(mesh, potential, file="sloshing.png")
