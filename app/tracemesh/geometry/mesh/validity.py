"""Refuses a mesh of a kind that cannot be moved, and coordinates that make no valid mesh."""

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tracemesh.arrays import Mask, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.grid import Grid
from tracemesh.geometry.mesh import versions
from tracemesh.geometry.mesh.reference import lagrange
from tracemesh.parallel import global_any, refuse

#: A cell whose volume is this fraction of that of a cube on its longest edge is flat, to round-off.
DEGENERATE = 1e-14
CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
#: Proving a hexahedron of this degree valid takes 729 coefficients already.
HIGHEST_DEGREE = 3


def check_supported(mesh: dolfinx.mesh.Mesh) -> None:
    """Refuse, by name, a mesh of a kind that cannot be moved."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"Expected a dolfinx.mesh.Mesh, not a {type(mesh).__name__}.")
    dim = mesh.topology.dim
    names = [kind.name for kind in mesh.topology.entity_types[dim]]
    if len(names) > 1 or names[0] not in CELLS:
        found = f"mixed cells ({' and '.join(names)})" if names[1:] else f"{names[0]} cells"
        raise InputError(
            f"The mesh has {found}, which are not supported: mesh the domain with one of "
            "intervals, triangles, quadrilaterals, tetrahedra and hexahedra."
        )
    geometry = versions.coordinate_element(mesh)
    element = mesh.basix_cell(), geometry.degree, geometry.variant
    complete = lagrange(mesh.basix_cell(), geometry.degree).dim == geometry.dim
    if geometry.degree > HIGHEST_DEGREE or not complete:
        raise InputError(
            f"The mesh has {'incomplete ' * (not complete)}geometry of degree {geometry.degree}, "
            f"which is not supported: use Lagrange cells of degree {HIGHEST_DEGREE} at most."
        )
    if geometry.degree > 1 and not lagrange(*element).interpolation_is_identity:
        raise InputError(
            "The mesh's geometry has coefficients that are not points of its cells, which is not "
            "supported: interpolate it into the default Lagrange element."
        )
    if global_any(mesh.comm, mesh.geometry.x[:, dim:]):
        raise InputError(
            f"The mesh is a surface mesh ({names[0]} cells with {mesh.geometry.dim} coordinates), "
            f"which is not supported: if it is flat, set {' and '.join('xyz'[dim:])} to 0."
        )
    if mesh.geometry.x.dtype != np.float64 or dolfinx.default_real_type != np.float64:
        raise InputError("Only double precision is supported: use a float64 mesh and PETSc.")
    if mesh.topology.index_map(dim).size_global == 0:
        raise InputError("The mesh has no cells.")


def _degenerate(grid: Grid, x: Reals, volumes: Reals) -> Mask:
    longest_square = np.zeros(len(grid.cells))
    for corner in range(1, grid.dim + 1):
        edges = x.take(grid.cells[:, corner], 0) - x.take(grid.cells[:, 0], 0)
        longest_square = np.maximum(longest_square, np.einsum("ca,ca->c", edges, edges))
    return abs(volumes) <= DEGENERATE * longest_square ** (grid.dim / 2)


def _folds(grid: Grid, orientation: Reals) -> Mask:
    """A mask of each cell's facets that have both their cells on one side.

    Both cells order the facet's nodes by their global numbers. The side that a cell is on then
    follows from its orientation and from the parity of that ordering.
    """
    ids = grid.node_ids[grid.cells]
    higher = np.zeros(ids.shape, np.int8)  # how many of the cell's nodes have a higher number
    sorted_orientation = orientation.astype(np.int8)
    for i in range(grid.dim + 1):
        for j in range(i):
            swapped = ids[:, j] > ids[:, i]
            sorted_orientation = np.where(swapped, -sorted_orientation, sorted_orientation)
            higher[:, i] += swapped
            higher[:, j] += ~swapped
    sides = sorted_orientation[:, None] * (1 - 2 * (higher % 2))
    return (grid.neighbours >= 0) & (grid.across(sides) != -sides)


def consistent_orientation(grid: Grid, volumes: Reals) -> Reals:
    """The orientation that each simplex would have if the mesh were untangled. Collective.

    Cells may have either orientation, so the signs of their ``volumes`` do not tell which are
    inverted. The topology orients each connected part up to one sign, and its volume gives that.
    """
    count, ids = len(grid.cells), grid.cell_ids
    flips = _folds(grid, np.ones(count))
    # A graph with two nodes for each cell, one for each of its orientations. Each node learns the
    # least number in its component, first on its own rank and then from rank to rank.
    cells, sides = np.nonzero(grid.neighbours >= 0)
    nodes = 2 * cells[:, None] + [0, 1]
    behind = 2 * grid.neighbours[cells, sides, None] + (flips[cells, sides, None] ^ [0, 1])
    is_own = (behind >= 2 * grid.first_cell) & (behind < 2 * (grid.first_cell + count))
    links = np.ones(is_own.sum()), (nodes[is_own], behind[is_own] - 2 * grid.first_cell)
    component = connected_components(coo_array(links, (2 * count, 2 * count)), directed=False)[1]
    least = np.full(2 * count, 2 * grid.cell_count)
    np.minimum.at(least, component, (2 * ids[:, None] + [0, 1]).ravel())
    exchange = grid.to_cell_owners(behind[~is_own] // 2)
    asked, askers = exchange.send(behind[~is_own]) - 2 * grid.first_cell, component[nodes[~is_own]]
    while global_any(grid.comm, (heard := exchange.reply(least[component[asked]])) < least[askers]):
        np.minimum.at(least, askers, heard)

    first_cells, is_flipped = np.divmod(least[component[::2]], 2)
    parts, part = np.unique(first_cells, return_inverse=True)
    signs, exchange = np.where(is_flipped, -1.0, 1.0), grid.to_cell_owners(parts)
    arrived = exchange.send(parts) - grid.first_cell
    totals = np.bincount(arrived, exchange.send(np.bincount(part, signs * volumes).astype(float)))
    return np.where(exchange.reply(totals[arrived].astype(float))[part] < 0, -signs, signs)


def check_finite(comm: MPI.Comm, owned: Reals) -> None:
    """Refuse coordinates of the owned nodes that are NaN or infinite. Collective."""
    refuse(
        comm,
        ~np.isfinite(owned).all(axis=1),
        lambda: owned,
        "The mesh has {count} vertices that are not finite, for example {where}: correct them.",
    )


def check_cells(grid: Grid, x: Reals, *, orientation: Reals, inverted: Mask, count: int) -> None:
    """Refuse vertices that flatten or fold a cell. Collective.

    Args:
        grid: The simplices.
        x: Their vertices.
        orientation: That of each simplex's cell.
        inverted: A mask of the cells whose own Jacobian is not positive throughout.
        count: Simplices a cell.
    """

    def centres() -> Reals:
        return grid.cell_mean(x).reshape(-1, count, grid.dim).mean(axis=1)

    def by_cell(mask: Mask) -> Mask:
        return mask.reshape(-1, count).any(axis=1)

    volumes = grid.volumes(x)
    refuse(
        grid.comm,
        by_cell(_degenerate(grid, x, volumes)),
        centres,
        "The mesh is degenerate: {count} cells have no volume, for example at {where}. "
        "Merge duplicate vertices, or repair it with tracemesh.smooth(mesh) or `tracemesh smooth`.",
    )
    refuse(
        grid.comm,
        inverted | by_cell(_folds(grid, orientation).any(axis=1) | (volumes < 0)),
        centres,
        "The mesh is tangled: {count} cells are inverted or overlap a neighbour, for example at "
        "{where}. Untangle it with tracemesh.smooth(mesh) or `tracemesh smooth`.",
    )
