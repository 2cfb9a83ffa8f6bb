"""A time series with moving geometry, as a VTK collection. Each rank writes its own piece."""

from collections.abc import Sequence
from pathlib import Path

import dolfinx
import meshio
import numpy as np

from tracemesh.io.atomic import replacing, write_text
from tracemesh.io.cells import Kind
from tracemesh.io.names import FRAMES, SERIES
from tracemesh.parallel import collective_errors, on_root


def _document(kind: str, body: Sequence[str]) -> str:
    lines = [f'<VTKFile type="{kind}" version="0.1">', f"<{kind}>", *body, f"</{kind}>"]
    return "\n".join(['<?xml version="1.0"?>', *lines, "</VTKFile>\n"])


def write_frame(folder: Path, number: int, fields: Sequence[dolfinx.fem.Function]) -> None:
    """Write Lagrange functions of one degree, 1 or 2, as they are. Collective."""
    space = fields[0].function_space
    comm, owned = space.mesh.comm, space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    cells = space.dofmap.list[:owned]
    used, compact = np.unique(cells, return_inverse=True)
    data = {}
    for field in fields:
        dofmap = field.function_space.dofmap
        values = np.zeros((len(used), 1 if dofmap.bs == 1 else 3))
        values[compact, : dofmap.bs] = field.x.array.reshape(-1, dofmap.bs)[dofmap.list[:owned]]
        data[field.name] = values[:, 0] if dofmap.bs == 1 else values
    element = space.element.basix_element
    kind = Kind.of_cell(element.cell_type.name, element.degree)
    block = kind.name, compact[:, np.argsort(kind.places(element.points))]
    piece = meshio.Mesh(space.tabulate_dof_coordinates()[used], [block], data)
    with collective_errors(comm):
        if owned:
            with replacing(folder / FRAMES / f"{number:05d}_{comm.rank}.vtu") as draft:
                meshio.vtu.write(draft, piece)
    array = '<PDataArray type="Float64" Name="{}" NumberOfComponents="{}"/>'
    body = [
        "<PPoints>",
        array.format("Points", 3),
        "</PPoints>",
        "<PPointData>",
        *(array.format(name, 1 if v.ndim == 1 else 3) for name, v in data.items()),
        "</PPointData>",
        *(f'<Piece Source="{number:05d}_{r}.vtu"/>' for r in np.flatnonzero(comm.allgather(owned))),
    ]
    path = folder / FRAMES / f"{number:05d}.pvtu"
    on_root(comm, lambda: write_text(path, _document("PUnstructuredGrid", body)))


def write_index(folder: Path, times: Sequence[float]) -> None:
    """List the frames that have been written."""
    body = [
        f'<DataSet timestep="{t!r}" file="{FRAMES}/{i:05d}.pvtu"/>' for i, t in enumerate(times)
    ]
    write_text(folder / SERIES, _document("Collection", body))


def keep_frames(folder: Path, times: Sequence[float]) -> None:
    """Drop the frames after these, which a run wrote after its last checkpoint."""
    write_index(folder, times)
    for path in (folder / FRAMES).glob("[0-9]" * 5 + "*vtu"):
        if int(path.stem.split("_")[0]) >= len(times):
            path.unlink()
