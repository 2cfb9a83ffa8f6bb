# # A body that moves through a fluid
#
# A cylinder of radius 1/4 moves from the middle of a circular vessel of radius 1 toward its wall,
# through an ideal fluid. The fluid's kinetic energy gives the added mass, which rises as the gap
# closes, and is known as a series. The argument is the number of cells around the cylinder.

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
n = int(sys.argv[1]) if sys.argv[1:] else 48
radius, BODY, dt, steps = 0.25, 2, 0.05, 13

gmsh.initialize(interruptible=False)
for name, value in {"General.Terminal": 0, "Mesh.MeshSizeFromCurvature": n}.items():
    gmsh.option.setNumber(name, value)
shapes = gmsh.model.occ
circles = [shapes.addCircle(0, 0, 0, each) for each in (1, radius)]
fluid = shapes.addPlaneSurface([shapes.addCurveLoop([each]) for each in circles])
shapes.synchronize()
gmsh.model.addPhysicalGroup(2, [fluid], 1)
gmsh.model.addPhysicalGroup(1, circles[1:], BODY)
gmsh.model.mesh.generate(2)
gmsh.model.mesh.setOrder(2)
data = dolfinx.io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=2)
gmsh.finalize()
mesh, mover = data.mesh, tracemesh.MeshMover(data)

# The body is impermeable, and its velocity is that of the mesh. The potential is known only up
# to a constant, which a tiny term in the matrix removes.

V = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
potential, u, v = dolfinx.fem.Function(V, name="φ"), ufl.TrialFunction(V), ufl.TestFunction(V)
problem = dolfinx.fem.petsc.LinearProblem(
    (ufl.dot(ufl.grad(u), ufl.grad(v)) + 1e-8 * u * v) * ufl.dx,
    ufl.dot(mover.velocity, ufl.FacetNormal(mesh)) * v * ufl.ds,
    u=potential,
    petsc_options_prefix="fluid_",
    petsc_options={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
)
added_mass = dolfinx.fem.form(ufl.grad(potential) ** 2 / (np.pi * radius**2) * ufl.dx)


def exact(offset: float) -> float:
    """The added mass over the displaced one, as a sum over the images in bipolar coordinates."""
    inner = np.arccosh((1 - radius**2 - offset**2) / (2 * offset * radius))
    gap = np.arccosh((1 + radius**2 - offset**2) / (2 * radius))
    k = np.arange(1, 200)
    return 4 * np.sinh(inner) ** 2 * np.sum(k * np.exp(-2 * k * inner) / np.tanh(k * gap))


errors = []
for step in range(1, steps + 1):
    mover.step(dt, displacement={BODY: (dt, 0)})  # at unit speed
    problem.solve()
    found = comm.allreduce(dolfinx.fem.assemble_scalar(added_mass))
    errors.append(abs(found / exact(step * dt) - 1))
    if comm.rank == 0:
        print(f"at {step * dt:.2f}: added mass {found:.5f}, in theory {exact(step * dt):.5f}")
assert max(errors) < 1e-3

tracemesh.plotting.plot_before_after(mover, potential, file="moving_body.png")
