"""Refuses a mesh of a kind that cannot be moved, and coordinates that make no valid mesh."""

import dolfinx
import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.grid import Grid
from tracemesh.parallel import refuse

#: A cell whose volume is this share of that of a cube on its longest edge is flat, to round-off.
DEGENERATE = 1e-14


def check_supported(mesh: dolfinx.mesh.Mesh) -> None:
    """Refuse, by name, a mesh that is not made of straight triangles or tetrahedra."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"Expected a dolfinx.mesh.Mesh, not a {type(mesh).__name__}.")
    dim = mesh.topology.dim
    names = [kind.name for kind in mesh.topology.entity_types[dim]]
    if names not in (["triangle"], ["tetrahedron"]):
        raise InputError(
            f"The mesh has {' and '.join(names)} cells, which are not supported: "
            "mesh the domain with triangles or tetrahedra alone."
        )
    if (degree := mesh.geometry.cmaps[0].degree) != 1:
        raise InputError(
            f"The mesh has curved cells (geometry of degree {degree}), which are not supported: "
            "make a first-order mesh (in Gmsh, Mesh.ElementOrder = 1)."
        )
    if mesh.geometry.dim != dim:
        raise InputError(
            "The mesh is a surface mesh (triangles with three coordinates), which is not "
            "supported: if it is plane, create it with two coordinates (gdim=2)."
        )
    if mesh.geometry.x.dtype != np.float64 or dolfinx.default_scalar_type != np.float64:
        raise InputError("Only real double precision is supported: use a float64 mesh and PETSc.")
    if mesh.topology.index_map(dim).size_global == 0:
        raise InputError("The mesh has no cells.")


def _degenerate(grid: Grid, x: Reals, volumes: Reals) -> Mask:
    longest_square = np.zeros(len(grid.cells))
    for corner in range(1, grid.dim + 1):
        edges = x.take(grid.cells[:, corner], 0) - x.take(grid.cells[:, 0], 0)
        longest_square = np.maximum(longest_square, np.einsum("ca,ca->c", edges, edges))
    return abs(volumes) <= DEGENERATE * longest_square ** (grid.dim / 2)


def _folded(grid: Grid) -> Mask:
    """Cells may have either orientation, so a fold shows as two cells on one side of a facet.

    Both cells order the facet's nodes by their global numbers. The side that a cell is on then
    follows from its orientation and from the parity of that ordering.
    """
    ids = grid.node_ids[grid.cells]
    higher = np.zeros(ids.shape, np.int8)  # how many of the cell's nodes have a higher number
    sorted_orientation = grid.orientation.astype(np.int8)
    for i in range(grid.dim + 1):
        for j in range(i):
            swapped = ids[:, j] > ids[:, i]
            sorted_orientation = np.where(swapped, -sorted_orientation, sorted_orientation)
            higher[:, i] += swapped
            higher[:, j] += ~swapped
    sides = sorted_orientation[:, None] * (1 - 2 * (higher % 2))
    return ((grid.neighbours >= 0) & (grid.across(sides) != -sides)).any(axis=1)


def check_coordinates(grid: Grid, x: Reals) -> None:
    """Refuse coordinates that are not finite, or that flatten or fold a cell. Collective."""
    refuse(
        grid.comm,
        ~np.isfinite(x[: grid.owned]).all(axis=1),
        lambda: x,
        "The mesh has {count} vertices that are not finite, one is {where}: mend the mesh.",
    )
    volumes = grid.volumes(x)
    refuse(
        grid.comm,
        _degenerate(grid, x, volumes),
        lambda: grid.cell_mean(x),
        "The mesh is degenerate: {count} cells have no volume, one is at {where}. "
        "Merge duplicate vertices or mesh the domain again.",
    )
    refuse(
        grid.comm,
        _folded(grid) | (volumes < 0),
        lambda: grid.cell_mean(x),
        "The mesh is tangled: {count} cells are inverted or overlap a neighbour, one is at "
        "{where}. Start from a valid mesh.",
    )
