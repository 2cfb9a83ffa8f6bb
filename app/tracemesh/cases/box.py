"""The mesh of a case: a rectangle or a box, unless it names a file."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

from tracemesh import checks
from tracemesh.errors import InputError

DIAGONALS = {"crossed": "crossed", "alternating": "left_right", "right": "right", "none": None}

#: DOLFINx takes a shorter side for none.
SHORTEST = 1e-15


@dataclass(frozen=True)
class Box:
    """``[mesh]``: ``n`` squares or cubes along the shortest side, or a ``file``."""

    n: int = 0
    size: tuple[float, ...] = (1.0, 1.0)
    diagonal: str = "crossed"
    file: str | None = None

    def __post_init__(self) -> None:
        if self.file is None:
            checks.number("n", self.n, least=1, most=1e6, whole=True)
        if len(self.size) not in (2, 3):
            raise InputError("size must be a list of two or three lengths.")
        checks.number("size", min(self.size), least=max(1e-12 * max(self.size), SHORTEST))
        checks.choice("diagonal", self.diagonal, DIAGONALS)

    @property
    def divisions(self) -> list[int]:
        """Squares or cubes along each side."""
        return [round(self.n * side / min(self.size)) for side in self.size]

    @property
    def cell_count(self) -> int:
        """How many cells the mesh will have."""
        simplices = 6 if len(self.size) == 3 else 4 if self.diagonal == "crossed" else 2
        each = 1 if self.diagonal == "none" else simplices
        return each * math.prod(self.divisions)

    def build(self, comm: MPI.Comm) -> dolfinx.mesh.Mesh:
        """The mesh. Collective."""
        corners = [np.zeros(len(self.size)), np.array(self.size)]
        ghosts = dolfinx.mesh.GhostMode.none
        kinds, is_split = dolfinx.mesh.CellType, self.diagonal != "none"
        if len(self.size) == 3:
            kind = kinds.tetrahedron if is_split else kinds.hexahedron
            return dolfinx.mesh.create_box(comm, corners, self.divisions, kind, ghost_mode=ghosts)
        if not is_split:
            return dolfinx.mesh.create_rectangle(
                comm, corners, self.divisions, kinds.quadrilateral, ghost_mode=ghosts
            )
        diagonal = getattr(dolfinx.mesh.DiagonalType, str(DIAGONALS[self.diagonal]))
        return dolfinx.mesh.create_rectangle(
            comm, corners, self.divisions, ghost_mode=ghosts, diagonal=diagonal
        )
