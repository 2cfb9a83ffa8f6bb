"""The two meshes of a transfer, and where the points of the new one lie in the old."""

import functools
from dataclasses import dataclass

import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry import pullback
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.locate import OUTSIDE, Locator
from tracemesh.transfer.bounds import Stencil

#: A function that may jump is read this far inside a cell, so a dof on a facet keeps its side.
INSET = 1e-6


@dataclass(frozen=True)
class Meshes:
    """Every method is collective.

    Attributes:
        old, new: Two meshes of one domain, or one mesh before and after it has moved.
        starts: The global number of an old simplex near each new one, in the same region.
        regions: Each old simplex's. A function that may jump is read within its own.
    """

    old: Frame
    new: Frame
    starts: Indices
    regions: Indices

    @functools.cached_property
    def regional(self) -> Locator:
        """Finds points in the old mesh without leaving a region."""
        return Locator(self.old.mesh, self.regions, self.old.locator.far)

    @functools.cached_property
    def stencil(self) -> Stencil:
        """The neighbours of each old cell in its region."""
        return Stencil(self.regional)

    @functools.cached_property
    def at_centres(self) -> Indices:
        """The global number of the old simplex at the centre of each new one."""
        centres = self.new.grid.cell_mean(self.new.x)
        return self.regional.locate(self.old.x, centres, self.starts, far=OUTSIDE).places()

    def find(self, cells: Indices, reference: Reals, *, may_jump: bool) -> pullback.InCells:
        """Locate a reference point of each of these new cells in the old mesh."""
        old, new, mesh = self.old, self.new, self.new.mesh
        locator, nodes = old.locator, new.nodes.take(mesh.cell_nodes.take(cells, 0), 0)

        def image(at: Reals) -> Reals:
            return np.einsum("nk,nka->na", mesh.cell.node_weights(at), nodes)

        points = probes = image(reference)
        if may_jump:
            locator = self.regional
            reference = reference + INSET * (mesh.cell.corners.mean(axis=0) - reference)
            probes = image(reference)
        if old.mesh.cell.is_affine:
            located = locator.locate(old.x, probes, self.starts[cells])
            if may_jump:
                located = locator.within(old.x, points, located.places())
            return pullback.InCells(located, located.cells, located.weights[:, 1:])
        guesses, simplices = pullback.on_grid(mesh, new.x, cells, reference)
        found = pullback.find(locator, old, probes, guesses, self.starts[simplices])
        return pullback.pull_back(old, found.located, points) if may_jump else found

    def find_vertices(self) -> pullback.InCells:
        """Locate the new mesh's owned vertices in the old mesh."""
        old, new = self.old, self.new
        points, places = new.x[: new.grid.owned], new.locator.node_cells
        if new.mesh is not old.mesh:
            exchange = new.grid.to_cell_owners(places)
            places = exchange.reply(self.starts[exchange.send(places) - new.grid.first_cell])
        if not old.mesh.cell.is_affine:
            return pullback.find(old.locator, old, points, points, places)
        located = old.locator.locate(old.x, points, places)
        return pullback.InCells(located, located.cells, located.weights[:, 1:])
