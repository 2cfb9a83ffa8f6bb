"""The ways to move a mesh after its boundary. Each is called with the boundary's next places."""

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem

import tracemesh
from tracemesh.geometry.mesh import versions

Array = np.ndarray


def _dof_nodes(space: dolfinx.fem.FunctionSpace) -> Array:
    nodes = np.zeros(space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts, int)
    nodes[space.dofmap.list] = versions.cell_nodes(space.mesh)
    return nodes


class Tracemesh:
    """With every side fixed, as it is in the others."""

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self._mesh, self._mover = mesh, tracemesh.MeshMover(mesh, boundary="fixed")
        self._steps = dolfinx.fem.Function(self._mover.velocity.function_space)
        self._nodes = _dof_nodes(self._steps.function_space)

    def __call__(self, places: Array) -> None:
        """Move the mesh. Only the places of the boundary's nodes count."""
        steps = places - self._mesh.geometry.x[:, : places.shape[1]]
        self._steps.x.array[:] = steps[self._nodes].ravel()
        self._mover.step(1.0, displacement=self._steps)


class Extension:
    """A linear equation for the displacement, solved directly.

    Args:
        kind: ``"harmonic"``; ``"elastic"``, with a stiffness of one over each cell's volume
            (Stein, Tezduyar and Benney, 2003); or ``"biharmonic"``, in mixed form.
        is_incremental: Solve for each step on the mesh as it is, and not for the whole
            displacement on the input mesh.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, kind: str, is_incremental: bool) -> None:
        d = mesh.geometry.dim
        self._x, self._is_incremental = mesh.geometry.x[:, :d], is_incremental
        self._first, vectors = (
            self._x.copy(),
            basix.ufl.element("P", mesh.basix_cell(), 1, shape=(d,)),
        )
        mesh.topology.create_connectivity(d - 1, d)
        sides = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        space = plain = dolfinx.fem.functionspace(mesh, vectors)
        self._given, self._nodes = dolfinx.fem.Function(plain), _dof_nodes(plain)
        if kind == "biharmonic":
            space = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element([vectors] * 2))
            (u, w), (z, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
            form = (
                ufl.inner(ufl.grad(u), ufl.grad(v))
                + ufl.inner(ufl.grad(w), ufl.grad(z))
                - ufl.inner(w, v)
            )
            dofs = dolfinx.fem.locate_dofs_topological((space.sub(0), plain), d - 1, sides)
            condition = dolfinx.fem.dirichletbc(self._given, dofs, space.sub(0))
            self._dofs = np.zeros((len(self._nodes), d), int)
            self._dofs[plain.dofmap.list] = space.sub(0).dofmap.list.reshape(-1, d + 1, d)
        else:
            u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
            form = ufl.inner(ufl.grad(u), ufl.grad(v))
            if kind == "elastic":  # Poisson's ratio is 0.3
                form = (
                    form + ufl.inner(ufl.grad(u).T, ufl.grad(v)) + 1.5 * ufl.div(u) * ufl.div(v)
                ) / ufl.CellVolume(mesh)
            condition = dolfinx.fem.dirichletbc(
                self._given, dolfinx.fem.locate_dofs_topological(space, d - 1, sides)
            )
            self._dofs = np.arange(d * len(self._nodes)).reshape(-1, d)
        self._problem = LinearProblem(
            form * ufl.dx,
            dolfinx.fem.Constant(mesh, 0.0) * v[0] * ufl.dx,
            bcs=[condition],
            petsc_options_prefix="extension_",
            petsc_options={
                "ksp_type": "preonly",
                "pc_type": "lu" if kind == "biharmonic" else "cholesky",
                "pc_factor_mat_solver_type": "mumps",
            },
        )

    def __call__(self, places: Array) -> None:
        """As :class:`Tracemesh`."""
        if not self._is_incremental:
            self._x[:] = self._first
        self._given.x.array[:] = (places - self._x)[self._nodes].ravel()
        self._x[self._nodes] += self._problem.solve().x.array[self._dofs]
