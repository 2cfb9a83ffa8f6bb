"""The kinds of cell that files hold, and the orders of their nodes.

A file's contents have meshio's names for kinds, and VTK's order of nodes. An order is stated as
the corners of each edge, face and interior in turn. Up to degree 3 such an entity has no inner
node, or one at its centre, or one next to each corner that is listed.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import meshio
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.errors import InputError

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_CORNERS: dict[str, Sequence[tuple[int, ...]]] = {
    "line": [(0,), (1,)],
    "triangle": [(0, 0), (1, 0), (0, 1)],
    "quad": _SQUARE,
    "tetra": [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "hexahedron": [(*corner, z) for z in (0, 1) for corner in _SQUARE],
}
_ORDERS = {
    "vtk": {
        "line": "01",
        "triangle": "01 12 20 012",
        "quad": "01 12 32 03 0132",
        "tetra": "01 12 20 03 13 23 013 231 032 021",
        "hexahedron": "01 12 32 03 45 56 76 47 04 15 26 37 0347 1256 0145 3276 0132 4576 01324576",
    },
    "gmsh": {
        "line": "01",
        "triangle": "01 12 20 012",
        "quad": "01 12 23 30 0123",
        "tetra": "01 12 20 30 32 31 021 013 032 312",
        "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567 01234567",
    },
}
#: The kinds of straight simplex, by dimension.
SIMPLICES = ["vertex", "line", "triangle", "tetra"]
#: The corners of each facet, in turn around it.
_FACETS = {
    "triangle": ("line", "01 12 20"),
    "quad": ("line", "01 12 23 30"),
    "tetra": ("triangle", "021 013 123 203"),
    "hexahedron": ("quad", "0321 4567 0154 1265 2376 3047"),
}
#: DOLFINx's name for each shape, and its plural.
NAMES = {
    "line": ("interval", "intervals"),
    "triangle": ("triangle", "triangles"),
    "quad": ("quadrilateral", "quadrilaterals"),
    "tetra": ("tetrahedron", "tetrahedra"),
    "hexahedron": ("hexahedron", "hexahedra"),
}


@dataclass(frozen=True)
class Kind:
    """A shape, by meshio's name, with the degree of its geometry."""

    shape: str
    degree: int

    @classmethod
    def of_cell(cls, name: str, degree: int) -> "Kind":
        """From DOLFINx's name for the shape."""
        return cls(next(shape for shape, names in NAMES.items() if names[0] == name), degree)

    @property
    def name(self) -> str:
        """meshio's."""
        return self.shape + str(self.size) * (self.degree > 1)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.points())

    @property
    def corners(self) -> int:
        """The number of those that are vertices. They come first in every order."""
        return len(_CORNERS[self.shape])

    def points(self, order: str = "vtk") -> Reals:
        """The nodes' reference coordinates, in the order of ``"vtk"`` or of ``"gmsh"``."""
        return _points(self.shape, self.degree, order)

    def places(self, points: Reals) -> Indices:
        """Where the node at each of these reference points stands in VTK's order."""
        return abs(points[:, None] - self.points()).sum(axis=2).argmin(axis=1)

    def facets(self) -> tuple["Kind", Indices]:
        """The kind of its facets, and a row for each with the places of that facet's nodes."""
        shape, facets = _FACETS[self.shape]
        kind, rows = Kind(shape, self.degree), []
        for facet in facets.split():
            corners = self.points()[list(map(int, facet))]
            axes = corners[[1, -1][: kind.points().shape[1]]] - corners[0]
            rows.append(self.places(corners[0] + kind.points() @ axes))
        return kind, np.array(rows)


@functools.cache
def _points(shape: str, degree: int, order: str) -> Reals:
    corners = np.array(_CORNERS[shape], float)
    points = list(corners)
    for entity in _ORDERS[order][shape].split() if degree > 1 else ():
        own = corners[list(map(int, entity))]
        centre = own.mean(axis=0)
        if len(own) == 3:
            points += [centre] * (degree == 3)
        else:
            points += [centre] if degree == 2 else list(centre + (own - centre) / 3)
    return np.array(points)


#: Those that can be moved, by meshio's name.
KINDS = {k.name: k for k in (Kind(shape, degree) for shape in _CORNERS for degree in (1, 2, 3))}


def element_kind(spelled: str, shape: str, size: int) -> str:
    """meshio's name for a file's type of element, from its shape and its number of nodes."""
    for name in (shape, f"{shape}{size}"):
        if name in meshio._mesh.topological_dimension:
            if meshio._common.num_nodes_per_cell.get(name) == size:
                return name
    raise InputError(
        f"has elements of type {spelled}, which are not supported: use plain Lagrange "
        "intervals, triangles, quadrilaterals, tetrahedra or hexahedra, without bubble nodes"
    )


def from_gmsh(name: str, nodes: Indices) -> Indices:
    """Cells in VTK's order, from Gmsh's."""
    kind = KINDS.get(name)
    return nodes[:, np.argsort(kind.places(kind.points("gmsh")))] if kind else nodes


def to_gmsh(name: str, nodes: Indices) -> Indices:
    """The reverse."""
    kind = KINDS.get(name)
    return nodes[:, kind.places(kind.points("gmsh"))] if kind else nodes
