"""Integrates over the intersections of two meshes, whichever ranks hold their cells."""

import numpy as np

from tracemesh.arrays import Indices, Mask, Reals
from tracemesh.exchange import Exchange
from tracemesh.geometry.grid import Grid
from tracemesh.native.overlap import Piecewise, overlap
from tracemesh.parallel import global_any


class _Seen:
    """A set of pairs of a simplex and a global cell number."""

    def __init__(self, cell_count: int) -> None:
        self._cell_count, self._keys = cell_count, np.empty(0, np.int64)

    def add(self, simplices: Indices, cells: Indices) -> Mask:
        """Add pairs, and mask the first occurrence of each new one."""
        keys, is_new = simplices * self._cell_count + cells, np.zeros(len(cells), bool)
        unique, first = np.unique(keys, return_index=True)
        is_new[first] = ~np.isin(unique, self._keys)
        self._keys = np.append(self._keys, keys[is_new])
        return is_new


def integrate_differences(
    grid: Grid, old: Piecewise, corners: Reals, guess: Reals, seeds: Indices
) -> tuple[Reals, Reals, Reals]:
    """Compare polynomials on some simplices with the fields on a grid. Collective.

    Each simplex visits the cells that overlap it, from neighbour to neighbour. Where those go on
    in another rank, it is sent there.

    Args:
        grid: The old mesh.
        old: The fields on this rank's part of it.
        corners: Those of this rank's new simplices, of shape ``(simplices, d + 1, d)``.
        guess: The coefficients of a polynomial on each, as ``old`` has them.
        seeds: For each, the global number of an old cell that overlaps it.

    Returns:
        The mean over each simplex of ``old - guess`` times each basis function, where a part
        outside the grid counts as 0; the fraction of the simplex that is inside; and the maxima of
        ``old.extremes`` over the overlapping cells.
    """
    comm = grid.comm
    if comm.size == 1:
        return overlap(old, corners, guess, seeds)[:3]
    coverage = np.zeros(len(guess))
    moments, largest = np.zeros(guess.shape), np.full((len(guess), 2, guess.shape[2]), -np.inf)
    simplices, asked, counted = (
        np.arange(len(guess)),
        _Seen(grid.cell_count),
        _Seen(grid.cell_count),
    )
    while global_any(comm, len(simplices)):
        exchange = grid.to_cell_owners(seeds)
        visitors = map(exchange.send, (corners[simplices], guess[simplices], seeds))
        *results, exits = overlap(old, *visitors)
        more_moments, covered, more_extremes, lowest = map(exchange.reply, results)
        # A simplex may enter one patch of cells at several places. Its lowest cell names the patch.
        is_new = lowest >= 0
        is_new[is_new] = counted.add(simplices[is_new], lowest[is_new])
        np.add.at(moments, simplices[is_new], more_moments[is_new])
        np.add.at(coverage, simplices[is_new], covered[is_new])
        np.maximum.at(largest, simplices[is_new], more_extremes[is_new])

        visitor, next_cells = exits.T
        back = Exchange(comm, exchange.senders[visitor])
        simplices, seeds = back.send(exchange.send(simplices)[visitor]), back.send(next_cells)
        is_new = asked.add(simplices, seeds)
        simplices, seeds = simplices[is_new], seeds[is_new]
    return moments, coverage, largest
