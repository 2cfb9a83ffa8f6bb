"""The error that a finite element solution would have, given its interpolation error.

A solution's error is not local. It pollutes the whole domain, and on a regular mesh much of it
cancels. So moving a mesh can reduce the interpolation error and yet increase that of the solution.
The user's equation is unknown, so Poisson's equation is used as a proxy.
"""

from collections.abc import Iterable

import dolfinx
import ufl
from dolfinx.fem.petsc import LinearProblem

from tracemesh import jit
from tracemesh.arrays import Reals
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.ghosts import write_dofs
from tracemesh.jit import compiling
from tracemesh.parallel import global_sum

#: Two digits of the error are enough. The threshold lets multigrid see thin cells.
SOLVER = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-4,
    "ksp_max_it": 200,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
}


def squared_error(frame: Frame, degree: int, components: Iterable[Reals], norm: str) -> float:
    """The squared error of the Ritz projection, with Dirichlet conditions. Collective.

    Args:
        frame: The mesh.
        degree: That of the solution.
        components: For each, the interpolation error's dofs of degree + 1 on each cell.
        norm: ``"L2"`` or ``"H1"``.
    """
    grid, mesh = frame.grid, frame.mesh.dolfinx
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
    missed = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", degree + 1)))
    mesh.topology.create_connectivity(grid.dim - 1, grid.dim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    boundary_dofs = dolfinx.fem.locate_dofs_topological(space, grid.dim - 1, facets)
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    with compiling(grid.comm) as jit_options:
        problem = LinearProblem(
            ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx,
            ufl.inner(ufl.grad(missed), ufl.grad(test)) * ufl.dx,
            bcs=[dolfinx.fem.dirichletbc(dolfinx.default_scalar_type(0), boundary_dofs, space)],
            petsc_options_prefix="tracemeshgalerkin_",
            petsc_options=SOLVER,
            jit_options=jit_options,
        )
    error = missed - problem.u if norm == "L2" else ufl.grad(missed - problem.u)
    square = jit.form(grid.comm, ufl.inner(error, error) * ufl.dx)
    dofs, result = missed.function_space.dofmap.list[frame.mesh.own_cells], 0.0
    for values in components:
        write_dofs(missed.x, dofs, values)
        with frame.mesh.placed(frame.nodes @ frame.resolution.isotropy):
            problem.solve()
            result += dolfinx.fem.assemble_scalar(square).real
    return global_sum(grid.comm, result)
