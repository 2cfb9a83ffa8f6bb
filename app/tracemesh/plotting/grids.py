"""Turns a mesh of any kind of cell into what VTK draws."""

from typing import Any

import meshio
import numpy as np

from tracemesh.io.vtk import to_grid

#: Intervals are drawn as a strip, this many times as long as it is high.
STRIP = 8
#: A curved edge is drawn as 2 to this power straight pieces, or more.
SUBDIVISIONS = 3


def _strip(mesh: meshio.Mesh) -> meshio.Mesh:
    """A rectangle for each interval."""
    along, count = mesh.points[:, np.argmax(np.ptp(mesh.points, axis=0))], len(mesh.points)
    heights = np.repeat([0, np.ptp(along) / STRIP], count)
    ends = (block.data[:, :2] for block in mesh.cells)
    return meshio.Mesh(
        np.column_stack([np.tile(along, 2), heights]),
        [("quad", np.hstack([each, count + each[:, ::-1]])) for each in ends],
        {name: np.concatenate([values, values]) for name, values in mesh.point_data.items()},
        mesh.cell_data,
    )


def drawable(mesh: Any) -> Any:
    """A PyVista grid with the mesh's data, from one of those or from a meshio mesh."""
    if not isinstance(mesh, meshio.Mesh):
        return mesh
    if max(block.dim for block in mesh.cells) == 1:
        mesh = _strip(mesh)
    grid = to_grid(mesh)
    grid.point_data.update({k: v.reshape(len(v), -1) for k, v in mesh.point_data.items()})
    grid.cell_data.update({k: np.concatenate(v) for k, v in mesh.cell_data.items()})
    return grid


def is_curved(mesh: Any) -> bool:
    """Whether a meshio mesh has faces or cells with nodes that are no corners.

    The frames of a run come as PyVista grids. Their nodes are a field's, and their cells straight.
    """
    blocks = mesh.cells if isinstance(mesh, meshio.Mesh) else []
    return any(block.dim > 1 and block.type[-1].isdigit() for block in blocks)


def surface_and_edges(grid: Any, *, plane: bool, curved: bool) -> tuple[Any, Any]:
    """What is coloured, and the edges of the cells on it."""
    if not curved:
        straight = grid.linear_copy()
        return grid, (
            straight if plane else straight.extract_surface(algorithm=None)
        ).extract_all_edges()
    import pyvista
    from vtkmodules.vtkFiltersGeometry import vtkUnstructuredGridGeometryFilter

    if not plane:  # its outer faces, still curved
        outer = vtkUnstructuredGridGeometryFilter()
        outer.SetInputData(grid)
        outer.Update()
        grid = pyvista.wrap(outer.GetOutput())
    # Once the cells are apart, the rim of each is a boundary.
    pieces = grid.separate_cells().extract_surface(
        nonlinear_subdivision=SUBDIVISIONS, algorithm="dataset_surface"
    )
    return pieces, pieces.extract_feature_edges(
        feature_edges=False, manifold_edges=False, non_manifold_edges=False
    )
