"""The public plotting functions."""

from collections.abc import Sequence
from pathlib import Path

import dolfinx
import numpy as np

from tracemesh import checks
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.locate import Locator
from tracemesh.geometry.mesh.formulas import Source
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.io.gather import gather, gather_nodes
from tracemesh.metrics.fields import Field
from tracemesh.mover.mover import MeshMover, physical_metric
from tracemesh.parallel import global_any, on_root
from tracemesh.plotting.canvas import check_picture
from tracemesh.plotting.scenes import Panel, draw

File = str | Path | None


def _show(mesh: dolfinx.mesh.Mesh, panels: Sequence[Panel], file: File) -> None:
    def show() -> None:
        if file is not None:
            check_picture(Path(file))
        draw(panels, None if file is None else Path(file))

    on_root(mesh.comm, show)


def _panel(mesh: dolfinx.mesh.Mesh, field: Source | None, title: str = "") -> Panel:
    checked = UserMesh(mesh, may_be_tangled=True)
    if field is None:
        return Panel(gather(mesh, {}, {}), title)
    sampled = Field(checked, field)
    values = sampled.values(Frame(Locator(checked), checked.coordinates()))
    values = checked.at_nodes(values)
    if sampled.is_complex and not global_any(mesh.comm, values[:, 1::2]):
        values = values[:, ::2]
    values = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    name = getattr(field, "name", "field")
    return Panel(gather(mesh, {name: values}, {}), title, name)


def plot_mesh(mesh: dolfinx.mesh.Mesh, field: Source | None = None, *, file: File = None) -> None:
    """Plot a mesh, optionally coloured by a field.

    Args:
        mesh: The mesh, which may be tangled.
        field: A Function, a UFL expression or a callable of ``x``. For a vector or tensor field,
            its magnitude is shown.
        file: A ``.png`` or ``.jpg`` file to write, which needs no display. By default the plot is
            shown in a window, or inline in a notebook.

    Raises:
        InputError: If the field is invalid, the file cannot be written, or OpenGL or a required
            display is missing.

    Example:
        >>> from tracemesh import plotting
        >>> plotting.plot_mesh(mesh, u, file="mesh.png")
    """
    _show(mesh, [_panel(mesh, field)], file)


def plot_before_after(mover: MeshMover, field: Source | None = None, *, file: File = None) -> None:
    """Plot the input mesh of a mover beside its current mesh.

    Args:
        mover: The mover.
        field: A field to colour the current mesh by, as in :func:`plot_mesh`.
        file: A ``.png`` or ``.jpg`` file to write, which needs no display. By default the plot is
            shown in a window, or inline in a notebook.

    Raises:
        InputError: If the field is invalid, the file cannot be written, or OpenGL or a required
            display is missing.
    """
    before = gather(mover.mesh, {}, {})
    before.points[:, : Nodes(mover.mesh).dim] = gather_nodes(
        mover.mesh, mover.reference_coordinates
    )
    _show(mover.mesh, [Panel(before, "before"), _panel(mover.mesh, field, "after")], file)


def plot_quality(mover: MeshMover, *, file: File = None) -> None:
    """Plot the quality measures Q_eq, Q_ali and Q_geo of each cell.

    Args:
        mover: The mover, whose :meth:`~tracemesh.MeshMover.quality` is shown.
        file: A ``.png`` or ``.jpg`` file to write, which needs no display. By default the plot is
            shown in a window, or inline in a notebook.

    Raises:
        InputError: If the field is invalid, the file cannot be written, or OpenGL or a required
            display is missing.
    """
    measures = dict(zip(["Q_eq", "Q_ali", "Q_geo"], mover.quality().cells.T, strict=True))
    whole = gather(mover.mesh, {}, measures)
    _show(mover.mesh, [Panel(whole, "", name) for name in measures], file)


def plot_metric(mover: MeshMover, *, count: int = 300, file: File = None) -> None:
    """Plot the target cell shapes of a mover's metric, as ellipses over the mesh.

    All are scaled by one factor. In 3D, each is three rings of an ellipsoid near the cut. Intervals
    are coloured by their target length instead.

    Args:
        mover: The mover.
        count: The approximate number of ellipses.
        file: A ``.png`` or ``.jpg`` file to write, which needs no display. By default the plot is
            shown in a window, or inline in a notebook.

    Raises:
        InputError: If the field is invalid, the file cannot be written, or OpenGL or a required
            display is missing.
    """
    checks.number("count", count, least=1, whole=True)
    mesh, d = mover.mesh, Nodes(mover.mesh).dim
    whole, tensors = gather(mesh, {}, {}), gather_nodes(mesh, physical_metric(mover))
    if d == 1:  # a length is all that it can ask for
        lengths = {"target length": mover.metric_tensors()[:, 0, 0] ** -0.5}
        return _show(mesh, [Panel(gather(mesh, lengths, {}), field=next(iter(lengths)))], file)
    lines = None
    if len(tensors):
        points = whole.points
        sides = np.sort(np.ptp(points, axis=0))
        spacing = np.sqrt(sides[1] * sides[2] / count)
        # The vertex nearest to each point of a lattice.
        boxes = np.rint((points - points.mean(axis=0)) / spacing)
        order = np.argsort(np.linalg.norm(points - points.mean(axis=0) - spacing * boxes, axis=1))
        chosen = order[np.unique(boxes[order], axis=0, return_index=True)[1]]
        values, axes = np.linalg.eigh(tensors[chosen])
        radii = axes * (0.45 * spacing * np.sqrt(values.min() / values))[:, None]
        angles = np.linspace(0, 2 * np.pi, 25)
        planes = [[0, 1]] if d == 2 else [[0, 1], [1, 2], [0, 2]]
        rings = np.einsum("napk,kt->npta", radii[:, :, planes], [np.cos(angles), np.sin(angles)])
        rings = np.pad(rings, [(0, 0)] * 3 + [(0, 3 - d)]) + points[chosen, None, None]
        lines = rings.reshape(-1, len(angles), 3)
    _show(mesh, [Panel(whole, lines=lines)], file)
