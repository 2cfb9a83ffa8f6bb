"""Maps fields between the user's function spaces and the grid's arrays. All is collective."""

from typing import Any

import basix
import dolfinx
import numpy as np
import scipy.sparse

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.ghosts import write_dofs
from tracemesh.geometry.grid import apply
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.parallel import global_any


def corner_points(mesh: UserMesh) -> Reals:
    """The vertices of the reference cell."""
    return basix.geometry(mesh.dolfinx.basix_cell())


def evaluate(mesh: UserMesh, expression: dolfinx.fem.Expression, x: Reals) -> Reals:
    """An expression on each owned cell, with the mesh at ``x``."""
    with mesh.placed(x):
        return expression.eval(mesh.dolfinx, mesh.own_cells)


def corner_mean(mesh: UserMesh, values: Reals, volumes: Reals) -> Reals:
    """The mean at each node, by volume, of a row of values at each corner of each cell."""
    grid = mesh.grid
    corners = grid.cells.size
    matrix = scipy.sparse.csc_array(
        (np.repeat(volumes, grid.dim + 1), grid.cells.ravel(), np.arange(corners + 1)),
        shape=(grid.size, corners),
    )
    sums = grid.add_ghosts(apply(matrix, values))
    return np.ascontiguousarray((sums.T / grid.patch_sum(volumes)).T)


def cell_function(mesh: UserMesh, values: Reals, name: str) -> dolfinx.fem.Function:
    """A new DG0 Function, from a value for each owned cell."""
    space = dolfinx.fem.functionspace(mesh.dolfinx, ("DG", 0))
    function = dolfinx.fem.Function(space, name=name)
    function.x.array[space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


class VertexReader:
    """Reads a Function whose dofs include its values at the vertices, with nothing compiled."""

    def __init__(self, mesh: UserMesh, function: dolfinx.fem.Function) -> None:
        grid = mesh.grid
        self._grid, self._function = grid, function
        self._dofs = np.zeros(grid.size, np.int32)
        cell_dofs = function.function_space.dofmap.list
        self._dofs[grid.cells] = cell_dofs[: len(grid.cells), : grid.dim + 1]

    @staticmethod
    def can_read(source: Any) -> bool:
        """Whether this is a continuous Lagrange function, of any shape."""
        if not isinstance(source, dolfinx.fem.Function):
            return False
        space = source.function_space
        vertices = range(len(basix.geometry(space.mesh.basix_cell())))
        at_vertices = all(space.dofmap.dof_layout.entity_dofs(0, i) == [i] for i in vertices)
        plain = not space.ufl_element().is_mixed and space.dofmap.bs == space.value_size
        return at_vertices and plain and space.element.interpolation_ident

    def values(self) -> Reals:
        """The function as it is now, of shape ``(nodes, components)``."""
        grid, width = self._grid, self._function.function_space.dofmap.bs
        rows = self._function.x.array.reshape(-1, width)
        return grid.share(rows.take(self._dofs, 0) if len(rows) else np.zeros((grid.size, width)))


class NodeField:
    """A vector Function with a dof for each geometry node."""

    def __init__(self, mesh: UserMesh, name: str) -> None:
        self._mesh = mesh
        space = dolfinx.fem.functionspace(mesh.dolfinx, ("Lagrange", 1, (mesh.dim,)))
        self.function = dolfinx.fem.Function(space, name=name)
        nodes = np.full(space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts, -1)
        nodes[space.dofmap.list] = mesh.nodes.of_cells
        # In a submesh, a dof's owner may have none of its cells, and so not know its node.
        self._nodes: Indices | None = None if global_any(mesh.comm, nodes < 0) else nodes

    def write(self, vectors: Reals) -> None:
        """Set the function, from a vector at each node."""
        mesh, function = self._mesh, self.function
        if self._nodes is not None:
            function.x.array[:] = vectors.take(self._nodes, 0).ravel()
            return
        dofs = function.function_space.dofmap.list[mesh.own_cells]
        entries = mesh.dim * dofs[:, :, None] + np.arange(mesh.dim)
        write_dofs(function.x, entries, vectors[mesh.nodes.of_cells[mesh.own_cells]])
