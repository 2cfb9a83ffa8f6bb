# # A rotating body, with remeshing
#
# An ellipse turns three times in a box, which no single mesh can follow. So the mesh moves until
# its cells are too distorted, and MMG then makes a new one. Heat flows out from a source at the
# ellipse's centre, and the temperature is known: it is $-\ln r$ at all times. The argument is the
# number of facets around the ellipse.

import sys

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import gmsh
import numpy as np
import ufl

import tracemesh
import tracemesh.plotting

comm = MPI.COMM_WORLD
n = int(sys.argv[1]) if sys.argv[1:] else 96
BODY, dt, steps = 2, 1.0, 144

gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
shapes = gmsh.model.occ
box, body = shapes.addRectangle(-1, -1, 0, 2, 2), shapes.addDisk(0, 0, 0, 0.4, 0.2)
fluid = shapes.cut([(2, box)], [(2, body)])[0][0][1]
shapes.synchronize()
rim = gmsh.model.getEntitiesInBoundingBox(-0.5, -0.5, -1, 0.5, 0.5, 1, 1)[0][1]
gmsh.model.addPhysicalGroup(2, [fluid], 1, "fluid")
gmsh.model.addPhysicalGroup(1, [rim], BODY, "body")
gmsh.model.mesh.setSizeCallback(lambda dim, tag, *_: (2 if (dim, tag) == (1, rim) else 8) / n)
gmsh.model.mesh.generate(2)
data = dolfinx.io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=2)
gmsh.finalize()


def exact(x):
    return -ufl.ln(x[0] ** 2 + x[1] ** 2) / 2


def turn(x):
    """The displacement of one step, with points as complex numbers."""
    shift = (x[0] + 1j * x[1]) * (np.exp(6j * np.pi / steps) - 1)
    return shift.real, shift.imag


def integral(form):
    return comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


# Everything that belongs to a mesh is made in one function, which runs again for each new mesh.


def set_up(data):
    """The temperature, the mover, and a function that solves a step and returns its error."""
    mesh, mover = data.mesh, tracemesh.MeshMover(data)
    V, x = dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(mesh)
    u, old, on_sides = (dolfinx.fem.Function(V, name="temperature") for _ in range(3))
    mover.follow({on_sides: exact(x)})
    sides = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    F = mover.time_derivative(v, w, old) + ufl.dot(ufl.grad(w), ufl.grad(v))
    problem = dolfinx.fem.petsc.LinearProblem(
        *ufl.system(F * ufl.dx),
        u=u,
        bcs=[dolfinx.fem.dirichletbc(on_sides, dolfinx.fem.locate_dofs_topological(V, 1, sides))],
        petsc_options_prefix="heat_",
        petsc_options={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    )
    square = dolfinx.fem.form((u - exact(x)) ** 2 * ufl.dx)

    def solve():
        old.x.array[:] = u.x.array
        problem.solve()
        return comm.allreduce(dolfinx.fem.assemble_scalar(square)) ** 0.5

    u.x.array[:] = on_sides.x.array
    return u, mover, solve


# The loop. The old mesh stays valid after `remesh`, so `carry` can read from it.

first, errors, changes = data, [], []
u, mover, solve = set_up(data)
for _ in range(steps):
    mover.step(dt, displacement={BODY: turn})
    errors.append(solve())
    if mover.needs_remesh:
        data, last = mover.remesh(), u
        u, mover, solve = set_up(data)
        tracemesh.carry({u: last}, conserve=True)
        changes.append(abs(integral(u * ufl.dx) / integral(last * ufl.dx) - 1))

# The error does not grow from turn to turn, no heat is lost in a remesh, and the ellipse keeps its
# shape.

growth = max(errors) / np.mean(errors[:3])
before, after = (
    integral(1 * ufl.ds(BODY, domain=each.mesh, subdomain_data=each.facet_tags))
    for each in (first, data)
)
if comm.rank == 0:
    print(f"{len(changes)} remeshes, each of which kept the heat to {max(changes):.0e}")
    print(f"the L2 error was {errors[0]:.2e} at first, and at most {growth:.2f} times that")
    print(f"the perimeter has changed by {after / before - 1:.2%}")
assert growth < 2 and max(changes) < 1e-12 and abs(after / before - 1) < 0.01

tracemesh.plotting.plot_mesh(data.mesh, u, file="turning_ellipse.png")
