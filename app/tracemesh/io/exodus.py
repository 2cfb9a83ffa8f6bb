"""Exodus II files, from their netCDF variables (Sjaardema et al., SAND92-2137)."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import meshio
import numpy as np
import scipy.io

from tracemesh.arrays import Array, Indices
from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io import text
from tracemesh.io.cells import element_kind
from tracemesh.io.groups import Set, add_facets, outer_facets, set_groups

#: The shape of an element, by how the name of its type begins.
_SHAPES = {
    "SPHERE|CIRCLE|POINT": "vertex",
    "BAR|BEAM|TRUSS|EDGE|ROD|SHELL(?:LINE)?[23]": "line",
    "TRI": "triangle",
    "QUAD|SHELL": "quad",
    "TET": "tetra",
    "HEX": "hexahedron",
    "WEDGE": "wedge",
    "PYR": "pyramid",
}
#: Where each of VTK's nodes stands in an Exodus hexahedron.
_HEXAHEDRON = [*range(12), *range(16, 20), *range(12, 16), 23, 24, 25, 26, 21, 22, 20]
#: The local facet of each side of a solid.
_SIDES = {"tetra": [1, 2, 3, 0], "hexahedron": [2, 3, 4, 5, 0, 1]}


class _Netcdf5(scipy.io.netcdf_file):
    """The 64-bit data format. It differs from SciPy's in the width of counts, and has int64."""

    def _unpack_int(self) -> int:
        self.__dict__["version_byte"] = 2
        scipy.io._netcdf.TYPEMAP.setdefault(b"\0\0\0\n", ("q", 8))
        return int(self._unpack_int64())


def _names(file: Any, key: str) -> list[str]:
    rows = file[key][:] if key in file else []
    return [text.name(row.tobytes().split(b"\0")[0]).strip() for row in rows]


def _sets(file: Any, prefix: str, word: str, key: str) -> Iterator[tuple[int, str, int]]:
    """The position, name and number of each block or set that is not empty."""
    names = dict(enumerate(_names(file, f"{prefix}_names"), 1))
    for i, number in enumerate(file[f"{prefix}_prop1"][:] if f"{prefix}_prop1" in file else [], 1):
        if f"{key}{i}" in file:
            yield i, names.get(i) or f"{word}_{number}", int(number)


def _last(values: Any) -> Array:
    return np.array(values[-1], values.dtype.newbyteorder("="))


def _indices(values: Any, count: int) -> Indices:
    indices = np.array(values[:], np.int64) - 1
    if indices.min() < 0 or indices.max() >= count:
        raise InputError("names a node, an element or a side that it lacks: save it again")
    return indices


def _local_facets(block: meshio.CellBlock, sides: Indices, is_shell: bool) -> Indices:
    """A shell's first two sides are its faces, and so the element itself: -1."""
    if block.dim == 3 and (shape := block.type.rstrip("0123456789")) in _SIDES:
        return np.array(_SIDES[shape])[sides]
    return np.maximum(sides - 2, -1) if is_shell else sides


def _has_plane_sides(contents: meshio.Mesh, elements: Indices, sides: Indices) -> bool:
    """Whether the shells of a plane mesh number their edges from 1, as libMesh's triangles do.

    The file does not say so. It is taken to if that puts most of the sides on the boundary.
    """
    outer, cells = outer_facets(contents), max(contents.cells, key=lambda block: block.dim)
    if outer is None or outer.dim != 1 or sides.max() >= (3 if "tri" in cells.type else 4):
        return False
    counts = []
    for local in (sides, np.maximum(sides - 2, -1)):
        trial = meshio.Mesh(contents.points, contents.cells)
        boundary = common.add_cells(trial.cells, outer)
        counts.append(int(np.isin(add_facets(trial, elements, local), boundary).sum()))
    return counts[0] > max(counts[1], len(sides) / 2)


