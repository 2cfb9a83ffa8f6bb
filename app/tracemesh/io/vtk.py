"""VTU and legacy VTK. The names of tags are field data: a tag and its dimension."""

import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from tracemesh.arrays import Array, Indices
from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io import text, vtk_process
from tracemesh.io.cells import KINDS
from tracemesh.io.numbers import miscounted

#: VTK's number for each shape, at degree 1, 2 and 3. The last is its Lagrange cell of any degree.
_NUMBERS = {
    "line": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quad": (9, 28, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (12, 29, 72),
}
#: Cells under other numbers, by those and their node counts. DOLFINx writes Lagrange cells.
_ALIASES = {(_NUMBERS[kind.shape][2], kind.size): name for name, kind in KINDS.items()} | {
    (2, 1): "vertex",  # a poly-vertex
    (4, 2): "line",  # a polyline
    (7, 3): "triangle",  # polygons
    (7, 4): "quad",
    (8, 4): "quad",  # a pixel
    (11, 8): "hexahedron",  # a voxel
    (35, 4): "line4",
}
#: Pixels and voxels number their corners row by row.
_BY_ROWS, _ROUND = (8, 11), [0, 1, 3, 2, 4, 5, 7, 6]
#: No array shrinks more than this under VTK's compressors. Without one, a number takes a byte.
COMPRESSION = 10_000
_LEGACY_COUNTS = re.compile(
    rb"(?im)^[ \t]*(?:points|cells|cell_types|polygons|lines|vertices|point_data|cell_data|"
    rb"scalars \S+ \w+|field \S+|information|\S+(?= +\d+ +\d+ +[a-z]))((?: +\d+)+)(?: +\w+)?[ \t]*$"
)
_XML_COUNTS = re.compile(rb"""NumberOf(?:Points|Cells|Tuples|Components)\s*=\s*["']\s*([-\d]+)""")
_APPENDED = re.compile(rb"""<AppendedData[^>]*encoding\s*=\s*["']raw["']""", re.I)


def _legacy_bytes(raw: bytes) -> bytes:
    """A legacy file as VTK takes it. VTK would allocate whatever a count asks for."""
    if not re.match(rb"(?:[^\r\n]*\r?\n){2}\s*binary\s", raw, re.I):
        raw = text.plain(raw)
    after_title = sum(len(line) + 1 for line in raw[:1024].split(b"\n")[:2])
    for line in _LEGACY_COUNTS.finditer(raw, after_title):
        if max(map(int, line[1].split())) > len(raw):
            raise miscounted(line[0].split()[0].decode(errors="replace"))
    return raw


def xml_bytes(raw: bytes) -> tuple[bytes, bool]:
    """A VTU file as VTK takes it, and whether its text had a legacy code page."""
    appended = _APPENDED.search(raw)
    head, tail = (raw[: appended.start()], raw[appended.start() :]) if appended else (raw, b"")
    head = text.plain(head).lstrip()
    raw = re.sub(rb"^<\?xml.*?\?>", b"", text.name(head).encode()) + tail
    if not re.search(rb"</VTKFile\s*>", raw):
        raise InputError("is cut short, or no VTU file: copy or save it again")
    most = len(raw) * (COMPRESSION if b"compressor" in head else 1)
    for count in _XML_COUNTS.finditer(head):
        if not 0 <= int(count[1]) <= most:
            raise miscounted(count[0].split(b"=")[0].decode().strip())
    return raw, text.is_legacy(head)


def parse(files: Sequence[bytes], suffix: str) -> list[dict[str, Any]]:
    """The arrays of each grid that VTK finds in these files."""
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder, "arrays")
        sources = [Path(folder, f"{i}{suffix}") for i in range(len(files))]
        for source, raw in zip(sources, files, strict=True):
            source.write_bytes(raw)
        command = [sys.executable, "-P", vtk_process.__file__, *map(str, [target, *sources])]
        result = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL)
        if missing := re.search(rb"(?:Import|ModuleNotFound)Error: (.*)", result.stderr):
            raise InputError(f"needs VTK, which does not load ({missing[1].decode()}): install it")
        if result.returncode == vtk_process.MISCOUNTED:
            raise miscounted("NumberOfCells")
        if result.returncode:
            raise InputError("is cut short or damaged, or has no cells: copy or save it again")
        return pickle.loads(target.read_bytes())  # what our own process has just written


