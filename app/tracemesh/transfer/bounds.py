"""Local bounds: the range of the data beside each cell, and corrections that respect it.

Arrays have the cells along their last axis, on which NumPy is fastest.
"""

import functools

from mpi4py import MPI

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.locate import Locator
from tracemesh.parallel import global_sum

#: Relative to its trace, this is added to a least-squares matrix. A cell in a corner may have too
#: few neighbours to tell its slope in every direction.
REGULARISATION = 1e-12
#: Two sums for one integral, over different meshes, may differ by this fraction.
SUMMATION_ERROR = 1e-14


class Stencil:
    """The cells behind each cell's facets, as far as a locator walks. Every call is collective."""

    def __init__(self, locator: Locator) -> None:
        grid, self._dim, self._parts = locator.grid, locator.grid.dim, locator.mesh.splitting.count
        behind = np.where(locator.neighbours < 0, grid.cell_ids[:, None], locator.neighbours)
        local = behind - grid.first_cell
        is_remote = (local < 0) | (local >= len(grid.cells))
        self._exchange = grid.to_cell_owners(behind[is_remote])
        self._asked = (self._exchange.send(behind[is_remote]) - grid.first_cell) // self._parts
        cells = local // self._parts
        cells[is_remote] = len(grid.cells) // self._parts + np.arange(np.count_nonzero(is_remote))
        self._cells = cells.reshape(-1, self._parts * (grid.dim + 1)).T.copy()

    def beside(self, values: Reals) -> Reals:
        """From ``(fields, cells)`` to ``(fields, facets, cells)``; its own at a boundary."""
        remote = self._exchange.reply(values.T[self._asked]).T
        return np.hstack([values, remote]).take(self._cells, 1)

    def bounds(self, data: Reals) -> tuple[Reals, Reals]:
        """The range of data of shape ``(points, fields, cells)``, up to ``dim`` facets away.

        The points of those cells surround a cell, so that the bounds leave a linear field as it is,
        except at a boundary.
        """
        extremes = np.vstack([np.fmax.reduce(-data), np.fmax.reduce(data)])
        for _ in range(self._dim):
            extremes = functools.reduce(np.fmax, self.beside(extremes).swapaxes(0, 1), extremes)
        minus_low, high = np.split(extremes, 2)
        return -minus_low, high

    def slopes(self, centres: Reals, means: Reals) -> Reals:
        """Least-squares gradients of shape ``(d, fields, cells)``, from ``(d, cells)`` centres."""
        arms, rises = (self.beside(each) - each[:, None] for each in (centres, means))
        normal = np.einsum("asc,bsc->abc", arms, arms)
        floor = REGULARISATION * np.einsum("aac->c", normal) + np.finfo(float).tiny
        normal += floor * np.eye(self._dim)[:, :, None]
        moments = np.einsum("asc,fsc->afc", arms, np.where(np.isfinite(rises), rises, 0))
        return np.linalg.solve(normal.transpose(2, 0, 1), moments.transpose(2, 0, 1)).transpose(
            1, 2, 0
        )


def limited(means: Reals, deviations: Reals, low: Reals, high: Reals) -> Reals:
    """Add deviations of shape ``(points, fields, cells)`` to the means, scaled to keep the bounds.

    This is the limiter of Barth and Jespersen.
    """
    factor = np.ones_like(means)
    for room, reach in (
        (high - means, deviations.max(axis=0)),
        (means - low, -deviations.min(axis=0)),
    ):
        np.divide(room, reach, out=factor, where=factor * reach > np.maximum(room, 0))
    return np.clip(means + factor * deviations, low, high)


def spread_defects(
    comm: MPI.Comm, values: Reals, bounds: tuple[Reals, Reals], weights: Reals, wanted: Reals
) -> tuple[Reals, list[bool]]:
    """Restore integrals by moving each value toward one of its own bounds. Collective.

    Each moves the same fraction of its distance, so nothing changes where a function is constant.

    Args:
        comm: The ranks.
        values: The dofs, with the components along the first axis.
        bounds: The least and the greatest value of each.
        weights: The integral of each dof's basis function. A shared dof counts on one rank.
        wanted: Each component's integral.

    Returns:
        The new dofs, and for each component whether the bounds had room for all of its defect.
    """
    result, has_room = np.clip(values, *bounds), []
    for dofs, low, high, integral in zip(result, *bounds, wanted, strict=True):
        found, size = global_sum(comm, [np.vdot(weights, dofs), np.vdot(weights, abs(dofs))])
        defect = integral - found
        room = (weights > 0) * ((high if defect > 0 else low) - dofs)
        capacity = global_sum(comm, np.vdot(weights, room))
        if abs(defect) <= abs(capacity):
            dofs += defect / (capacity or 1) * room
        has_room.append(bool(abs(defect) <= max(abs(capacity), SUMMATION_ERROR * size)))
    return np.clip(result, *bounds), has_room
