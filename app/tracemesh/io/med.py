"""Salome's MED files, read by meshio."""

import io
from pathlib import Path

import h5py
import meshio
import numpy as np

from tracemesh.arrays import Array, Indices, Mask
from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io import text
from tracemesh.io.cells import KINDS
from tracemesh.io.groups import set_groups


def _take_families(file: h5py.File, kind: str) -> dict[int, list[str]]:
    """The names of the groups of each family of ``"NOEUD"`` (nodes) or ``"ELEME"`` (cells).

    They are deleted, since meshio fails on a name with an accent, and on a family of no group.
    """
    families = {}
    for mesh in (mesh for mesh in file.get("FAS", {}).values() if kind in mesh):
        for family in (family for family in mesh[kind].values() if "GRO" in family):
            names = (row.tobytes().split(b"\0")[0].strip() for row in family["GRO/NOM"][()])
            families[int(family.attrs["NUM"])] = list(map(text.name, names))
        del mesh[kind]
    return families


def _groups(families: dict[int, list[str]], of_entities: Array) -> dict[str, Mask]:
    """Each entity is in one family, and each family in any number of groups."""
    names = dict.fromkeys(name for groups in families.values() for name in groups)
    return {
        name: np.isin(of_entities, [family for family in families if name in families[family]])
        for name in names
    }


def _turned(block: meshio.CellBlock) -> Indices:
    """MED's solids are the mirror images of VTK's."""
    kind = KINDS.get(block.type)
    if kind is None or block.dim < 3:
        return block.data
    return block.data[:, kind.places(kind.points()[:, [1, 0, 2]])]


def read(path: Path) -> meshio.Mesh:
    """Nodes, cells, groups, and fields with one value at each node or cell."""
    copy = io.BytesIO(path.read_bytes())
    with h5py.File(copy, "r+") as file:
        node_groups, cell_groups = _take_families(file, "NOEUD"), _take_families(file, "ELEME")
    try:
        found = meshio.med.read(copy)
    except (KeyError, ValueError, meshio.ReadError) as error:
        raise InputError(
            f"is a MED file that meshio cannot read ({str(error)[:80]}): convert it with "
            f"gmsh {path.name} -save -o {path.stem}.msh"
        ) from None
    contents = meshio.Mesh(found.points, [(b.type, _turned(b)) for b in found.cells])
    node_families = found.point_data.pop("point_tags", np.zeros(len(found.points)))
    cell_families = found.cell_data.pop("cell_tags", [np.zeros(len(b)) for b in found.cells])
    contents.point_data = found.point_data
    for name, blocks in found.cell_data.items():
        like = next(values for values in blocks if values is not None)
        if like.ndim > 2:
            common.extras(contents).remarks.append(f"{name} is at Gauss points, and is left out")
            continue
        contents.cell_data[name] = [
            common.blank(len(block), like) if values is None else values
            for block, values in zip(found.cells, blocks, strict=True)
        ]
    cell_sets = _groups(cell_groups, np.concatenate(cell_families))
    set_groups(contents, cell_sets, _groups(node_groups, node_families))
    return contents
