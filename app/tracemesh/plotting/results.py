"""Pictures of what a run has left in its folder."""

import csv
import functools
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np

from tracemesh.errors import InputError
from tracemesh.io import meshfile, names
from tracemesh.io.atomic import replacing
from tracemesh.io.contents import spanning_axes
from tracemesh.io.roles import Roles
from tracemesh.plotting.charts import Chart, draw_charts
from tracemesh.plotting.scenes import Panel, draw, images

SNAPSHOTS, MOVIE_FRAMES, MOVIE_SIDE = 4, 60, 480


class Series:
    """The frames of a time-dependent run."""

    def __init__(self, folder: Path) -> None:
        try:
            entries = list(ElementTree.parse(folder / names.SERIES).iter("DataSet"))
            self.times = np.array([float(entry.attrib["timestep"]) for entry in entries])
            self._files = [folder / entry.attrib["file"] for entry in entries]
        except (ElementTree.ParseError, KeyError, ValueError):
            raise InputError(f"{folder / names.SERIES} is damaged: run with --resume.") from None
        if not entries:
            raise InputError(f"{folder} has no frame yet: wait for the run, or resume it.")

    def at(self, t: float) -> Any:
        """The mesh and fields of the nearest frame."""
        import pyvista

        file = self._files[int(np.argmin(abs(self.times - t)))]
        if not file.is_file():
            raise InputError(f"The frame {file} is missing: run the case again.")
        return pyvista.read(file)

    def spread(self, count: int) -> np.ndarray:
        """The times of at most ``count`` frames, from the first to the last."""
        wanted = np.linspace(self.times[0], self.times[-1], count)
        return self.times[np.unique(abs(self.times - wanted[:, None]).argmin(axis=1))]

    def limits(self, field: str | None) -> tuple[float, float]:
        """One colour scale for all frames: the range of the middle one."""
        grid = self.at(self.times[len(self.times) // 2])
        return grid.get_data_range(choose_field(grid, field))

    def panel(self, t: float, field: str | None = None, title: str = "", **more: Any) -> Panel:
        """A frame, coloured by its first field unless another is named; in 3D with φ = 0."""
        grid = self.at(t)
        if "phi" in grid.point_data and np.ptp(grid.points[:, 2]):
            more["surface"] = grid.contour([0], "phi").clean()
        return Panel(grid, f"{title}t = {t:.3g}", choose_field(grid, field), **more)


def choose_field(grid: Any, field: str | None) -> str | None:
    """The named data of a mesh, or its first."""
    known = [name for name in [*grid.point_data, *grid.cell_data] if ":" not in name]
    if field is not None and field not in known:
        raise InputError(f"There is no field {field!r}: choose from {', '.join(known) or 'none'}.")
    return field or next(iter(known), None)


def draw_runs(folders: Mapping[str, Path], file: Path) -> None:
    """The bare meshes of static runs, by title."""
    draw([Panel(meshio.vtu.read(f / names.MESH), title) for title, f in folders.items()], file)


def _draw_history(folder: Path, file: Path) -> None:
    with (folder / names.HISTORY).open(newline="") as stream:
        rows = list(csv.DictReader(stream))
    columns = {key: [float(row[key]) for row in rows] for key in rows[0]}
    t = columns.pop("t")
    draw_charts(
        [Chart(k, {"": (t, v)}, logarithmic="error" in k) for k, v in columns.items()], file
    )


def _draw_movie(series: Series, field: str | None, file: Path) -> None:
    from PIL import Image

    limits = series.limits(field)
    panels = [
        functools.partial(series.panel, t, field, limits=limits)
        for t in series.spread(MOVIE_FRAMES)
    ]
    frames = [Image.fromarray(image).quantize(64) for image in images(panels, MOVIE_SIDE)]
    with replacing(file) as draft:
        frames[0].save(draft, save_all=True, append_images=frames[1:], duration=120, loop=0)


def file_panel(contents: meshio.Mesh, title: str, field: str | None) -> Panel:
    """A file's cells of the highest dimension, coloured by a field or else by their tags."""
    dim = max(block.dim for block in contents.cells)
    chosen = [i for i, block in enumerate(contents.cells) if block.dim == dim]
    data = {name: [blocks[i] for i in chosen] for name, blocks in contents.cell_data.items()}
    axes = spanning_axes(contents.points, 2) if dim == 2 else None
    points = contents.points if axes is None else contents.points[:, axes]
    grid = meshio.Mesh(points, [contents.cells[i] for i in chosen], contents.point_data, data)
    tags = [name for name in Roles.of(grid).tags if np.ptp(np.concatenate(data[name])) > 0]
    return Panel(grid, title, choose_field(grid, field) or next(iter(tags), None))


def captions(figures: Mapping[str, Any]) -> tuple[str, str]:
    """The titles of a mesh before and after it was adapted, from the figures of a summary."""
    before, gain = figures["before"], figures.get("report", {}).get("gain")
    if figures.get("l2_error"):
        first, last = before["l2_error"], figures["l2_error"]
        return (
            f"before: L2 error {first:.2e}",
            f"after: L2 error {last:.2e}, gain {first / last:.3g}",
        )
    if "cells" in before:
        return f"before: {before['cells']} cells", f"after: {figures['cells']} cells"
    if gain is not None:
        return "before", f"after: predicted gain {gain:.3g}"
    return f"before: Q_eq {before['q_eq']:.3g}", f"after: Q_eq {figures['q_eq']:.3g} (1 is best)"


def _static_panels(folder: Path, field: str | None) -> list[Panel]:
    """The mesh before and after. A folder of an earlier release has only the second."""
    try:
        titles = captions(json.loads((folder / names.SUMMARY).read_text("utf-8")))
    except (OSError, ValueError, KeyError, TypeError):
        titles = "before", "after"
    after = file_panel(meshfile.read(folder / names.MESH), titles[1], field)
    if not (folder / names.FIRST_MESH).is_file():
        return [after]
    first = meshfile.read(folder / names.FIRST_MESH)
    shared = after.field if after.field in [*first.point_data, *first.cell_data] else None
    return [file_panel(first, titles[0], shared), after]


def pictures(folder: Path, field: str | None, *, movie: bool) -> dict[str, Callable[[Path], None]]:
    """The names of a run's pictures, each with what draws it."""
    if (folder / names.SERIES).is_file():
        series = Series(folder)
        limits = series.limits(field)
        times = series.spread(SNAPSHOTS + 1)[-SNAPSHOTS:]
        work: dict[str, Callable[[Path], None]] = {
            names.HISTORY_PICTURE: functools.partial(_draw_history, folder),
            names.SNAPSHOTS: functools.partial(
                draw, [series.panel(t, field, limits=limits) for t in times]
            ),
        }
        return work | (
            {names.MOVIE: functools.partial(_draw_movie, series, field)} if movie else {}
        )
    if (folder / names.MESH).is_file():
        return {names.MESH_PICTURE: functools.partial(draw, _static_panels(folder, field))}
    raise InputError(f"{folder} holds no results: name a folder that `tracemesh run` wrote.")