def _side_sets(file: Any, contents: meshio.Mesh, shells: list[bool]) -> Iterator[Set]:
    blocks = list(contents.cells)
    owners = np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
    sets = [
        (name, number, _indices(file[f"elem_ss{i}"], len(owners)), _indices(file[f"side_ss{i}"], 6))
        for i, name, number in _sets(file, "ss", "side", "elem_ss")
    ]
    if sets:
        elements, sides = np.hstack([each[2:] for each in sets])
        if sides[common.cell_dims(contents)[elements] == 2].max(initial=0) >= 4:
            shells = [True] * len(blocks)  # only a shell has so many sides
        elif any(shells) and _has_plane_sides(contents, elements, sides):
            shells = [block.dim == 1 for block in blocks]
            common.extras(contents).remarks.append("sides 1 and 2 are read as edges, not as faces")
    for name, number, elements, sides in sets:
        for i in np.unique(owners[elements]):
            own = owners[elements] == i
            sides[own] = _local_facets(blocks[i], sides[own], shells[i])
        yield Set(name, "facets", add_facets(contents, elements, sides), number)


def _read(file: Any, types: dict[str, bytes]) -> meshio.Mesh:
    axes = [file[key][:] for key in ("coordx", "coordy", "coordz") if key in file]
    points = np.array(axes or file["coord"][:], float).T
    contents = meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), [])
    blocks, sets, shells = list(_sets(file, "eb", "block", "connect")), [], []
    for i, name, number in blocks:
        spelled, nodes = types[f"connect{i}"].decode().upper(), file[f"connect{i}"]
        shape = next((shape for start, shape in _SHAPES.items() if re.match(start, spelled)), "")
        kind, nodes = element_kind(spelled, shape, nodes.shape[-1]), _indices(nodes, len(points))
        members = sum(map(len, contents.cells)) + np.arange(len(nodes))
        order = _HEXAHEDRON[: nodes.shape[1]] if shape == "hexahedron" else slice(None)
        contents.cells.append(meshio.CellBlock(kind, nodes[:, order]))
        sets.append(Set(name, "elements", members, number))
        is_embedded = shape in ("line", "triangle") and contents.cells[-1].dim < points.shape[1]
        shells.append("SHELL" in spelled or is_embedded)

    has_times = "time_whole" in file and len(file["time_whole"])
    for i, name in enumerate(_names(file, "name_nod_var") if has_times else []):
        key = f"vals_nod_var{i + 1}"
        values = _last(file[key]) if key in file else _last(file["vals_nod_var"])[i]
        contents.point_data[common.free_name(name, contents.point_data)] = values
    for i, name in enumerate(_names(file, "name_elem_var") if has_times else [], 1):
        keys = [f"vals_elem_var{i}eb{block[0]}" for block in blocks]
        contents.cell_data[common.free_name(name, contents.cell_data)] = [
            _last(file[key]) if key in file else np.full(len(block), np.nan)
            for key, block in zip(keys, contents.cells, strict=True)
        ]
    if on_sets := _names(file, "name_nset_var") + _names(file, "name_sset_var"):
        common.extras(contents).remarks.append(f"data on sets are left out: {', '.join(on_sets)}")

    sets += _side_sets(file, contents, shells) if blocks else []
    for i, name, number in _sets(file, "ns", "node", "node_ns"):
        sets.append(Set(name, "nodes", _indices(file[f"node_ns{i}"], len(points)), number))
    if blocks:
        set_groups(contents, sets)
    return contents


def read(path: Path) -> meshio.Mesh:
    """Nodes, elements and the last time's fields. Blocks, side sets and node sets are groups."""
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return _read(file, {k: v.attrs.get("elem_type") for k, v in file.items()})
    raw = path.read_bytes()
    # Unlike the netCDF library, SciPy does not fill a file that is cut short with zeros.
    reader = _Netcdf5 if raw.startswith(b"CDF\5") else scipy.io.netcdf_file
    variables = reader(io.BytesIO(raw)).variables
    types = {key: getattr(each, "elem_type", b"") for key, each in variables.items()}
    return _read({key: each.data for key, each in variables.items()}, types)
