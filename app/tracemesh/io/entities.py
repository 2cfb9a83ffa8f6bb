"""Sorts a file's cells by dimension and by their tags, and refuses those that cannot be moved."""

from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np

from tracemesh.arrays import Indices
from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io.cells import KINDS, NAMES, Kind

_PLURALS = {shape: names[1] for shape, names in NAMES.items()} | {
    "wedge": "prisms",
    "pyramid": "pyramids",
}
#: Those with no nodes inside their faces.
_INCOMPLETE = {"quad8", "hexahedron20", "hexahedron24"}


def kind_of_cells(contents: meshio.Mesh, path: Path) -> Kind:
    """That of a file's cells of the highest dimension. Refuses, by name, mixed and other kinds."""
    blocks = [block for block in contents.cells if len(block)]
    dim = max(block.dim for block in blocks)
    names = sorted({block.type for block in blocks if block.dim == dim})
    shapes = sorted(
        {_PLURALS.get(shape, shape) for shape in (n.rstrip("0123456789") for n in names)}
    )
    if dim == 0:
        raise InputError(f"{path} has only points: mesh the domain, and save it again.")
    if len(names) > 1:
        raise InputError(
            f"{path} has mixed cells ({' and '.join(shapes if shapes[1:] else names)}), which are "
            "not supported: use one kind (in Gmsh, without Recombine or with a full one)."
        )
    if names[0] in _INCOMPLETE:
        raise InputError(
            f"{path} has incomplete second-order cells ({names[0]}), which are not supported: "
            "save complete ones (in Gmsh, Mesh.SecondOrderIncomplete = 0)."
        )
    if names[0] not in KINDS:
        raise InputError(
            f"{path} has {shapes[0]} ({names[0]}), which are not supported: use intervals, "
            "triangles, quadrilaterals, tetrahedra or hexahedra, of degree 3 at most."
        )
    kind = KINDS[names[0]]
    lower = [{block.type for block in blocks if block.dim == low} for low in range(dim)]
    if strange := [found for found in lower if len(found) > 1 or found - {"vertex", *KINDS}]:
        raise InputError(
            f"{path} has {names[0]} cells with sides of the kinds {', '.join(sorted(strange[0]))}: "
            "save one mesh alone."
        )
    return kind


@dataclass
class FileEntities:
    """A file's cells of one dimension, each once, with one number for each set of tags."""

    cells: Indices
    rows: Indices  # of each of the file's cells: its place in ``cells``
    labels: Indices  # 0 where there is no tag
    blocks: list[int]


def entities(contents: meshio.Mesh, dim: int, tags: list[str]) -> FileEntities:
    """Those of a dimension, labelled by the cell data ``tags``."""
    blocks = [i for i, block in enumerate(contents.cells) if block.dim == dim and len(block)]
    if not blocks:
        return FileEntities(
            np.empty((0, dim + 1), np.int64), np.empty(0, int), np.empty(0, int), []
        )
    cells = np.concatenate([contents.cells[i].data for i in blocks]).astype(np.int64)
    first, rows = common.distinct_rows(np.sort(cells))
    # A file may list a cell once for each of its groups: sum a random number for each tag.
    marks, random = np.zeros(len(first), np.int64), np.random.default_rng(0)
    for name in tags:
        values = np.nan_to_num(
            np.concatenate([contents.cell_data[name][i] for i in blocks])
        ).ravel()
        known, inverse = np.unique(values, return_inverse=True)
        np.add.at(marks, rows, (random.integers(1, 2**48, len(known)) * (known != 0))[inverse])
    labels = np.unique(np.append(0, marks), return_inverse=True)[1][1:]
    return FileEntities(cells[first], rows, labels, blocks)
