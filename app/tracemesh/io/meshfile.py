"""Reads and writes a mesh file of any supported format, on one rank."""

import contextlib
import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from tracemesh.errors import InputError
from tracemesh.io import abaqus, exodus, gmsh, med, medit, pvtu, selection, su2, vtk, xdmf
from tracemesh.io import contents as common
from tracemesh.io.atomic import check_writable, replacing
from tracemesh.io.roles import Roles

FORMATS: dict[str, Any] = {
    ".msh": gmsh,
    ".xdmf": xdmf,
    ".xmf": xdmf,
    ".vtu": vtk,
    ".vtk": vtk,
    ".mesh": medit,
    ".meshb": medit,
}
READ_ONLY: dict[str, Any] = {".pvtu": pvtu, ".inp": abaqus, ".su2": su2}
READ_ONLY |= dict.fromkeys([".med", ".rmed", ".mmed"], med)
READ_ONLY |= dict.fromkeys([".e", ".exo", ".ex2", ".g", ".gen"], exodus)
_BY_GMSH = "convert it with gmsh {name} -save -o {stem}.msh"
_BY_MESHIO = "convert it with meshio convert {name} {stem}.vtu, and check its groups"
_BY_PARAVIEW = "open it in ParaView, apply Merge Blocks, and save it as .vtu"
#: Formats that are not read, by their suffixes: the name, and the way to one that is.
_OTHERS = {
    ".unv": ("I-DEAS Universal", _BY_GMSH),
    ".bdf .nas .fem": ("Nastran", _BY_GMSH),
    ".cgns": ("CGNS", _BY_GMSH),
    ".neu": ("Gambit neutral", _BY_GMSH),
    ".vol": ("Netgen", "export it from Netgen in the Gmsh2 format"),
    ".xml": ("legacy DOLFIN", _BY_MESHIO),
    ".node .ele": ("TetGen or Triangle", _BY_MESHIO),
    ".ugrid": ("AFLR UGRID", _BY_MESHIO),
    ".cas": ("Fluent", _BY_PARAVIEW),
    ".foam": ("OpenFOAM", _BY_PARAVIEW),
    ".pvd .vtm .vtkhdf .vts .vtr .vti .vtp .bp": ("ParaView", _BY_PARAVIEW),
    ".h5": ("HDF5", "name the XDMF file that describes it"),
    ".geo .step .stp .iges .igs .brep .stl": ("geometry", "mesh it first, as with Gmsh"),
}


def _reader(path: Path) -> Any:
    suffix, readers = path.suffix.lower(), FORMATS | READ_ONLY
    if suffix in readers:
        return readers[suffix]
    for suffixes, (name, way) in _OTHERS.items():
        if suffix in suffixes.split():
            way = way.format(name=path.name, stem=path.stem)
            raise InputError(f"{path} is in a format that is not read ({name}): {way}.")
    raise InputError(f"The format of {path} is unknown: use one of {', '.join(readers)}.")


def _writer(path: Path) -> Any:
    if path.suffix.lower() not in FORMATS:
        trouble = "is read, but not written" if path.suffix.lower() in READ_ONLY else "is unknown"
        raise InputError(f"The format of {path} {trouble}: use one of {', '.join(FORMATS)}.")
    return FORMATS[path.suffix.lower()]


def _check(contents: meshio.Mesh) -> None:
    count = len(contents.points)
    if not any(map(len, contents.cells)):
        raise InputError("has no cells: mesh the domain, and save it again")
    if any(len(b) and not 0 <= b.data.min() <= b.data.max() < count for b in contents.cells):
        raise InputError("has a cell with a vertex that it lacks: save it again")
    if contents.points.ndim != 2 or contents.points.shape[1] not in (2, 3):
        raise InputError("has vertices with neither 2 nor 3 coordinates: save it with two or three")
    if not np.isfinite(contents.points).all():
        raise InputError("has a vertex that is NaN or infinite: correct its coordinates")
    for name, values in contents.point_data.items():
        if len(values) != count:
            raise InputError(
                f"has {len(values)} values of {name!r} for {count} vertices: save it again"
            )


