# # Adapting to a goal: the drag on a cylinder
#
# Steady flow past a cylinder at Re = 20 (DFG 2D-1), on second-order triangles from Gmsh. The drag
# needs fine cells where the flow's error influences it, which need not be where that error is
# large. The adjoint solution says where that is. The argument is the number of cells along the
# cylinder's radius.

import sys

from mpi4py import MPI

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import gmsh
import numpy as np
import ufl

import tracemesh
import tracemesh.plotting

comm, DRAG = MPI.COMM_WORLD, 5.57953523384
FLUID, CYLINDER, INLET_AND_WALLS = 1, 2, 3
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
width = 0.05 / (float(sys.argv[1]) if sys.argv[1:] else 3)

gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
shapes, meshing = gmsh.model.occ, gmsh.model.mesh
channel, disk = shapes.addRectangle(0, 0, 0, 2.2, 0.41), shapes.addDisk(0.2, 0.2, 0, 0.05, 0.05)
shapes.cut([(2, channel)], [(2, disk)])
shapes.synchronize()
places = {tag: shapes.getCenterOfMass(1, tag) for _, tag in gmsh.model.getEntities(1)}
circle = [tag for tag, place in places.items() if np.allclose(place, [0.2, 0.2, 0])]
held = [tag for tag, place in places.items() if place[0] < 2 and tag not in circle]
for dim, members, tag in [(2, [channel], FLUID), (1, circle, CYLINDER), (1, held, INLET_AND_WALLS)]:
    gmsh.model.addPhysicalGroup(dim, members, tag)
growth = "1 + 6.6 * Min(Max(Sqrt((x - 0.2)^2 + (y - 0.2)^2) - 0.1, 0), 0.77)"
meshing.field.setString(meshing.field.add("MathEval", 1), "F", f"{width} * ({growth})")
meshing.field.setAsBackgroundMesh(1)
meshing.generate(2)
meshing.setOrder(2)
data = dolfinx.io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=2)
gmsh.finalize()
mesh = data.mesh


def residual(state, test):
    (u, p), (v, q) = ((ufl.as_vector([w[0], w[1]]), w[2]) for w in (state, test))
    viscous = 1e-3 * ufl.inner(ufl.grad(u), ufl.grad(v))
    return (viscous + ufl.dot(ufl.grad(u) * u, v) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx(
        degree=7
    )


def condition(tag, formula):
    """The velocity on a boundary. It follows the mesh."""
    part = W.sub(0)
    values = dolfinx.fem.Function(part.collapse()[0])
    mover.follow({values: formula})
    dofs = dolfinx.fem.locate_dofs_topological(
        (part, values.function_space), 1, data.facet_tags.find(tag)
    )
    return dolfinx.fem.dirichletbc(values, dofs, part)


def inflow(x):
    return np.array([1.2 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[0]])


# The mover takes the mesh with its tags, as Gmsh gave them. `ErrorMetric` sums the squares of its
# indicators, so it gets the square roots of the cells' contributions to the drag's error.

indicators = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
mover = tracemesh.MeshMover(data, tracemesh.ErrorMetric(indicators))

parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
W = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(parts))
flow, adjoint, test = dolfinx.fem.Function(W), dolfinx.fem.Function(W), ufl.TestFunction(W)
primal = dolfinx.fem.petsc.NonlinearProblem(
    residual(flow, test),
    flow,
    bcs=[condition(INLET_AND_WALLS, inflow), condition(CYLINDER, lambda x: 0 * x[:2])],
    petsc_options_prefix="flow_",
    petsc_options=DIRECT | {"snes_rtol": 1e-11},
)

# The drag is the residual for a test function that is (-500, 0) on the cylinder. So the adjoint
# solution has that value there. The drag's error on a cell is bounded by the product of the two
# solutions' errors in the H1 seminorm, which two more movers can model without ever moving.

dual = dolfinx.fem.petsc.LinearProblem(
    ufl.adjoint(ufl.derivative(residual(flow, test), flow)),
    dolfinx.fem.Constant(mesh, 0.0) * test[0] * ufl.dx,
    u=adjoint,
    bcs=[
        condition(INLET_AND_WALLS, lambda x: 0 * x[:2]),
        condition(CYLINDER, lambda x: [[-500], [0]] + 0 * x[:2]),
    ],
    petsc_options_prefix="adjoint_",
    petsc_options=DIRECT,
)
drag = dolfinx.fem.form(residual(flow, adjoint))
models = [
    tracemesh.MeshMover(data, tracemesh.HessianMetric(ufl.split(each)[0], norm="H1"))
    for each in (flow, adjoint)
]

errors = []
for turn in range(4):
    if turn:
        own, felt = (model.error_indicators().x.array for model in models)
        indicators.x.array[:] = np.sqrt(own * felt)
        mover.move(carry=[flow])
    primal.solve()
    dual.solve()
    errors.append(comm.allreduce(dolfinx.fem.assemble_scalar(drag)) - DRAG)
    if comm.rank == 0:
        print(f"error of the drag after {turn} moves: {errors[-1]:.2e}")
assert abs(errors[-1]) < abs(errors[0]) / 4

tracemesh.plotting.plot_before_after(mover, ufl.split(flow)[0][0], file="goal.png")
