# # Phase-field fracture, with a history that is carried
#
# A notched plate is torn out of its plane. The damage $d$ is that of the AT2 model. It is driven by
# the history $H$: the greatest elastic energy density so far at each point. A mesh that does
# not resolve the width of the crack makes the plate too strong.

import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem

import tracemesh
import tracemesh.plotting

n = int(sys.argv[1]) if sys.argv[1:] else 16
comm, width = MPI.COMM_WORLD, 0.5 / n
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def tear(n: int, moving: bool) -> float:
    """The peak load."""
    mesh = dolfinx.mesh.create_unit_square(comm, n, n, diagonal=dolfinx.mesh.DiagonalType.crossed)
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    Q = dolfinx.fem.functionspace(mesh, ("DG", 0))
    u, d, H = (
        dolfinx.fem.Function(V),
        dolfinx.fem.Function(V, name="damage"),
        dolfinx.fem.Function(Q),
    )
    w, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    dx = ufl.dx(degree=1)

    # The notch is a formula, so it is the same on any mesh.
    beyond_tip = ufl.max_value(x - 0.4, 0)
    notch = 100 / width * ufl.exp(-(beyond_tip**2 + (y - 0.5) ** 2) * (2 / width) ** 2)
    pull = dolfinx.fem.Constant(mesh, 0.0)
    grips = [
        dolfinx.fem.dirichletbc(
            value, dolfinx.fem.locate_dofs_geometrical(V, lambda x, y=y: np.isclose(x[1], y)), V
        )
        for y, value in ((0, dolfinx.fem.Constant(mesh, 0.0)), (1, pull))
    ]
    stiffness = (1 - d) ** 2 + 1e-6
    elasticity = LinearProblem(
        stiffness * ufl.dot(ufl.grad(w), ufl.grad(v)) * dx,
        dolfinx.fem.Constant(mesh, 0.0) * v * dx,
        u=u,
        bcs=grips,
        petsc_options_prefix="elasticity_",
        petsc_options=DIRECT,
    )
    # The lumped terms keep the damage between 0 and 1.
    lumped = ufl.dx(scheme="vertex", degree=1)
    damage = LinearProblem(
        width * ufl.dot(ufl.grad(w), ufl.grad(v)) * dx
        + (1 / width + 2 * (H + notch)) * w * v * lumped,
        2 * (H + notch) * v * lumped,
        petsc_options_prefix="damage_",
        petsc_options=DIRECT,
    )
    energy = dolfinx.fem.Expression(ufl.grad(u) ** 2 / 2, Q.element.interpolation_points)
    now, work = dolfinx.fem.Function(Q), dolfinx.fem.form(stiffness * ufl.grad(u) ** 2 * dx)

    # Before any load, the mesh adapts to the notch.
    d.x.array[:] = damage.solve().x.array
    if moving:
        mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(d))
        for _ in range(2):
            mover.move()
            d.x.array[:] = damage.solve().x.array

    loads, crack = [], dolfinx.fem.form(d * dx)
    for step, pull.value in enumerate(np.arange(0.6, 3, 0.05)):
        size = comm.allreduce(dolfinx.fem.assemble_scalar(crack))
        if moving and step % 4 == 3:
            # Interpolation would lower the damage, but `conserve` restores its integral.
            mover.move(carry=[d, H], conserve="bounded")
        least = d.x.array.copy()
        for _ in range(4):
            elasticity.solve()
            now.interpolate(energy)
            H.x.array[:] = np.maximum(H.x.array, now.x.array)
            d.x.array[:] = np.maximum(damage.solve().x.array, least)
        assert comm.allreduce(dolfinx.fem.assemble_scalar(crack)) >= size * (1 - 1e-12)
        loads.append(comm.allreduce(dolfinx.fem.assemble_scalar(work)) / pull.value)
        if loads[-1] < 0.8 * max(loads):
            break

    if moving:
        tracemesh.plotting.plot_mesh(mesh, d, file="fracture.png")
    return max(loads)


fixed, moved, fine = tear(n, moving=False), tear(n, moving=True), tear(4 * n, moving=False)
if comm.rank == 0:
    print(f"peak load: {fixed:.3f} fixed, {moved:.3f} moving, {fine:.3f} on 16 times the cells")
assert abs(moved - fine) < abs(fixed - fine)
