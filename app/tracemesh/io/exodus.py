"""Exodus II files, read by VTK."""

from pathlib import Path

import meshio
import numpy as np

from tracemesh.arrays import Mask
from tracemesh.io import contents as common
from tracemesh.io import text, vtk
from tracemesh.io.groups import set_groups


def _name(kind: str, number: int, name: str | bytes) -> str:
    name = text.name(name) if isinstance(name, bytes) else name
    return f"{kind}_{number}" if name.startswith("Unnamed") else name


def read(path: Path) -> meshio.Mesh:
    """Nodes, elements and the last time's fields. Blocks, side sets and node sets are groups."""
    grids = vtk.parse([path.read_bytes()], ".exo")
    sets = [grid for grid in grids if grid["set"][0] != "node"]
    parts = [vtk.as_contents(grid | {"field_data": []}) for grid in sets]
    contents = meshio.Mesh(parts[0].points, [block for part in parts for block in part.cells])
    contents.point_data, contents.cell_data = parts[0].point_data, common.joined_cell_data(parts)
    owners = np.repeat(np.arange(len(sets)), [len(grid["types"]) for grid in sets])
    cell_sets, numbers = dict[str, Mask](), dict[str, int]()
    for i, grid in enumerate(sets):
        name = common.free_name(_name(*grid["set"]), cell_sets)
        cell_sets[name], numbers[name] = owners == i, grid["set"][1]
    node_sets = {
        _name(*grid["set"]): np.isin(np.arange(len(contents.points)), grid["nodes"])
        for grid in grids
        if grid["set"][0] == "node"
    }
    set_groups(contents, cell_sets, node_sets, numbers)
    return contents
