"""What the input mesh already resolves: the sizes and the shapes of its cells."""

import functools
import operator
from dataclasses import dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from tracemesh.arrays import Mask, Reals
from tracemesh.geometry.grid import Grid
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.native.kernels import pointwise
from tracemesh.parallel import global_any, global_max, global_sum

#: A mean cell that is stretched more than this belongs to a problem that is as stretched.
MILD_STRETCH = 4.0
#: Sweeps of averaging, which take the grain of an unstructured mesh out of its cell shapes.
SWEEPS = 2
#: Cells that differ by less than this are equal, to round-off.
EQUAL = 1e-8


def symmetric_power(tensors: Reals, exponent: float) -> Reals:
    """A power of each symmetric, positive semi-definite tensor in an array."""
    values, axes = np.linalg.eigh(tensors)
    return (axes * np.maximum(values, 0)[..., None, :] ** exponent) @ np.swapaxes(axes, -1, -2)


def _spread(corners: Expr) -> Expr:
    """The sum of ``a aᵀ`` over the arms ``a`` from a cell's centre to its corners."""
    points = [corners[i, :] for i in range(corners.ufl_shape[0])]
    centre = sum(points[1:], points[0]) / len(points)
    return functools.reduce(operator.add, (ufl.outer(p - centre, p - centre) for p in points))


def _shape_tensors(mesh: UserMesh, x: Reals) -> Reals:
    """For each simplex, the shape of the user's cell: a multiple of ``Σ e eᵀ`` over its edges."""
    return mesh.by_simplex(pointwise(mesh.comm, _spread, x.take(mesh.corners, 0)))


def _rounding(tensor: Reals) -> Reals:
    """The symmetric map of unit determinant under which a shape tensor is round."""
    result = symmetric_power(tensor / np.linalg.eigvalsh(tensor)[-1], -0.5)
    result /= np.linalg.det(result) ** (1 / len(tensor))
    return np.eye(len(tensor)) if abs(result - np.eye(len(tensor))).max() < EQUAL else result


def _isotropy(grid: Grid, x: Reals, shapes: Reals, mean_cell: Reals) -> Reals:
    """A guess at the map under which the user's equation is isotropic.

    It is the identity if the mean cell is only mildly stretched, and otherwise the map that makes
    the domain round. If every cell is strongly stretched even then, it makes the mean cell round.
    A mesh that is adapted to a straight front has a stretched mean cell, but some round cells too.
    """

    def is_mild(tensors: Reals) -> Mask:
        squares = np.linalg.eigvalsh(tensors)
        return squares[..., -1] <= MILD_STRETCH**2 * squares[..., 0]

    if is_mild(mean_cell):
        return np.eye(grid.dim)
    volumes, centres = grid.volumes(x), grid.cell_mean(x)
    centres -= global_sum(grid.comm, volumes @ centres) / global_sum(grid.comm, volumes.sum())
    own_inertia = (
        mean_cell * global_sum(grid.comm, volumes.sum()) / ((grid.dim + 1) * (grid.dim + 2))
    )
    inertia = global_sum(grid.comm, centres.T * volumes @ centres) + own_inertia
    of_domain = _rounding(inertia)
    if is_mild(of_domain @ mean_cell @ of_domain):
        return of_domain
    has_round_cells = global_any(grid.comm, is_mild(of_domain @ shapes @ of_domain))
    return of_domain if has_round_cells else _rounding(mean_cell)


@dataclass(frozen=True)
class Resolution:
    """The reference cells, as the field metrics see them. Nodal values move with their vertex.

    Metrics and the energy are stated in *unstretched* coordinates, ``x @ unstretching``, in which
    the mean cell is round. Every linear image of a mesh is the same mesh in them, but for a turn.

    Attributes:
        unstretching: A symmetric d×d matrix of unit determinant.
        isotropy: Another, under which the user's equation is taken to be isotropic.
        sizes: The volume of the cells at each node, over the mean. None if all cells are alike.
        shapes: Their unstretched shape tensor ``Σ e eᵀ``, in units of the mean edge. Or None.
        is_for_new_mesh: Whether the metric goes to a remesher, which can give it any cell it asks.
    """

    unstretching: Reals
    isotropy: Reals
    sizes: Reals | None = None
    shapes: Reals | None = None
    is_for_new_mesh: bool = False

    @classmethod
    def ignored(cls, dim: int) -> "Resolution":
        """For metrics that act on top of the input mesh, whatever it is."""
        return cls(np.eye(dim), np.eye(dim))

    @classmethod
    def measure(cls, mesh: UserMesh, x: Reals) -> "Resolution":
        """That of the mesh with these vertices. Collective."""
        grid, comm, d = mesh.grid, mesh.comm, mesh.dim

        def at_nodes(cellwise: Reals) -> Reals:
            return np.ascontiguousarray((grid.patch_sum(cellwise).T / grid.valence).T)

        shapes = _shape_tensors(mesh, x)
        mean_cell = global_sum(comm, shapes.sum(axis=0)) / grid.cell_count
        unstretching, isotropy = _rounding(mean_cell), _isotropy(grid, x, shapes, mean_cell)
        turned = at_nodes(shapes).reshape(-1, d * d) @ np.kron(unstretching, unstretching)
        shapes = turned.reshape(-1, d, d)
        mean_square = global_sum(comm, np.einsum("naa->", shapes[: grid.owned]))
        shapes *= d * grid.node_map.size_global / mean_square
        volumes = grid.volumes(x)
        log_sizes = at_nodes(np.log(volumes * grid.cell_count / global_sum(comm, volumes.sum())))
        if max(global_max(comm, abs(shapes - np.eye(d))), global_max(comm, abs(log_sizes))) < EQUAL:
            return cls(unstretching, isotropy)
        sizes = np.exp(grid.smooth(log_sizes, SWEEPS))
        return cls(unstretching, isotropy, sizes, grid.smooth(shapes, SWEEPS))
