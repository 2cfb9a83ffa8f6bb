"""The topology of a DOLFINx mesh as arrays, and the sums that run over it."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from tracemesh.errors import InputError
from tracemesh.native import loops
from tracemesh.native.kernels import Kernel, Symbols
from tracemesh.parallel import Array, Post, anywhere, greatest, least, refuse, total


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


def _exchange(vector: dolfinx.la.Vector, values: Array, add: bool) -> Array:
    """The owners' rows, or with ``add`` the sums over the ranks, as a view of ``vector``."""
    view = vector.array.reshape(values.shape)
    view[:] = values
    if add:
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
    vector.scatter_forward()
    return view


def ghost_sum(index_map: dolfinx.common.IndexMap, values: Array) -> Array:
    """Add up the ranks' shares of each entity, for owners and ghosts alike. Collective."""
    if index_map.comm.size > 1:
        vector = dolfinx.la.vector(index_map, int(np.prod(values.shape[1:])))
        values[:] = _exchange(vector, values, add=True)
    return values


def write_dofs(vector: dolfinx.la.Vector, dofs: Array, values: Array) -> None:
    """Set the dofs of this rank's cells, on every rank that has them. Collective.

    In a submesh, a dof's owner may have none of its cells, and so cannot give it a value.
    """
    given = np.zeros((len(vector.array), 2))
    given[dofs, 0], given[dofs, 1] = values, 1
    ghost_sum(vector.index_map, given.reshape(-1, 2 * vector.block_size))
    sums, counts = given.T
    vector.array[counts > 0] = sums[counts > 0] / counts[counts > 0]
    vector.array[dofs] = values  # free of the mean's round-off, where the owner has them
    vector.scatter_forward()


class _Ghosts:
    """For exchanges that are repeated: only the rows that ranks share are copied."""

    def __init__(self, index_map: dolfinx.common.IndexMap) -> None:
        self._shared = None
        if index_map.comm.size > 1:
            holders = ghost_sum(index_map, np.ones(index_map.size_local + index_map.num_ghosts))
            shared = np.flatnonzero(holders > 1).astype(np.int32)
            rim, self._shared = dolfinx.cpp.common.create_sub_index_map(index_map, shared, False)
            self._vector = functools.cache(lambda width: dolfinx.la.vector(rim, width))

    def update(self, values: Array, add: bool) -> Array:
        if self._shared is not None:
            vector = self._vector(int(np.prod(values.shape[1:])))
            values[self._shared] = _exchange(vector, values[self._shared], add)
        return values


@functools.cache
def _gradient_kernel(dim: int, width: int) -> Kernel:
    return Kernel(lambda: ufl.grad(Symbols(dim, width, 1).nodal), dim)


def barycentric(points: Array) -> Array:
    """The barycentric coordinates of points of the reference cell; exact at its corners."""
    return np.column_stack([1 - points.sum(axis=1), points])


def apply(matrix: scipy.sparse.sparray, values: Array) -> Array:
    """A sparse matrix times the rows of an array of any shape."""
    rows = values.reshape(len(values), int(np.prod(values.shape[1:])))
    return (matrix @ rows).reshape(matrix.shape[0], *values.shape[1:])


