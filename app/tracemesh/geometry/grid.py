"""The simplex grid that the solver works on: its topology as arrays, and sums that run over it."""

import copy
import functools
import math
from collections.abc import Callable, Sequence

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from ufl.core.expr import Expr

from tracemesh.arrays import Array, Indices, Mask, Reals
from tracemesh.exchange import Exchange
from tracemesh.geometry.ghosts import Ghosts, ghost_sum
from tracemesh.geometry.partners import Partners, Periodicity
from tracemesh.native.assembly import CellInputs, evaluate_on_cells
from tracemesh.native.kernels import Kernel
from tracemesh.native.sums import RowSums
from tracemesh.native.translation import Symbols, reshaped
from tracemesh.native.volumes import signed_volumes
from tracemesh.parallel import global_any, global_max, global_min, global_sum
from tracemesh_forms.shape import squared_stretches


@functools.cache
def _cell_kernel(formula: Callable[[Expr], Expr], dim: int, shape: tuple[int, ...]) -> Kernel:
    def build() -> Expr:
        return formula(reshaped(Symbols(dim, math.prod(shape), 1).nodal, shape))

    return Kernel(build, dim)


def barycentric(points: Reals) -> Reals:
    """The barycentric coordinates of points of the reference cell; exact at its corners."""
    return np.column_stack([1 - points.sum(axis=1), points])


def apply(matrix: scipy.sparse.sparray, values: Reals) -> Reals:
    """A sparse matrix times the rows of an array of any shape."""
    rows = values.reshape(len(values), math.prod(values.shape[1:]))
    return (matrix @ rows).reshape(matrix.shape[0], *values.shape[1:])


