"""Restricts shifts of the vertices, and forces on them, to the directions that are open."""

import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.grid import Grid


class Projection:
    """The linear constraints of a solve.

    Attributes:
        nodes: The constrained nodes, ghosts included, in ascending order.
        projectors: For each, the projector onto the directions in which it may move.
    """

    def __init__(self, grid: Grid, nodes: Indices, projectors: Reals) -> None:
        self._grid, self.nodes, self.projectors = grid, nodes, projectors

    def project(self, vectors: Reals) -> Reals:
        """Drop, in place, what the constraints forbid of shifts at the owned or at all nodes."""
        count = np.searchsorted(self.nodes, len(vectors))
        nodes = self.nodes[:count]
        vectors[nodes] = np.einsum("nab,nb->na", self.projectors[:count], vectors[nodes])
        return vectors

    def allowed_shift(self, unknowns: Reals) -> Reals:
        """The shift of the owned nodes that the solver's unknowns stand for, in place. Collective.

        Of periodic partners, only the leader has unknowns.
        """
        partners = self._grid.periodic
        return self.project(partners.copy_to_followers(unknowns) if partners else unknowns)

    def allowed_force(self, forces: Reals) -> Reals:
        """Its transpose: the forces on those unknowns, in place. Collective."""
        partners = self._grid.periodic
        return partners.add_to_leaders(self.project(forces)) if partners else self.project(forces)

    def unknowns(self, shift: Reals) -> Reals:
        """The unknowns that stand for an allowed shift of the owned nodes."""
        if self._grid.periodic:
            shift = shift.copy()
            shift[self._grid.periodic.followers] = 0
        return shift
