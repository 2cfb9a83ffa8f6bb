"""Maps fields between the user's function spaces and the grid's arrays, collectively."""

import copy
from collections.abc import Iterable
from typing import Any, Self

import basix
import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse

from tracemesh.arrays import Array, Indices, Reals
from tracemesh.geometry.ghosts import write_dofs
from tracemesh.geometry.grid import apply
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.parallel import global_any


def as_reals(values: Array) -> Reals:
    """Complex values become twice as many along the last axis: each real and imaginary part."""
    return np.ascontiguousarray(values, complex).view(float) if np.iscomplexobj(values) else values


def evaluate(mesh: UserMesh, expression: dolfinx.fem.Expression, nodes: Reals) -> Array:
    """An expression on each owned cell, with the mesh at ``nodes``."""
    with mesh.placed(nodes):
        return expression.eval(mesh.dolfinx, mesh.own_cells)


def corner_mean(mesh: UserMesh, values: Reals, volumes: Reals) -> Reals:
    """The mean at each vertex, by volume, of a row of values at each corner of each cell."""
    grid, corners = mesh.grid, mesh.corners
    matrix = scipy.sparse.csc_array(
        (np.repeat(volumes, corners.shape[1]), corners.ravel(), np.arange(corners.size + 1)),
        shape=(grid.size, corners.size),
    )
    sums, weights = (grid.add_ghosts(apply(matrix, a)) for a in (values, np.ones(corners.size)))
    return np.ascontiguousarray((sums.T / weights).T)


def cell_function(mesh: UserMesh, values: Reals, name: str) -> dolfinx.fem.Function:
    """A new DG0 Function, from a value for each owned cell."""
    space = dolfinx.fem.functionspace(mesh.dolfinx, ("DG", 0))
    function = dolfinx.fem.Function(space, name=name)
    function.x.array[space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


class SavedValues:
    """A copy of the values of some functions. A ``with`` block restores them if it fails."""

    def __init__(self, functions: Iterable[dolfinx.fem.Function]) -> None:
        self.values = {function: function.x.array.copy() for function in functions}

    def restore(self) -> None:
        """Give the functions the saved values. This does not communicate."""
        for function, values in self.values.items():
            function.x.array[:] = values

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        if error_type is not None:
            self.restore()


class VertexReader:
    """Reads a Function whose dofs include its values at the vertices, with nothing compiled."""

    def __init__(self, mesh: UserMesh, function: dolfinx.fem.Function) -> None:
        grid = mesh.grid
        self._grid, self._function = grid, function
        self._dofs = np.zeros(grid.size, np.int32)
        cell_dofs = function.function_space.dofmap.list
        self._dofs[mesh.corners] = cell_dofs[: len(mesh.corners), : mesh.corners.shape[1]]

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
        rows = as_reals(self._function.x.array.reshape(-1, width))
        none = np.zeros((grid.size, rows.shape[1]))
        return grid.share(rows.take(self._dofs, 0) if len(rows) else none)


class NodeField:
    """A vector Function with a dof for each geometry node."""

    def __init__(self, mesh: UserMesh, name: str) -> None:
        self._mesh = mesh
        cell = mesh.cell
        # Up to degree 2 all variants are one, and the default shares the user's compiled forms.
        variant = {"lagrange_variant": cell.element.lagrange_variant} if cell.degree > 2 else {}
        element = basix.ufl.element(
            "Lagrange", cell.type, cell.degree, shape=(mesh.nodes.ufl_dim,), **variant
        )
        space = dolfinx.fem.functionspace(mesh.dolfinx, element)
        self.function = dolfinx.fem.Function(space, name=name)
        nodes = np.full(space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts, -1)
        nodes[space.dofmap.list] = mesh.nodes.of_cells
        # In a submesh, a dof's owner may have none of its cells, and so not know its node.
        self._nodes: Indices | None = None if global_any(mesh.comm, nodes < 0) else nodes

    def another(self, name: str) -> "NodeField":
        """Return a new field in the same function space."""
        field = copy.copy(self)
        field.function = dolfinx.fem.Function(self.function.function_space, name=name)
        return field

    def write(self, vectors: Reals) -> None:
        """Set the function, from a vector at each node."""
        mesh, function = self._mesh, self.function
        width = mesh.nodes.ufl_dim
        if width > mesh.dim:
            vectors = np.pad(vectors, [(0, 0), (0, width - mesh.dim)])
        if self._nodes is not None:
            function.x.array[:] = vectors.take(self._nodes, 0).ravel()
            return
        dofs = function.function_space.dofmap.list[mesh.own_cells]
        entries = width * dofs[:, :, None] + np.arange(width)
        write_dofs(function.x, entries, vectors[mesh.cell_nodes])