class Grid:
    """A rank's own simplices, over nodes that are numbered with the owned ones first, then ghosts.

    Coordinates are arguments, never state: one grid serves the reference, the ξ and the
    physical mesh. Methods that return nodal arrays are collective.

    Args:
        cells: Rows of ``dim + 1`` node numbers.
        node_map: The nodes' distribution over the ranks.
        facets: For each cell, the number of the facet opposite each of its vertices.
        facet_map: The distribution of the facets that ranks may share, which are numbered first.
        facet_parts: How many of the grid's facets each of those is.
        x: Coordinates, from which each cell's orientation is taken.

    Attributes:
        periodic: The nodes that periodic boundaries join, if any.
        periodic_facets: A mask of each cell's facets that are on those boundaries.
        materials: Masks of the cells between which a solution may have a kink, if there are
            several.
        owned, size: The number of nodes that this rank owns, and that it has.
        node_ids, cell_ids: The global numbers of its nodes and cells.
        first_cell, cell_count: The first of those, and the number of cells on all ranks.
        valence: The number of cells around each node.
        neighbours: The global number of the cell behind each facet, or -1.
        orientation: 1 or -1 for each cell.
        has_orphans: Whether a rank owns a node but none of its cells, as in a submesh.
    """

    def __init__(
        self,
        *,
        cells: Indices,
        node_map: dolfinx.common.IndexMap,
        facets: Indices,
        facet_map: dolfinx.common.IndexMap,
        facet_parts: int,
        x: Reals,
        comm: MPI.Comm,
    ) -> None:
        self.comm, self.dim, self.cells = comm, cells.shape[1] - 1, cells
        self.node_map, self.facets, self._facet_map = node_map, facets, facet_map
        self._facet_parts = facet_parts
        self.periodic: Partners | None = None
        self.periodic_facets: Mask | bool = False
        self.materials: Sequence[Mask] = ()
        self.owned: int = node_map.size_local
        self.size: int = self.owned + node_map.num_ghosts
        self.node_ids = node_map.local_to_global(np.arange(self.size, dtype=np.int32))
        self._cell_ends, self._node_ends = np.cumsum(comm.allgather([len(cells), self.owned]), 0).T
        self.cell_count = int(self._cell_ends[-1])
        self.first_cell = int(self._cell_ends[comm.rank]) - len(cells)
        self._ghosts = Ghosts(node_map)

        ones = np.ones(cells.size)
        self._over_corners = RowSums.even(cells, ones, self.size)
        self._over_patches = RowSums.of(self._over_corners.matrix().T.tocsr())._replace(
            weights=ones
        )
        self._in_own_cells = np.bincount(cells.ravel(), minlength=self.size) > 0
        self.has_orphans = global_any(comm, ~self._in_own_cells[: self.owned])
        self.valence = self.patch_sum(np.ones(len(cells)))
        self.neighbours = self.across(self.cell_ids + 1).astype(np.int64) - 1
        self.orientation = np.sign(signed_volumes(cells=cells, x=x))

    def with_interfaces(self, materials: Sequence[Mask], periodicity: Periodicity | None) -> "Grid":
        """Return a grid that shares this one's topology, and has these materials and partners."""
        grid = copy.copy(self)
        grid.materials = materials
        if periodicity:
            grid.periodic = periodicity.vertices
            grid.periodic_facets = periodicity.labels > 0
        return grid

    @property
    def cell_ids(self) -> Indices:
        return self.first_cell + np.arange(len(self.cells))

    def to_cell_owners(self, cell_ids: Indices) -> Exchange:
        """An exchange with the ranks that own these cells."""
        return Exchange(self.comm, np.searchsorted(self._cell_ends, cell_ids, side="right"))

    def to_node_owners(self, node_ids: Indices) -> Exchange:
        """An exchange with the ranks that own these nodes."""
        return Exchange(self.comm, np.searchsorted(self._node_ends, node_ids, side="right"))

    def send_nodes(self, node_ids: Indices) -> tuple[Exchange, Indices]:
        """Send global node numbers to their owners: the exchange, and the nodes that came here."""
        exchange = self.to_node_owners(node_ids.ravel())
        return exchange, exchange.send(node_ids.ravel()) - self.node_map.local_range[0]

    def mask_owned(self, node_ids: Indices) -> Mask:
        """A mask of the owned nodes that any rank lists by their global numbers."""
        mask = np.zeros(self.owned, bool)
        mask[self.send_nodes(node_ids)[1]] = True
        return mask

    def read_owned(self, owned: Array, node_ids: Indices) -> Array:
        """What their owners hold for nodes with these global numbers."""
        exchange, nodes = self.send_nodes(node_ids)
        return exchange.reply(owned[nodes]).reshape(*node_ids.shape, *owned.shape[1:])

    def add_ghosts(self, nodal: Reals) -> Reals:
        """Sum the ranks' shares of each node, in place."""
        return self._ghosts.update(nodal, add=True)

    def fill_ghosts(self, owned: Array) -> Reals:
        """Extend values at the owned nodes to all nodes."""
        nodal = np.empty((self.size, *owned.shape[1:]))
        nodal[: self.owned] = owned
        return self._ghosts.update(nodal, add=False)

    def share(self, nodal: Reals) -> Reals:
        """Give all nodes the values that are right only at the nodes of a rank's own cells."""
        if not self.has_orphans:
            return self.fill_ghosts(nodal[: self.owned])
        known = self._in_own_cells[:, None]
        sums = self.add_ghosts(np.column_stack([np.where(known, nodal, 0.0), known]))
        return np.ascontiguousarray(sums[:, :-1] / sums[:, -1:])

    def mark(self, nodes: Indices) -> Mask:
        """A mask of the nodes that any rank lists."""
        marks = np.zeros(self.size)
        marks[nodes] = 1
        return self.add_ghosts(marks) > 0

    def facet_nodes(self, cells: Indices, sides: Indices) -> Indices:
        """The nodes of facet ``sides[i]`` of ``cells[i]``."""
        corners = (sides[:, None] + np.arange(1, self.dim + 1)) % (self.dim + 1)
        return self.cells[cells[:, None], corners]

    @functools.cached_property
    def outer(self) -> Mask:
        """A mask of the nodes on the boundary."""
        return self.mark(self.facet_nodes(*np.nonzero(self.neighbours < 0)).ravel())

    def across(self, values: Array) -> Reals:
        """For each facet of each cell, the value that the cell behind it has (0 if none)."""
        own = np.broadcast_to(values if values.ndim == 2 else values[:, None], self.facets.shape)
        count, parts = self._facet_map.size_local + self._facet_map.num_ghosts, self._facet_parts
        sums = np.bincount(self.facets.ravel(), own.ravel(), count * parts).astype(float)
        ghost_sum(self._facet_map, sums[: count * parts].reshape(count, parts))
        return sums[self.facets] - own

    def volumes(self, x: Reals) -> Reals:
        """Cell volumes, negative where a cell has turned over."""
        volumes = signed_volumes(cells=self.cells, x=x)
        return np.multiply(volumes, self.orientation, out=volumes)

    def cell_mean(self, nodal: Reals) -> Reals:
        """The mean of each cell's vertices."""
        return self._over_corners(nodal / (self.dim + 1))

    def patch_sum(self, cellwise: Reals) -> Reals:
        """The sum over the cells around each node."""
        return self.add_ghosts(self._over_patches(cellwise))

    def patch_mean(self, cellwise: Reals, weights: Reals) -> Reals:
        """The weighted mean over the cells around each node."""
        sums = self.patch_sum((cellwise.T * weights).T)
        return np.ascontiguousarray((sums.T / self.patch_sum(weights)).T)

    @functools.cached_property
    def graph(self) -> scipy.sparse.csr_array:
        """How many of this rank's cells each pair of nodes shares."""
        graph = self._over_patches.matrix() @ self._over_corners.matrix()
        graph.sort_indices()
        return graph

    @functools.cached_property
    def _sweep(self) -> RowSums:
        starts, columns, counts, size = RowSums.of(self.graph)
        rows = np.repeat(np.arange(self.size), np.diff(starts))
        weights = counts * (1 + (rows == columns)) / (self.valence * (self.dim + 2))[rows]
        return RowSums(starts, columns, weights, size)

    def periodic_mean(self, nodal: Reals, weights: Reals) -> Reals:
        """Give periodic partners their weighted mean, as if they were one node."""
        if self.periodic is None:
            return nodal
        return self.fill_ghosts(self.periodic.mean(nodal[: self.owned], weights[: self.owned]))

    def smooth(self, nodal: Reals, sweeps: int, *, periodic: bool = True) -> Reals:
        """Each sweep keeps 1/(d+2) of a node's value; the rest is the mean of its cells' means.

        The cells across a periodic boundary count too, unless ``periodic`` is False.
        """
        for _ in range(sweeps):
            nodal = self.add_ghosts(self._sweep(nodal))
            if periodic:
                nodal = self.periodic_mean(nodal, self.valence)
        return nodal

    def on_cells(self, formula: Callable[[Expr], Expr], x: Reals, nodal: Reals) -> Reals:
        """A formula of a P1 field, at each cell's centroid."""
        kernel = _cell_kernel(formula, self.dim, nodal.shape[1:]).load(self.comm)
        assert len(x) == len(nodal) == self.size  # C would read past their ends
        rows, nothing = np.ascontiguousarray(nodal), np.empty(0)
        inputs = CellInputs(cells=self.cells, x=x, nodal=rows, data=nothing, constants=nothing)
        return evaluate_on_cells(kernel, inputs)

    def cell_gradient(self, x: Reals, nodal: Reals) -> Reals:
        """The gradient of a P1 field on each cell; the derivative is the last axis."""
        return self.on_cells(ufl.grad, x, nodal)

    def squared_stretches(self, reference: Reals, x: Reals) -> Reals:
        """The squares of each cell's principal stretches from a reference, the least first."""
        return self.on_cells(squared_stretches, reference, x)

    def extent(self, x: Reals) -> float:
        """The longest side of the bounding box."""
        return float(np.max(global_max(self.comm, x, 0) - global_min(self.comm, x, 0)))

    def volume(self, x: Reals) -> float:
        """The volume of the domain."""
        return global_sum(self.comm, self.volumes(x).sum())
