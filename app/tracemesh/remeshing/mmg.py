"""Finds MMG and runs it, on one rank. As a separate program, it cannot take the run down."""

import copy
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import meshio
import numpy as np

from tracemesh.arrays import Reals
from tracemesh.errors import InputError, SolveError
from tracemesh.io import medit, meshfile
from tracemesh.io.contents import text_rows

#: Names the folder of the programs.
VARIABLE = "TRACEMESH_MMG"
#: The greatest ratio in length of neighbouring edges. MMG's own 1.3 spends many cells on grading.
GRADATION = 2.0
#: MMG's own defaults, which hold for a mesh of unit size: the angle at which facets make a ridge,
#: and how far a curved side may be off its surface.
KINK, DEPARTURE = 45, 0.01
#: Where cells must be saved, it may be as far off as the coarsest smooth sides are.
LOOSE_DEPARTURE = 0.05
#: MMG has hung after so many seconds, and so many more for each cell, old or new. Thin
#: tetrahedra, which are its slowest work, take a fifth of that.
PATIENCE, PATIENCE_A_CELL = 20.0, 5e-3
#: Likewise its megabytes, of which it needs a tenth. By default it lays out half the machine's,
#: which takes longer than remeshing a small mesh.
MEMORY, MEMORY_A_CELL = 100, 3e-3


def find(dim: int) -> str:
    """The program for a dimension: in the variable's folder, or on the path, or beside Python."""
    chosen = os.path.expanduser(os.environ.get(VARIABLE, ""))
    folders = chosen or os.pathsep.join([*os.get_exec_path(), str(Path(sys.executable).parent)])
    for name in (f"mmg{dim}d_O3", f"mmg{dim}d"):
        if program := shutil.which(name, path=folders):
            return os.path.abspath(program)
    raise InputError(
        f"Remeshing needs MMG's program mmg{dim}d_O3, which is not "
        f"{f'in {chosen}' if chosen else 'on the path'}: install it with `conda create --prefix "
        f"~/mmg --channel conda-forge mmgsuite`, and set {VARIABLE}=~/mmg/bin."
    )


def _write_metric(path: Path, metric: Reals) -> None:
    count, dim, _ = metric.shape
    rows = metric[:, *np.tril_indices(dim)]
    head = f"MeshVersionFormatted 2\nDimension {dim}\nSolAtVertices\n{count}\n1 3\n"
    path.write_bytes(head.encode() + text_rows(rows, ["%r"] * rows.shape[1]) + b"End\n")


def run(
    mesh: meshio.Mesh, metric: Reals, unstretching: Reals, cells: int, is_loose: bool
) -> meshio.Mesh:
    """The mesh whose edges have unit length in a metric. It should have about so many cells.

    MMG rounds the cells at corners and grades from there, so it gets a thin domain unstretched.
    """
    mesh, stretching = copy.copy(mesh), np.linalg.inv(unstretching)
    mesh.points, metric = mesh.points @ unstretching, stretching @ metric @ stretching
    count = cells + len(mesh.cells[-1])
    limit = PATIENCE + PATIENCE_A_CELL * count
    words = [find(metric.shape[1]), "-in", "old.mesh", "-sol", "old.sol", "-out", "new.meshb"]
    words += ["-m", str(round(MEMORY + MEMORY_A_CELL * count)), "-hgrad", str(GRADATION)]
    words += ["-opnbdy"]  # keep tagged facets within a region too
    words += ["-nofem"] * is_loose  # so that an inner edge may join two vertices of the sides
    # The mesh lists its corners and ridges, and the metric holds its curves. These are backstops.
    departure = (LOOSE_DEPARTURE if is_loose else DEPARTURE) * np.ptp(mesh.points, axis=0).max()
    words += ["-ar", str(KINK), "-hausd", str(departure)]
    with tempfile.TemporaryDirectory(prefix="tracemesh-") as name:
        folder = Path(name)
        medit.write(folder / "old.mesh", mesh, [medit.TAGS])
        _write_metric(folder / "old.sol", metric)
        try:
            with (folder / "log").open("wb") as log:
                subprocess.run(words, cwd=folder, stdout=log, stderr=log, timeout=limit, check=True)
            new = meshfile.read(folder / "new.meshb")
            new.points = new.points @ stretching
            return new
        except subprocess.TimeoutExpired:
            trouble = f"did not end within {limit:.0f} s"
        except subprocess.CalledProcessError as error:
            lines = (folder / "log").read_text(errors="replace").splitlines()
            said = next((line.strip(" #") for line in lines if "## Err" in line), "no message")
            trouble = f"failed with status {error.returncode} ({said})"
        except (ValueError, OSError):
            trouble = "gave no mesh that can be read"
    raise failure(trouble)


def failure(trouble: str) -> SolveError:
    """The error for anything that MMG has done wrong."""
    return SolveError(
        f"MMG {trouble}. The mesh and the mover are as they were: go on with them, remesh sooner, "
        "ask for another number of cells, or bound the metric with limited()."
    )
