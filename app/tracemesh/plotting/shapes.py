"""Meshes coloured by their cells' scaled Jacobians, above a histogram of those."""

import functools
from collections.abc import Mapping
from pathlib import Path

import meshio
import numpy as np

from tracemesh.io.atomic import replacing
from tracemesh.plotting.canvas import NoPicture
from tracemesh.plotting.results import file_panel
from tracemesh.plotting.scenes import Panel, images

SCALED_JACOBIAN = "scaled Jacobian"
#: Pixels along the longer side of a mesh, and the height of the histogram.
SIDE, CHART = 700, 320


def _panel(title: str, mesh: meshio.Mesh) -> Panel:
    grid = file_panel(mesh, title, SCALED_JACOBIAN).grid
    return Panel(
        grid, title, SCALED_JACOBIAN, limits=(0, 1), colours=("#e8543f", "#fff1b8", "white")
    )


def draw_shapes(meshes: Mapping[str, meshio.Mesh], file: Path) -> None:
    """Draw meshes that have that cell data, by title. Without OpenGL, draw the histogram alone."""
    from matplotlib.figure import Figure

    try:
        views = np.hstack(
            images([functools.partial(_panel, *each) for each in meshes.items()], SIDE)
        )
    except NoPicture:
        views = np.ones((1, SIDE, 3))
    height, width = views.shape[:2]
    figure = Figure(figsize=(width / 100, (height + CHART) / 100), layout="constrained")
    above, below = figure.subplots(2, height_ratios=[height, CHART])
    above.imshow(views)
    above.set_axis_off()
    values = {title: mesh.cell_data[SCALED_JACOBIAN][0] for title, mesh in meshes.items()}
    least = min(0, *map(np.min, values.values()))
    for title, each in values.items():
        below.hist(np.minimum(each, 1), 50, range=(least, 1), alpha=0.55, label=title, log=True)
    below.set(xlabel=SCALED_JACOBIAN, ylabel="cells")
    below.legend()
    with replacing(file) as draft:
        figure.savefig(draft, dpi=100)
