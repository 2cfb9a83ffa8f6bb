"""VTU and legacy VTK. The names of tags are field data: a tag and its dimension."""

from pathlib import Path

import meshio
import numpy as np

from tracemesh.errors import InputError
from tracemesh.io import contents as common

#: DOLFINx writes straight cells as Lagrange cells of degree 1.
_STRAIGHT = {("VTK_LAGRANGE_TRIANGLE", 3): "triangle", ("VTK_LAGRANGE_TETRAHEDRON", 4): "tetra"}


def read(path: Path) -> meshio.Mesh:
    """Vertices, cells and data, through VTK itself."""
    import pyvista

    raw, legacy = path.read_bytes(), path.suffix.lower() == ".vtk"
    if (b"BINARY" if legacy else b'encoding="raw"') not in (raw[:600] if legacy else raw):
        raw = common.as_text(raw)
    if not legacy and b"</VTKFile>" not in raw[-200:]:
        raise InputError("is cut short, or no VTU file: copy or save it again")
    with pyvista.VtkErrorCatcher(send_to_logging=False) as caught, pyvista.vtk_verbosity("off"):
        grid = common.parse_with(pyvista.read, raw, path.suffix.lower())
    if caught.events or not grid.n_cells:
        raise InputError("is cut short or damaged, or has no cells: copy or save it again")
    grid = grid.cast_to_unstructured_grid()
    kinds, sizes = grid.celltypes, np.diff(grid.offset)
    starts = np.flatnonzero(np.diff(kinds, prepend=255) | np.diff(sizes, prepend=-1))
    blocks = []
    for start, end in zip(starts, [*starts[1:], len(kinds)], strict=True):
        kind = meshio._vtk_common.vtk_to_meshio_type[kinds[start]]
        cells = grid.cell_connectivity[grid.offset[start] : grid.offset[end]]
        blocks.append((_STRAIGHT.get((kind, sizes[start]), kind), cells.reshape(end - start, -1)))
    contents = meshio.Mesh(np.array(grid.points), blocks)
    contents.point_data = {name: np.array(values) for name, values in grid.point_data.items()}
    contents.field_data = {name: np.array(values) for name, values in grid.field_data.items()}
    for name, values in grid.cell_data.items():
        contents.cell_data[name] = common.by_block(contents, np.array(values))
    return contents


def write(path: Path, contents: meshio.Mesh) -> None:
    """A new file."""
    import pyvista
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    grid = pyvista.from_meshio(meshio.Mesh(contents.points, contents.cells))
    grid.point_data.update(contents.point_data)
    grid.cell_data.update({name: np.concatenate(v) for name, v in contents.cell_data.items()})
    grid.field_data.update(contents.field_data)
    for data in (grid.point_data, grid.cell_data, grid.field_data):
        for name, values in data.items():  # VTK's name for 64-bit integers is one that meshio lacks
            if values.dtype == np.int64 and np.array_equal(values, values.astype(np.int32)):
                data[name] = values.astype(np.int32)
    if path.suffix.lower() == ".vtk":
        writer = vtkUnstructuredGridWriter()
        writer.SetFileTypeToBinary()
        writer.SetFileVersion(42)  # which older programs, and meshio, read too
    else:
        writer = vtkXMLUnstructuredGridWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    with pyvista.vtk_verbosity("off"):
        if not writer.Write() or writer.GetErrorCode():
            raise OSError(f"{path} could not be written")
