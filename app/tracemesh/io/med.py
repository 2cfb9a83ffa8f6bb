"""The MED files of Salome and code_aster, from their HDF5 layout in versions 3 and 4."""

from pathlib import Path

import h5py
import meshio
import numpy as np

from tracemesh.arrays import Array, Indices
from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io import text
from tracemesh.io.cells import element_kind
from tracemesh.io.groups import Set, set_groups

#: The types of each shape. A type's name ends in its number of nodes.
_SHAPES = {
    "vertex": "PO1",
    "line": "SE2 SE3 SE4",
    "triangle": "TR3 TR6",
    "quad": "QU4 QU8 QU9",
    "tetra": "TE4 T10",
    "hexahedron": "HE8 H20 H27",
    "wedge": "PE6",
    "pyramid": "PY5",
}
#: Where each of VTK's nodes stands in MED's solids, which are their mirror images.
_ORDERS = {
    "tetra": [0, 2, 1, 3, 6, 5, 4, 7, 9, 8],
    "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5, 11, 10, 9, 8, 15, 14, 13, 12, 16, 19, 18, 17]
    + [21, 23, 24, 22, 20, 25, 26],
}


def _rows(data: h5py.Dataset, count: int) -> Array:
    """MED stores one component after another."""
    return data[()].reshape(-1, count).T


def _block(name: str, elements: h5py.Group) -> meshio.CellBlock:
    shape = next((shape for shape, names in _SHAPES.items() if name in names.split()), "")
    kind = element_kind(name, shape, int("0" + "".join(filter(str.isdigit, name))))
    nodes = _rows(elements["NOD"], elements["NOD"].attrs["NBR"]).astype(np.int64) - 1
    return meshio.CellBlock(kind, nodes[:, _ORDERS.get(shape, range(27))[: nodes.shape[1]]])


def _sets(
    families: h5py.Group, entities: list[h5py.Group], counts: list[int], kind: str
) -> list[Set]:
    """Each entity is in one family, and each family in any number of groups."""
    numbers: dict[str, list[int]] = {}
    for family in (family for family in families.values() if "GRO" in family):
        for row in family["GRO/NOM"][()]:
            name = text.name(row.tobytes().split(b"\0")[0].strip())
            numbers.setdefault(name, []).append(family.attrs["NUM"])
    of_entities = np.concatenate(
        [each.get("FAM", np.zeros(n))[()] for each, n in zip(entities, counts, strict=True)]
    )
    return [Set(k, kind, np.flatnonzero(np.isin(of_entities, v))) for k, v in numbers.items()]


def _values(file: h5py.File, support: h5py.Group | None, count: int, width: int) -> Array:
    """A field on the nodes or on one type of element, with NaN outside its profiles."""
    values = np.full((count, width), np.nan)
    for name, part in (support or {}).items():
        profile = file.get(f"PROFILS/{name}/PFL")
        rows: Indices = np.arange(count) if profile is None else profile[()] - 1
        values[rows] = _rows(part["CO"], len(rows))
    return values[:, 0] if width == 1 else values


def _add_fields(file: h5py.File, contents: meshio.Mesh, types: list[str]) -> None:
    for field_name, field in file.get("CHA", {}).items():
        width = field.attrs["NCO"]
        for i, step in enumerate(field[key] for key in sorted(field)):
            name = field_name + (f"[{i}] - {step.attrs['PDT']:g}" if len(field) > 1 else "")
            if "NOE" in step:
                contents.point_data[name] = _values(file, step["NOE"], len(contents.points), width)
            parts = [part for key in step if key != "NOE" for part in step[key].values()]
            if any(part.attrs["NGA"] > 1 for part in parts):
                remark = f"{name} has several values in each cell, and is left out"
                common.extras(contents).remarks.append(remark)
            elif parts:
                contents.cell_data[name] = [
                    _values(file, step.get(f"MAI.{kind}"), len(block), width)
                    for kind, block in zip(types, contents.cells, strict=True)
                ]


def read(path: Path) -> meshio.Mesh:
    """Nodes, cells, groups, and fields with one value at each node or cell."""
    with h5py.File(path) as file:
        if file["INFOS_GENERALES"].attrs["MAJ"] < 3:
            raise InputError("has MED format 2, which is not read: save it again with Salome")
        if len(meshes := list(file.get("ENS_MAA", []))) != 1:
            raise InputError(f"has {len(meshes)} meshes: save one, in a file of its own")
        steps = file["ENS_MAA"][meshes[0]]
        mesh = steps[min(steps)]
        if "MAI" not in mesh or "COO" not in mesh["NOE"]:
            raise InputError("is a structured grid, or has no cells: save an unstructured mesh")
        points = _rows(mesh["NOE/COO"], mesh["NOE/COO"].attrs["NBR"])
        points = np.pad(points, [(0, 0), (0, max(0, 2 - points.shape[1]))])
        contents = meshio.Mesh(points, [_block(*item) for item in mesh["MAI"].items()])
        _add_fields(file, contents, list(mesh["MAI"]))
        families, counts = file.get("FAS", {}).get(meshes[0], {}), list(map(len, contents.cells))
        sets = _sets(families.get("ELEME", {}), list(mesh["MAI"].values()), counts, "elements")
        sets += _sets(families.get("NOEUD", {}), [mesh["NOE"]], [len(points)], "nodes")
    set_groups(contents, sets)
    return contents
