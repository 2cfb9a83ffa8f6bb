"""The meshes on which a metric acts in place of the input mesh."""

from dataclasses import dataclass

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.grid import Grid
from tracemesh.parallel import global_sum


@dataclass(frozen=True, eq=False)
class Unadapted:
    """The reference mesh for an input mesh that is adapted already. The metric ignores its grading.

    Attributes:
        x: Its vertices.
        densities: The metric's density at each vertex of the input mesh, over its mean.
    """

    x: Reals
    densities: Reals | None = None


@dataclass(frozen=True)
class BaseMesh:
    """The mesh that has kept its shapes in a domain that has moved.

    It is measured against the input mesh, each in its own unstretched coordinates.

    Attributes:
        stretches: ``F Fᵀ`` for each simplex, where F takes the reference's to the base's.
        shear: The root mean square of ``tr(F Fᵀ) / (d det F^(2/d)) - 1``. That is 0 for a cell that
            is only turned and scaled, and 1/4 for a plane one that is twice as long as it was.
    """

    stretches: Reals
    shear: float

    @classmethod
    def measure(cls, grid: Grid, reference: Reals, x: Reals, unstretching: Reals) -> "BaseMesh":
        """That with the vertices ``x``. The reference's are unstretched already. Collective."""
        F = grid.cell_gradient(reference, x @ unstretching).reshape(-1, grid.dim, grid.dim)
        stretches = F @ F.transpose(0, 2, 1)
        sizes = (grid.volumes(x) / grid.volumes(reference)) ** (2 / grid.dim)
        shears = np.einsum("naa->n", stretches) / (grid.dim * sizes) - 1
        shear = (global_sum(grid.comm, shears @ shears) / grid.cell_count) ** 0.5
        return cls(stretches, shear)
