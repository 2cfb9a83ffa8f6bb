"""PyVista plotters that need no display, and the check that OpenGL is there at all."""

import functools
import importlib.util
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tracemesh import checks
from tracemesh.errors import InputError
from tracemesh.io.atomic import check_writable, replacing

#: Without OpenGL, VTK ends the process, so another process tries first.
_PROBE = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.Render()
raise SystemExit(not window.SupportsOpenGL())
"""


class NoPicture(InputError):
    """This machine cannot draw."""


@functools.cache
def _can_render() -> bool:
    if importlib.util.find_spec("pyvista") is None:
        return False
    try:
        probe = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True, timeout=120)
    except subprocess.TimeoutExpired:
        return False
    return probe.returncode == 0


def _has_display() -> bool:
    return sys.platform != "linux" or any(map(os.environ.get, ["DISPLAY", "WAYLAND_DISPLAY"]))


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def check_picture(file: Path) -> None:
    """Refuse a picture that could not be written."""
    checks.choice(f"The suffix of {file}", file.suffix.lower(), [".png", ".jpg", ".jpeg"])
    check_writable(file)


@contextmanager
def plotter(
    shape: tuple[int, int], panel: tuple[int, int], *, window: bool = False
) -> Iterator[Any]:
    """A plotter of rows and columns of panels, each so many pixels wide and high."""
    window = window and not _in_notebook()
    if window and not _has_display():
        raise InputError("There is no display to open a window on: pass file='picture.png'.")
    if not _can_render():
        raise NoPicture(
            "PyVista finds no OpenGL here: install libegl1, libgl1 and libgl1-mesa-dri, or run "
            "`tracemesh plot` on another machine."
        )
    import pyvista

    size = [panel[0] * shape[1], panel[1] * shape[0]]
    with pyvista.vtk_verbosity("error"):  # VTK warns that there is no X server, then uses EGL
        canvas = pyvista.Plotter(
            off_screen=not window, notebook=False, shape=shape, window_size=size, border=False
        )
        try:
            canvas.set_background("white")
            yield canvas
        finally:
            canvas.close()


def finish(canvas: Any, file: Path | None) -> None:
    """Write the picture, or without a file show it."""
    if file is not None:
        with replacing(file) as draft:
            canvas.screenshot(draft)
    elif _in_notebook():
        from IPython.display import display
        from PIL import Image

        display(Image.fromarray(canvas.screenshot()))
    else:
        canvas.show()


def picture(file: Path, draw: Callable[[Path], object]) -> str:
    """Draw a picture that a result can do without. Return why there is none, or ""."""
    try:
        draw(file)
    except NoPicture as error:
        return f"{file.name} was not drawn. {error}"
    return ""