def read(path: Path) -> meshio.Mesh:
    """All that a file holds."""
    if not path.is_file():
        raise InputError(f"There is no file {path}: check the path.")
    module = _reader(path)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            contents = module.read(path)
        _check(contents)
    except InputError as error:
        raise InputError(f"{path} {error}.") from None
    except PermissionError:
        raise
    except MemoryError:
        raise InputError(f"{path} is too large for the memory, or has a wrong count.") from None
    except Exception as error:  # the libraries fail in many ways on a broken file
        detail = " ".join(f"{type(error).__name__}: {error}".split())[:100].rstrip(": ")
        raise InputError(
            f"{path} is cut short, damaged or of another format ({detail}): copy or save it again."
        ) from error
    contents.points = contents.points.astype(np.float64)
    return contents


def check_output(path: Path, source: Path, *, overwrite: bool) -> None:
    """Refuse an output that cannot be written, or that would replace the input unasked."""
    written = xdmf.companions(path) if _writer(path) is xdmf else {path}
    for file in written:
        check_writable(file)
    inputs = {source}
    if _reader(source) is xdmf:
        inputs = xdmf.companions(source) | xdmf.heavy_files(source)
    for file in () if overwrite else written:
        if any(file.exists() and kept.exists() and file.samefile(kept) for kept in inputs):
            raise InputError(f"{file} is the input: name another output, or add --overwrite.")


def _kind(contents: meshio.Mesh) -> str:
    return max((block for block in contents.cells if len(block)), key=lambda block: block.dim).type


def check_cells_fit(path: Path, contents: meshio.Mesh, source: Path | None) -> None:
    """Refuse an output whose format has no place for a mesh's cells."""
    kind = _kind(contents)
    if not (source and _writer(path) is _reader(source)) and not _writer(path).holds(kind):
        fitting = ", ".join(suffix for suffix, module in FORMATS.items() if module.holds(kind))
        raise InputError(f"The format of {path} cannot hold {kind} cells: use one of {fitting}.")


def write(
    path: Path,
    contents: meshio.Mesh,
    source: Path | None,
    tags: Sequence[str] | None = None,
    preferred: Sequence[str] = (),
) -> list[str]:
    """Replace a file with what was read from ``source``, if any. Return what it cannot hold.

    ``tags`` names the cell data that are tags, the most telling first. By default they are guessed.
    ``preferred`` names the groups that DOLFINx gets where several overlap.
    """
    module, extras = _writer(path), common.extras(contents)
    check_cells_fit(path, contents, source)
    contents.point_data.pop(common.PINNED, None)
    suffixes = [file.suffix.lower() for file in (path, source) if file]
    copied = source and module is _reader(source) and module is not vtk and ".meshb" not in suffixes
    tags = Roles.of(contents).tags if tags is None else tags
    if module in (gmsh, xdmf):
        is_grouped = module is xdmf or selection.is_loadable(contents)
        obstacle = extras.obstacle or "has groups that DOLFINx refuses, or none" * (not is_grouped)
        if copied and (obstacle or preferred) and module.holds(_kind(contents)):
            extras.notes += [f"it is written anew, since {source} {obstacle}"] if obstacle else []
            copied = False
        if not copied:
            selection.sort_nodes(contents)
            selection.merge_repeats(contents)
            selection.arrange(contents, preferred)
            tags = [name for name in tags if name in contents.cell_data]
            selection.unname_hidden(contents, tags)
        elif module is gmsh:
            selection.note_dropped(contents)
    with replacing(path) as draft:
        if copied:
            lost = module.rewrite(source, draft, contents)
        else:
            lost = module.write(draft, contents, tags)
            lost += extras.only_in_own_format
            lost += ["the periodic links"] if extras.periodic_links and module is not gmsh else []
            lost += [f"the list of {name}" for name in extras.medit_lists if module is not medit]
        has_facets = xdmf.facet_file(draft).exists()
    if module is xdmf and not has_facets:
        xdmf.facet_file(path).unlink(missing_ok=True)  # it would be read with the new mesh
    return lost
