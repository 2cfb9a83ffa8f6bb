"""Reads and writes a mesh file of any supported format, on one rank."""

import contextlib
import io
import warnings
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io import gmsh, medit, vtk, xdmf
from tracemesh.io.atomic import check_writable, replacing

FORMATS: dict[str, Any] = {
    ".msh": gmsh,
    ".xdmf": xdmf,
    ".xmf": xdmf,
    ".vtu": vtk,
    ".vtk": vtk,
    ".mesh": medit,
    ".meshb": medit,
}


def _format(path: Path) -> Any:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"The format of {path} is unknown: use one of {', '.join(FORMATS)}.")
    return FORMATS[path.suffix.lower()]


def _check(contents: meshio.Mesh) -> None:
    count = len(contents.points)
    if not any(map(len, contents.cells)):
        raise InputError("has no cells: mesh the domain, and save it again")
    if any(len(b) and not 0 <= b.data.min() <= b.data.max() < count for b in contents.cells):
        raise InputError("has a cell with a vertex that it lacks: save it again")
    if not np.isfinite(contents.points).all():
        raise InputError("has a vertex that is NaN or infinite: mend the mesh")
    for name, values in contents.point_data.items():
        if len(values) != count:
            raise InputError(f"has {len(values)} values of {name!r} for {count} vertices: mend it")


def read(path: Path) -> meshio.Mesh:
    """All that a file holds."""
    if not path.is_file():
        raise InputError(f"There is no file {path}: check the path.")
    module = _format(path)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            contents = module.read(path)
        _check(contents)
    except InputError as error:
        raise InputError(f"{path} {error}.") from None
    except PermissionError:
        raise
    except Exception as error:  # the libraries fail in many ways on a broken file
        detail = " ".join(f"{type(error).__name__}: {error}".split())[:100].rstrip(": ")
        raise InputError(
            f"{path} is cut short, damaged or of another format ({detail}): copy or save it again."
        ) from error
    contents.points = contents.points.astype(np.float64)
    return contents


def check_output(path: Path, source: Path, *, overwrite: bool) -> None:
    """Refuse an output that cannot be written, or that would replace the input unasked."""
    written = xdmf.companions(path) if _format(path) is xdmf else {path}
    for file in written:
        check_writable(file)
    inputs = (
        xdmf.companions(source) | xdmf.heavy_files(source) if _format(source) is xdmf else {source}
    )
    for file in () if overwrite else written:
        if any(file.exists() and kept.exists() and file.samefile(kept) for kept in inputs):
            raise InputError(f"{file} is the input: name another output, or add --overwrite.")


def write(path: Path, contents: meshio.Mesh, source: Path) -> list[str]:
    """Replace a file with what was read from ``source``. Return what its format cannot hold."""
    module, notes = _format(path), []
    contents.point_data.pop(common.PINNED, None)
    same = module is _format(source) and ".meshb" not in (
        path.suffix.lower(),
        source.suffix.lower(),
    )
    with replacing(path) as draft, contextlib.redirect_stderr(io.StringIO()):
        if same and module is not vtk:
            module.rewrite(source, draft, contents)
        else:
            module.write(draft, contents)
        stale = (
            xdmf.facet_file(path)
            if module is xdmf and not xdmf.facet_file(draft).exists()
            else None
        )
    if stale:
        stale.unlink(missing_ok=True)  # it would be read with the new mesh
    dims = {block.dim for block in contents.cells}
    if not same and module is medit:
        data = [*contents.point_data, *contents.cell_data]
        lost = [n for n in data if ":" not in n and n not in common.tags_first(contents)[:1]]
        notes += [f"the field {name}" for name in lost] + ["the tags' names"] * bool(
            contents.field_data
        )
    if not same and min(dims) < {medit: 1, xdmf: max(dims) - 1}.get(module, 0):
        notes.append("tagged points and edges")
    if not same and contents.gmsh_periodic:
        notes.append("the periodic links")
    return notes