def _blocks(kinds: Indices, offsets: Indices, nodes: Indices) -> list[tuple[str, Array]]:
    sizes = np.diff(offsets)
    if len(kinds) != len(sizes) or sizes.min() < 1 or offsets[-1] != len(nodes):
        raise miscounted("its cells")
    starts, blocks = np.flatnonzero(np.diff(kinds, prepend=255) | np.diff(sizes, prepend=-1)), []
    for start, end in zip(starts, [*starts[1:], len(kinds)], strict=True):
        number, size = int(kinds[start]), int(sizes[start])
        kind = _ALIASES.get((number, size)) or meshio._vtk_common.vtk_to_meshio_type.get(number)
        if kind not in meshio._mesh.topological_dimension:
            raise InputError(
                f"has cells of VTK type {number}, which are not supported: use complete Lagrange "
                "cells of degree 3 at most"
            )
        if meshio._common.num_nodes_per_cell.get(kind, size) != size:
            raise miscounted("its cells")
        rows = np.array(nodes[offsets[start] : offsets[end]]).reshape(-1, size)
        blocks.append((kind, rows[:, _ROUND[:size]] if number in _BY_ROWS else rows))
    return blocks


def _arrays(contents: meshio.Mesh, found: list[Any], count: int | None) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for name, values in found:
        name = text.name(name) if isinstance(name, bytes) else name
        if values is None or count is not None and values.dtype.kind == "U":
            common.extras(contents).remarks.append(f"{name} holds no numbers, and is left out")
        elif count not in (None, len(values)):
            raise miscounted(name)
        else:
            arrays[common.free_name(name, arrays)] = values
    return arrays


def as_contents(found: dict[str, Any]) -> meshio.Mesh:
    """A grid that :func:`parse` gave."""
    blocks = _blocks(found["types"], found["offsets"], found["nodes"])
    contents = meshio.Mesh(found["points"], blocks)
    contents.point_data = _arrays(contents, found["point_data"], len(contents.points))
    contents.field_data = _arrays(contents, found["field_data"], None)
    for name, values in _arrays(contents, found["cell_data"], len(found["types"])).items():
        contents.cell_data[name] = common.by_block(contents, values)
    names = [name for key in ("point_data", "cell_data", "field_data") for name, _ in found[key]]
    common.note_encoding(contents, any(isinstance(name, bytes) for name in names))
    return contents


def read(path: Path) -> meshio.Mesh:
    """Vertices, cells and data, through VTK itself."""
    suffix, raw = path.suffix.lower(), path.read_bytes()
    raw, guessed = (_legacy_bytes(raw), False) if suffix == ".vtk" else xml_bytes(raw)
    contents = as_contents(parse([raw], suffix)[0])
    common.note_encoding(contents, guessed)
    return contents


def holds(kind: str) -> bool:
    """Whether a new file can have cells of a kind."""
    return kind in KINDS


def to_grid(contents: meshio.Mesh) -> Any:
    """The points and the cells, without their data, as a PyVista grid."""
    import pyvista

    def number(name: str) -> int:
        kind = KINDS.get(name)
        return (
            _NUMBERS[kind.shape][kind.degree - 1]
            if kind
            else meshio._vtk_common.meshio_to_vtk_type[name]
        )

    blocks = [block for block in contents.cells if len(block)]
    cells = [np.insert(b.data.astype(np.int64), 0, b.data.shape[1], axis=1).ravel() for b in blocks]
    numbers = np.repeat([number(b.type) for b in blocks], list(map(len, blocks))).astype(np.uint8)
    points = np.pad(contents.points, [(0, 0), (0, 3 - contents.points.shape[1])])
    return pyvista.UnstructuredGrid(np.concatenate(cells), numbers, points)


def write(path: Path, contents: meshio.Mesh, tags: Sequence[str]) -> list[str]:
    """A new file. It holds all data, so nothing is lost."""
    import pyvista
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkStringArray
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    grid = to_grid(contents)
    for data, arrays in (
        (grid.GetPointData(), contents.point_data),
        (grid.GetCellData(), {k: np.concatenate(v) for k, v in contents.cell_data.items()}),
        (grid.GetFieldData(), contents.field_data),
    ):
        for name, values in arrays.items():
            # VTK's name for 64-bit integers is one that meshio lacks.
            if values.dtype in (np.int64, bool) and np.array_equal(values, values.astype(np.int32)):
                values = values.astype(np.int32)
            if values.dtype.kind == "U":
                array = vtkStringArray()
                for word in values.tolist():
                    array.InsertNextValue(word)
            else:
                array = numpy_to_vtk(common.as_rows(values), deep=True)
            array.SetName(name)
            data.AddArray(array)
    if path.suffix.lower() == ".vtk":
        writer = vtkUnstructuredGridWriter()
        writer.SetFileTypeToBinary()
        # Older programs and meshio read version 4.2 too, but it orders cubic hexahedra otherwise.
        writer.SetFileVersion(51 if "hexahedron64" in contents.cells_dict else 42)
    else:
        writer = vtkXMLUnstructuredGridWriter()
        writer.SetDataModeToBinary()  # meshio cannot read appended data on Python 3.14
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    with pyvista.vtk_verbosity("off"):
        if not writer.Write() or writer.GetErrorCode():
            raise OSError(f"{path} could not be written")
    return []