class Grid:
    """A rank's own cells, over the geometry nodes of a mesh (owned ones first, then ghosts).

    Coordinates are arguments, never state: one grid serves the reference, the ξ and the
    physical mesh. Methods that return nodal arrays are collective.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        check_supported(mesh)
        loops.load(mesh.comm)
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.topology.dim
        cell_map = mesh.topology.index_map(self.dim)
        if cell_map.size_global == 0:
            raise InputError("The mesh has no cells.")
        self.cells = np.array(mesh.geometry.dofmaps[0][: cell_map.size_local], np.int32)
        self.first_cell, self.cell_count = cell_map.local_range[0], cell_map.size_global
        self.node_map = mesh.geometry.index_map()
        self.owned = self.node_map.size_local
        self.size = self.owned + self.node_map.num_ghosts
        self.node_ids = self.node_map.local_to_global(np.arange(self.size, dtype=np.int32))
        self._ends = np.array(self.comm.allgather([cell_map.local_range[1], self.owned]))
        self._ghosts = _Ghosts(self.node_map)
        corners = self.cells.size
        self._incidence = scipy.sparse.csr_array(
            (
                np.ones(corners),
                self.cells.ravel(),
                np.arange(0, corners + 1, self.dim + 1, dtype=np.int32),
            ),
            shape=(len(self.cells), self.size),
        )
        self._patches = self._incidence.T
        self._in_own_cells = np.bincount(self.cells.ravel(), minlength=self.size) > 0
        self.valence = self.patch_sum(np.ones(len(self.cells)))

        #: Whether a rank owns a node but none of its cells, as in a submesh.
        self.has_orphans = anywhere(self.comm, ~self._in_own_cells[: self.owned])

        mesh.topology.create_entities(self.dim - 1)
        self.facet_map = mesh.topology.index_map(self.dim - 1)
        #: Facet ``i`` of a cell lies opposite its vertex ``i``.
        self.facets = mesh.topology.connectivity(self.dim, self.dim - 1).array[:corners]
        self.facets = self.facets.reshape(self.cells.shape)
        #: Global number of the cell behind each facet, or -1.
        self.neighbours = self.across(self.cell_ids + 1).astype(np.int64) - 1
        self.orientation = np.ones(len(self.cells))
        self.orientation = np.sign(self.volumes(self.coordinates()))
        self.check(self.coordinates())

    @property
    def cell_ids(self) -> Array:
        """Global numbers of this rank's cells."""
        return self.first_cell + np.arange(len(self.cells))

    def coordinates(self) -> Array:
        """A copy of the mesh's coordinates."""
        return self.mesh.geometry.x[:, : self.dim].copy()

    @contextmanager
    def placed(self, x: Array) -> Iterator[None]:
        """Give the mesh these coordinates for a while."""
        kept = self.coordinates()
        self.mesh.geometry.x[:, : self.dim] = x
        try:
            yield
        finally:
            self.mesh.geometry.x[:, : self.dim] = kept

    def to_cell_owners(self, cell_ids: Array) -> Post:
        """A delivery to the ranks that own these cells."""
        return Post(self.comm, np.searchsorted(self._ends[:, 0], cell_ids, side="right"))

    def to_node_owners(self, node_ids: Array) -> Post:
        """A delivery to the ranks that own these nodes."""
        return Post(self.comm, np.searchsorted(self._ends[:, 1].cumsum(), node_ids, side="right"))

    def send_nodes(self, node_ids: Array) -> tuple[Post, Array]:
        """Send global node numbers to their owners: the delivery, and the nodes that came here."""
        post = self.to_node_owners(node_ids.ravel())
        return post, post.send(node_ids.ravel()) - self.node_map.local_range[0]

    def mask_owned(self, node_ids: Array) -> Array:
        """A mask of the owned nodes that any rank lists by their global numbers."""
        mask = np.zeros(self.owned, bool)
        mask[self.send_nodes(node_ids)[1]] = True
        return mask

    def read_owned(self, owned: Array, node_ids: Array) -> Array:
        """What their owners hold for nodes with these global numbers."""
        post, nodes = self.send_nodes(node_ids)
        return post.reply(owned[nodes]).reshape(*node_ids.shape, *owned.shape[1:])

    def add_ghosts(self, nodal: Array) -> Array:
        """Sum the ranks' shares of each node, in place."""
        return self._ghosts.update(nodal, add=True)

    def fill_ghosts(self, owned: Array) -> Array:
        """Extend values at the owned nodes to all nodes."""
        nodal = np.empty((self.size, *owned.shape[1:]))
        nodal[: self.owned] = owned
        return self._ghosts.update(nodal, add=False)

    def share(self, nodal: Array) -> Array:
        """Give all nodes the values that are right only at the nodes of a rank's own cells."""
        if not self.has_orphans:
            return self.fill_ghosts(nodal[: self.owned])
        known = self._in_own_cells[:, None]
        sums = self.add_ghosts(np.column_stack([np.where(known, nodal, 0.0), known]))
        return np.ascontiguousarray(sums[:, :-1] / sums[:, -1:])

    def mark(self, nodes: Array) -> Array:
        """A mask of the nodes that any rank lists."""
        marks = np.zeros(self.size)
        marks[nodes] = 1
        return self.add_ghosts(marks) > 0

    def facet_nodes(self, cells: Array, sides: Array) -> Array:
        """The nodes of facet ``sides[i]`` of ``cells[i]``."""
        corners = (sides[:, None] + np.arange(1, self.dim + 1)) % (self.dim + 1)
        return self.cells[cells[:, None], corners]

    @functools.cached_property
    def outer(self) -> Array:
        """A mask of the nodes on the boundary."""
        return self.mark(self.facet_nodes(*np.nonzero(self.neighbours < 0)).ravel())

    def across(self, values: Array) -> Array:
        """For each facet of each cell, the value that the cell behind it has (0 if none)."""
        own = np.broadcast_to(values if values.ndim == 2 else values[:, None], self.facets.shape)
        count = self.facet_map.size_local + self.facet_map.num_ghosts
        sums = np.bincount(self.facets.ravel(), own.ravel(), count).astype(float)
        return ghost_sum(self.facet_map, sums)[self.facets] - own

    def volumes(self, x: Array) -> Array:
        """Cell volumes, negative where a cell has turned over."""
        out = np.empty(len(self.cells))
        loops.call("volumes", self.dim, len(out), self.cells, x, out)
        return np.multiply(out, self.orientation, out=out)

    def cell_mean(self, nodal: Array) -> Array:
        """The mean of each cell's vertices."""
        return apply(self._incidence, nodal / (self.dim + 1))

    def patch_sum(self, cellwise: Array) -> Array:
        """The sum over the cells round each node."""
        return self.add_ghosts(apply(self._patches, cellwise))

    def patch_mean(self, cellwise: Array, weights: Array) -> Array:
        """The weighted mean over the cells round each node."""
        sums = self.patch_sum((cellwise.T * weights).T)
        return np.ascontiguousarray((sums.T / self.patch_sum(weights)).T)

    def corner_mean(self, values: Array, weights: Array) -> Array:
        """As :meth:`patch_mean`, for a row of values at each corner of each cell."""
        corners = self.cells.size
        matrix = scipy.sparse.csc_array(
            (np.repeat(weights, self.dim + 1), self.cells.ravel(), np.arange(corners + 1)),
            shape=(self.size, corners),
        )
        sums = self.add_ghosts(apply(matrix, values))
        return np.ascontiguousarray((sums.T / self.patch_sum(weights)).T)

    @functools.cached_property
    def graph(self) -> scipy.sparse.csr_array:
        """How many of this rank's cells each pair of nodes shares."""
        graph = self._patches.tocsr() @ self._incidence
        graph.sort_indices()
        return graph

    @functools.cached_property
    def _sweep(self) -> scipy.sparse.csr_array:
        scale = 1 / (self.valence * (self.dim + 2))
        own = scipy.sparse.diags_array(self.graph.diagonal())
        return (scipy.sparse.diags_array(scale) @ (self.graph + own)).tocsr()

    def smooth(self, nodal: Array, sweeps: int) -> Array:
        """Each sweep keeps 1/(d+2) of a node's value; the rest is the mean of its cells' means."""
        for _ in range(sweeps):
            nodal = self.add_ghosts(apply(self._sweep, nodal))
        return nodal

    def cell_gradient(self, x: Array, nodal: Array) -> Array:
        """The gradient of a P1 field on each cell; the derivative is the last axis."""
        width = int(np.prod(nodal.shape[1:]))
        kernel = _gradient_kernel(self.dim, width).load(self.comm)
        rows = np.ascontiguousarray(nodal).reshape(self.size, width)
        gradient = kernel.on_cells(self.cells, x, rows, np.empty((0, 0)), [0.0])
        return gradient.reshape(len(self.cells), *nodal.shape[1:], self.dim)

    def extent(self, x: Array) -> float:
        """The longest side of the bounding box."""
        return float(np.max(greatest(self.comm, x, 0) - least(self.comm, x, 0)))

    def volume(self, x: Array) -> float:
        """The volume of the domain."""
        return total(self.comm, self.volumes(x).sum())

    def check(self, x: Array) -> None:
        """Refuse coordinates that are not finite, or that flatten or fold a cell. Collective."""
        comm, cells = self.comm, self.cells
        refuse(
            comm, ~np.isfinite(x[: self.owned]).all(axis=1), lambda: x,
            "The mesh has {count} vertices that are not finite, one is {where}: mend the mesh.",
        )  # fmt: skip
        volumes = self.volumes(x)
        reach = np.zeros(len(cells))
        for corner in range(1, self.dim + 1):
            edges = x.take(cells[:, corner], 0) - x.take(cells[:, 0], 0)
            reach = np.maximum(reach, np.einsum("ca,ca->c", edges, edges))
        refuse(
            comm, abs(volumes) <= 1e-14 * reach ** (self.dim / 2), lambda: self.cell_mean(x),
            "The mesh is degenerate: {count} cells have no volume, one is at {where}. "
            "Merge duplicate vertices or mesh the domain again.",
        )  # fmt: skip
        # Cells may have either orientation, so a fold shows as two cells on one side of a facet.
        ids = self.node_ids[cells]
        above = np.zeros(cells.shape, np.int8)
        side = self.orientation.astype(np.int8)
        for i in range(self.dim + 1):
            for j in range(i):
                swapped = ids[:, j] > ids[:, i]
                side = np.where(swapped, -side, side)
                above[:, i] += swapped
                above[:, j] += ~swapped
        sides = side[:, None] * (1 - 2 * (above % 2))
        folded = (self.neighbours >= 0) & (self.across(sides) != -sides)
        refuse(
            comm, folded.any(axis=1) | (volumes < 0), lambda: self.cell_mean(x),
            "The mesh is tangled: {count} cells are inverted or overlap a neighbour, one is at "
            "{where}. Start from a valid mesh.",
        )  # fmt: skip
