"""Parallel VTU files, whose pieces are joined into one mesh."""

from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from tracemesh.arrays import Indices
from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io import text, vtk

_GHOSTS = "vtkGhostType"
#: Point data that number the nodes of the whole mesh. DOLFINx writes the first.
_NUMBERS = ("vtkOriginalPointIds", "GlobalNodeId", "GlobalPointIds")
#: Two ranks compute the same point to within this fraction of the greatest coordinate.
ROUND_OFF = 1e-13


def _pieces(path: Path) -> list[meshio.Mesh]:
    root = ElementTree.fromstring(text.name(text.plain(path.read_bytes()).strip()))
    names = [piece.attrib["Source"].replace("\\", "/") for piece in root.iter("Piece")]
    for name in names:
        if not (path.parent / name).is_file():
            raise InputError(f"has the piece {name}, which is missing: put it beside it")
    files = [vtk.xml_bytes((path.parent / name).read_bytes())[0] for name in names]
    return list(map(vtk.as_contents, vtk.parse(files, ".vtu")))


def _drop_ghosts(piece: meshio.Mesh) -> None:
    piece.point_data.pop(_GHOSTS, None)
    if flags := piece.cell_data.pop(_GHOSTS, None):
        common.keep_cells(piece, np.concatenate(flags).ravel() & 1 == 0)


def _node_numbers(pieces: list[meshio.Mesh]) -> Indices:
    """For each point of each piece, a number that its copies in the other pieces share."""
    points = np.concatenate([piece.points for piece in pieces])
    owners = np.repeat(np.arange(len(pieces)), [len(piece.points) for piece in pieces])
    pairs = KDTree(points).query_pairs(ROUND_OFF * abs(points).max(), output_type="ndarray")
    pairs = pairs[owners[pairs[:, 0]] != owners[pairs[:, 1]]]
    # Only their numbers tell the two banks of a slit apart.
    for name in (name for name in _NUMBERS if name in pieces[0].point_data):
        numbers = np.concatenate([piece.point_data[name].ravel() for piece in pieces])
        pairs = pairs[numbers[pairs[:, 0]] == numbers[pairs[:, 1]]]
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    return connected_components(links, directed=False)[1]


def read(path: Path) -> meshio.Mesh:
    """Vertices, cells and data, each once."""
    pieces = _pieces(path)
    for piece in pieces:
        _drop_ghosts(piece)
    first, places = common.distinct_rows(_node_numbers(pieces)[:, None])
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    cells = [
        (block.type, places[start + block.data])
        for piece, start in zip(pieces, starts, strict=False)
        for block in piece.cells
    ]
    contents = meshio.Mesh(np.concatenate([piece.points for piece in pieces])[first], cells)
    for name in pieces[0].point_data:
        contents.point_data[name] = np.concatenate([p.point_data[name] for p in pieces])[first]
    contents.cell_data = common.joined_cell_data(pieces)
    contents.field_data, contents.info = pieces[0].field_data, pieces[0].info
    return contents
