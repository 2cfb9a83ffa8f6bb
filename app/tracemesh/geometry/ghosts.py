"""Exchanges between the ranks that share nodes, facets or dofs."""

import functools
import math

import dolfinx
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.mesh import versions


def _exchange(vector: dolfinx.la.Vector, values: Reals, add: bool) -> Reals:
    """The owners' rows, or with ``add`` the sums over the ranks, as a view of ``vector``."""
    view = vector.array.reshape(values.shape)
    view[:] = values
    if add:
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
    vector.scatter_forward()
    return view


def ghost_sum(index_map: dolfinx.common.IndexMap, values: Reals) -> Reals:
    """Add up the ranks' shares of each entity, for owners and ghosts alike. Collective."""
    if index_map.comm.size > 1:
        vector = dolfinx.la.vector(index_map, math.prod(values.shape[1:]))
        values[:] = _exchange(vector, values, add=True)
    return values


def write_dofs(vector: dolfinx.la.Vector, dofs: Indices, values: Reals) -> None:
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


class Ghosts:
    """For exchanges that are repeated: only the rows that ranks share are copied."""

    def __init__(self, index_map: dolfinx.common.IndexMap) -> None:
        self._shared = None
        if index_map.comm.size > 1:
            holders = ghost_sum(index_map, np.ones(index_map.size_local + index_map.num_ghosts))
            shared = np.flatnonzero(holders > 1).astype(np.int32)
            rim, self._shared = versions.sub_index_map(index_map, shared)
            self._vector = functools.cache(lambda width: dolfinx.la.vector(rim, width))

    def update(self, values: Reals, add: bool) -> Reals:
        """Give ghosts their owners' rows, or with ``add`` the sums, in place. Collective."""
        if self._shared is not None:
            vector = self._vector(math.prod(values.shape[1:]))
            values[self._shared] = _exchange(vector, values[self._shared], add)
        return values
