"""Finds vertices that coincide: the two faces of a crack, or of a contact."""

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.exchange import Exchange
from tracemesh.geometry.boundary.features import mix
from tracemesh.geometry.grid import Grid
from tracemesh.parallel import global_min

#: Vertices this close, as a fraction of the domain's size, are in one place.
COINCIDENT = 1e-12


def coincident_nodes(grid: Grid, x: Reals) -> Mask:
    """A mask of the owned boundary nodes that share their position with another. Collective."""
    comm, d, nodes = grid.comm, grid.dim, np.flatnonzero(grid.outer[: grid.owned])
    box_size = COINCIDENT * grid.extent(x) * (d + 1)
    places, found = (x[nodes] - global_min(comm, x, 0)) / box_size, np.zeros(grid.owned, bool)
    # A cell face of a lattice may separate two close points. Of d + 1 staggered lattices, one
    # does not.
    for stagger in np.arange(d + 1) / (d + 1):
        boxes = np.floor(places + stagger).astype(np.int64)
        exchange = Exchange(comm, (mix(boxes).sum(axis=1) % np.uint64(comm.size)).astype(np.int64))
        _, box, counts = np.unique(
            exchange.send(boxes), axis=0, return_inverse=True, return_counts=True
        )
        found[nodes] |= exchange.reply(counts[box]) > 1
    return found
