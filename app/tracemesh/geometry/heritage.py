"""What a mesh from ``remesh`` knows of the meshes before it. It lasts as long as the mesh does."""

import weakref
from dataclasses import dataclass

import dolfinx

from tracemesh.arrays import Indices, Reals


@dataclass(frozen=True)
class Request:
    """What MMG was asked for. It misses that a little, and always in the same way. So a remesh
    builds on the last request: if it measured the last result, the misses would multiply.

    Attributes:
        cells: The number of cells.
        lengths: At each vertex, a tensor of the edges' lengths. None if a metric has decided.
        unstretching: The map to the coordinates that MMG worked in.
        x: The vertices that came of it.
    """

    cells: int
    lengths: Reals | None
    unstretching: Reals
    x: Reals


REQUESTS = weakref.WeakKeyDictionary[dolfinx.mesh.Mesh, Request]()
#: Each cell's region, in the old mesh too, so that ``carry`` can keep a jump on its interface.
REGIONS = weakref.WeakKeyDictionary[dolfinx.mesh.Mesh, Indices]()
