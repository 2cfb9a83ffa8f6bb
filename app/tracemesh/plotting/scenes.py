"""Draws whole meshes side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from scipy.spatial.transform import Rotation

from tracemesh.plotting.canvas import finish, plotter
from tracemesh.plotting.grids import drawable, is_curved, surface_and_edges

#: Pixels along a panel's longer side, and the greatest width of a picture.
SIDE, WIDTH = 900, 1800
#: The default colour scale is light, so that the edges show on it.
COLOURS = ("#9cc6ec", "#fafaf7", "#f9bb98")
#: Edges have their full width on cells of this many pixels, and are thinner on smaller ones.
FULL_WIDTH_PIXELS = 14
#: The view of a surface and the cut behind it: across a corner, and slightly from above.
OBLIQUE = Rotation.from_euler("zx", [-210, -75], degrees=True).as_matrix()


@dataclass(frozen=True)
class Panel:
    """A mesh to draw.

    Attributes:
        grid: A PyVista or a meshio mesh.
        field: The point or cell data to colour by.
        limits: The ends of the colour scale, in place of the field's range.
        colours: Those of the scale, from its lower end to its upper one.
        view: The part of a plane mesh to show: ``(x0, x1, y0, y1)``.
        lines: Curves to draw over the mesh, of shape ``(curves, points, 3)``.
        surface: A PyVista surface to draw in front of the cut through a 3D mesh. Then z is up.
    """

    grid: Any
    title: str = ""
    field: str | None = None
    edges: bool = True
    limits: tuple[float, float] | None = None
    colours: Sequence[str] = COLOURS
    view: tuple[float, float, float, float] | None = None
    lines: np.ndarray | None = None
    surface: Any = None


def _points(grid: Any) -> np.ndarray:
    is_line = isinstance(grid, meshio.Mesh) and max(block.dim for block in grid.cells) == 1
    points = drawable(grid).points if is_line else grid.points
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def _is_plane(grid: Any) -> bool:
    sides = np.ptp(_points(grid), axis=0)
    return bool(sides[2] <= 1e-9 * sides.max())


def _view(panel: Panel) -> np.ndarray:
    points = _points(panel.grid)[:, :2]
    bounds = np.column_stack([points.min(axis=0), points.max(axis=0)])
    return bounds if panel.view is None else np.reshape(panel.view, (2, 2))


def _crop(canvas: Any, view: tuple[float, float, float, float]) -> None:
    import pyvista

    for actor in canvas.renderer.GetActors():
        for axis, sign, place in zip((0, 0, 1, 1), (1, -1, 1, -1), view, strict=True):
            unit = np.eye(3)[axis]
            actor.GetMapper().AddClippingPlane(pyvista.generate_plane(sign * unit, place * unit))


def _edge_colours(grid: Any, size: tuple[int, int], panel: Panel, *, plane: bool) -> np.ndarray:
    """RGBA at each point. A line is a pixel wide, so a thinner one is drawn as more transparent."""
    measure, dim = ("Area", 2) if plane else ("Volume", 3)
    sizes = grid.linear_copy().compute_cell_sizes(length=False, area=plane, volume=not plane)
    sizes.point_data.clear()
    widths = abs(sizes.ctp(pass_cell_data=False)[measure]) ** (1 / dim)
    extent = np.ptp(_view(panel), axis=1) if plane else np.ptp(grid.points, axis=0)
    pixels = widths * max(size) / extent.max()
    # The middle nodes of curved cells belong to no straight cell.
    pixels = np.where(pixels > 0, pixels, np.median(pixels[pixels > 0]) if pixels.any() else 0)
    opacities = np.clip(pixels / FULL_WIDTH_PIXELS, 0.2, 0.85)
    return np.column_stack([np.full((len(pixels), 3), 25), 255 * opacities]).astype(np.uint8)


def _draw(canvas: Any, panel: Panel, size: tuple[int, int], index: int) -> None:
    import pyvista
    from matplotlib.colors import LinearSegmentedColormap

    grid, plane = drawable(panel.grid), _is_plane(panel.grid)
    if not plane:  # whole cells on one side of the middle, so that their shapes show
        axis = np.argmin(np.ptp(grid.points, axis=0)[::-1].round(9) / grid.length)
        normal = np.eye(3)[2 - axis if panel.surface is None else 1]
        grid = grid.extract_cells((grid.cell_centers().points - grid.center) @ normal < 0)
        grid = grid.copy(deep=False)
    grid.point_data["tracemesh:edges"] = _edge_colours(grid, size, panel, plane=plane)
    surface, edges = surface_and_edges(grid, plane=plane, curved=is_curved(panel.grid))
    bar = {
        "title": f"{panel.field}{' ' * index}",  # panels with one title would share one bar
        "color": "black",
        "n_labels": 2,
        "fmt": "%.3g",
        "label_font_size": 14,
        "title_font_size": 14,
        "width": 0.6,
        "height": 40 / size[1],
        "position_x": 0.2,
        "position_y": 4 / size[1],
    }
    filling = {"color": "white"} if panel.field is None else {"scalars": panel.field}
    faces = canvas.add_mesh(
        surface,
        cmap=LinearSegmentedColormap.from_list("", panel.colours),
        clim=panel.limits,
        lighting=not plane,
        ambient=0.5,
        diffuse=0.55,
        scalar_bar_args=bar,
        **filling,
    )
    if panel.edges:
        # Faces are drawn slightly further back, or they would hide parts of their own edges.
        faces.mapper.SetResolveCoincidentTopologyToPolygonOffset()
        faces.mapper.SetRelativeCoincidentTopologyPolygonOffsetParameters(1.5, 1.5)
        canvas.add_mesh(edges, scalars="tracemesh:edges", rgba=True, line_width=1, lighting=False)
    if panel.lines is not None:
        pairs = np.stack([panel.lines[:, :-1], panel.lines[:, 1:]], axis=2).reshape(-1, 3)
        canvas.add_mesh(pyvista.line_segments_from_points(pairs), color="crimson", line_width=2)
    if panel.surface is not None and panel.surface.n_points:
        canvas.add_mesh(panel.surface, color="#f2d16b", smooth_shading=True, ambient=0.25)
    if panel.view is not None:
        _crop(canvas, panel.view)
    canvas.add_text(panel.title, position="upper_edge", font_size=11, color="black")
    if panel.surface is not None:
        _fit(canvas, _points(panel.grid), OBLIQUE, size)
    elif plane:
        corners = np.column_stack([_view(panel).T, [grid.center[2]] * 2])
        _fit(canvas, corners, np.eye(3), size)
    else:
        canvas.view_vector(normal + 0.35, viewup=np.roll(normal, -1))


def _fit(canvas: Any, points: np.ndarray, axes: np.ndarray, size: tuple[int, int]) -> None:
    """Fill the panel with the points. The rows of ``axes`` point right, up and at the viewer."""
    seen, camera = points @ axes.T, canvas.camera
    middle, sides = (seen.min(axis=0) + seen.max(axis=0)) / 2, np.ptp(seen, axis=0)
    # Room for the title above, and for the colour bar below.
    pixel = max(sides[0] / (size[0] - 20), sides[1] / (size[1] - 90))
    focus = middle @ axes - 10 * pixel * axes[1]
    canvas.enable_parallel_projection()
    camera.focal_point, camera.position = focus, focus + np.linalg.norm(sides) * axes[2]
    camera.up, camera.parallel_scale = axes[1], pixel * size[1] / 2
    canvas.reset_camera_clipping_range()


def _layout(panels: Sequence[Panel], side: int) -> tuple[tuple[int, int], tuple[int, int]]:
    """Rows and columns, and a panel's size."""
    sides = np.ptp(_view(panels[0]), axis=1) if _is_plane(panels[0].grid) else np.ones(2)
    if panels[0].surface is not None:
        sides = np.ptp(_points(panels[0].grid) @ OBLIQUE.T, axis=0)
    aspect = np.clip(sides[0] / sides[1], 0.25, 8)
    columns = (
        1
        if aspect > 2
        else min(len(panels), 3 if aspect > 0.7 and len(panels) != 4 else 2 if aspect > 0.7 else 6)
    )
    width = min(side * aspect if aspect < 1 else side * aspect**0.4, WIDTH / columns)
    return (-(-len(panels) // columns), columns), (int(width), int((width - 20) / aspect) + 90)


def draw(panels: Sequence[Panel], file: Path | None) -> None:
    """Draw to a file, or in a window."""
    shape, size = _layout(panels, SIDE)
    with plotter(shape, size, window=file is None) as canvas:
        for index, panel in enumerate(panels):
            canvas.subplot(*divmod(index, shape[1]))
            _draw(canvas, panel, size, index)
        finish(canvas, file)


def images(panels: Sequence[Any], side: int) -> list[np.ndarray]:
    """An image of each panel. Each entry is called to make its panel."""
    shape, size = _layout([panels[0]()], side)
    result = []
    with plotter(shape, size) as canvas:
        for make in panels:
            canvas.clear()
            _draw(canvas, make(), size, 0)
            canvas.render()
            result.append(canvas.screenshot())
    return result
