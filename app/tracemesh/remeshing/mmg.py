"""Finds MMG and runs it, on one rank. As a separate program, it cannot crash the run."""

import copy
import ctypes
import os
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import meshio
import numpy as np

from tracemesh.arrays import Reals
from tracemesh.errors import InputError, SolveError
from tracemesh.io import medit, meshfile
from tracemesh.io.contents import text_rows

#: Names the folder of the programs.
VARIABLE = "TRACEMESH_MMG"
#: MMG's CMake ends a program's name with its build type. The fastest comes first.
BUILDS = ("_O3", "", "_O3d", "_Os", "_debug")
#: The greatest ratio in length of neighbouring edges. MMG's own 1.3 spends many cells on grading.
GRADATION = 2.0
#: MMG's own defaults, which hold for a mesh of unit size: the angle at which facets make a ridge,
#: and the Hausdorff distance of a curved boundary from its surface.
KINK, DEPARTURE = 45, 0.01
#: The Hausdorff distance when cells must be saved: that of the coarsest smooth boundaries.
LOOSE_DEPARTURE = 0.05
#: MMG's time limit in seconds, and its increase for each cell, old or new. Thin
#: tetrahedra, which are its slowest work, take a fifth of that.
TIME_LIMIT, TIME_LIMIT_PER_CELL = 20.0, 5e-3
#: The megabytes that MMG may take. By default it reserves half the machine's, which takes longer
#: than remeshing a small mesh. MMG and the gathered meshes together need about this much.
MEMORY, MEMORY_PER_CELL = 100, 3e-3
#: The files in which the two versions of Linux's control groups give a container's memory.
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
#: What a batch system or a closed terminal sends.
FATAL_SIGNALS = (signal.SIGTERM, signal.SIGHUP)
#: More than C's ``struct sigaction`` takes on any system.
SIGACTION_BYTES = 512


def find(dim: int) -> str:
    """The program for a dimension: in the variable's folder, or on the path, or beside Python."""
    chosen = os.path.expanduser(os.environ.get(VARIABLE, ""))
    folders = chosen or os.pathsep.join([*os.get_exec_path(), str(Path(sys.executable).parent)])
    for ending in BUILDS:
        if program := shutil.which(f"mmg{dim}d{ending}", path=folders):
            return os.path.abspath(program)
    raise InputError(
        f"Remeshing needs MMG's program mmg{dim}d_O3, which is not "
        f"{f'in {chosen}' if chosen else 'on the path'}: install it with `conda create --prefix "
        f"~/mmg --channel conda-forge mmgsuite`, and set {VARIABLE}=~/mmg/bin."
    )


def _megabytes(cells: float) -> int:
    return round(MEMORY + MEMORY_PER_CELL * cells)


def _available_megabytes() -> float:
    """The machine's memory, or the limit of this process or its container if that is lower."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for file in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(Path(file).read_text()))
    return min(limit for limit in limits if limit > 0) / 1e6


def check_memory(old_cells: int, new_cells: float) -> None:
    """Refuse a new mesh that this machine has too little memory for."""
    needed, available = _megabytes(old_cells + new_cells), _available_megabytes()
    if needed > available:
        raise InputError(
            f"Remeshing from {old_cells:,} to {new_cells:,.0f} cells needs about "
            f"{needed / 1000:,.1f} GB of memory on rank 0, which has {available / 1000:,.1f} GB: "
            "ask for fewer cells or a larger error, or refine a smaller mesh with DOLFINx."
        )


@contextmanager
def _cleanup_before_signals() -> Iterator[None]:
    """Let a fatal signal unwind the block first, which stops MMG and deletes its files.

    A signal that the program ignores, or handles in Python, is left to the program.
    """
    caught: list[int] = []

    def unwind(number: int, _: object) -> None:
        caught.append(number)
        if len(caught) == 1:  # a second signal must not interrupt the cleanup
            raise SystemExit(128 + number)

    numbers = []
    if threading.current_thread() is threading.main_thread():
        numbers = [n for n in FATAL_SIGNALS if signal.getsignal(n) in (signal.SIG_DFL, None)]
    # Python cannot see a handler that was set from C, as PETSc's is, and so cannot restore it.
    sigaction = ctypes.CDLL(None).sigaction
    actions = {number: ctypes.create_string_buffer(SIGACTION_BYTES) for number in numbers}
    for number, action in actions.items():
        sigaction(number, None, action)
    try:
        for number in numbers:
            signal.signal(number, unwind)
        yield
    finally:
        for number, action in actions.items():
            signal.signal(number, signal.SIG_DFL)
            sigaction(number, action, None)
        if caught:
            signal.raise_signal(caught[0])


def _message(log: str) -> str:
    """What MMG's output says of a failure: its first error, and its last other remark or line."""
    lines = [line.strip() for line in log.splitlines() if line.strip(" #\t")]
    remarks = [line for line in lines if line.startswith("##")]
    errors = [line for line in remarks if "err" in line.lower()]
    chosen = dict.fromkeys([*errors[:1], *(remarks or lines)[-1:]])
    return " ".join(line.strip("# ") for line in chosen) or "no message"


def _write_metric(path: Path, metric: Reals) -> None:
    count, dim, _ = metric.shape
    rows = metric[:, *np.tril_indices(dim)]
    head = f"MeshVersionFormatted 2\nDimension {dim}\nSolAtVertices\n{count}\n1 3\n"
    path.write_bytes(head.encode() + text_rows(rows, ["%r"] * rows.shape[1]) + b"End\n")


def run(
    mesh: meshio.Mesh, metric: Reals, unstretching: Reals, cells: int, is_loose: bool
) -> meshio.Mesh:
    """The mesh whose edges have unit length in a metric. It should have about so many cells.

    MMG makes isotropic cells at corners and grades from there, so it gets a thin domain
    unstretched.
    """
    mesh, stretching = copy.copy(mesh), np.linalg.inv(unstretching)
    mesh.points, metric = mesh.points @ unstretching, stretching @ metric @ stretching
    count = cells + len(mesh.cells[-1])
    limit = TIME_LIMIT + TIME_LIMIT_PER_CELL * count
    words = [find(metric.shape[1]), "-in", "old.mesh", "-sol", "old.sol", "-out", "new.meshb"]
    words += ["-m", str(_megabytes(count)), "-hgrad", str(GRADATION)]
    words += ["-opnbdy"]  # keep tagged facets within a region too
    # Otherwise the lengths of the required edges would replace the metric at and near them.
    words += ["-nosizreq", "-hgradreq", "-1"]
    if is_loose:
        words.append("-nofem")  # so that an inner edge may join two boundary vertices
    # The mesh lists its corners and ridges, and the metric resolves its curves. These are
    # fallbacks.
    departure = (LOOSE_DEPARTURE if is_loose else DEPARTURE) * np.ptp(mesh.points, axis=0).max()
    words += ["-ar", str(KINK), "-hausd", str(departure)]
    with _cleanup_before_signals(), tempfile.TemporaryDirectory(prefix="tracemesh-") as name:
        folder = Path(name)
        medit.write(folder / "old.mesh", mesh, [medit.TAGS])
        _write_metric(folder / "old.sol", metric)
        try:
            with (folder / "log").open("wb") as log:
                ended = subprocess.run(words, cwd=folder, stdout=log, stderr=log, timeout=limit)
        except subprocess.TimeoutExpired:
            raise failure(f"did not end within {limit:.0f} s") from None
        except OSError as error:
            raise InputError(
                f"MMG's program {words[0]} could not be started ({error.strerror}): install a "
                f"build for this machine, or point {VARIABLE} to one."
            ) from None
        said = _message((folder / "log").read_text(errors="replace"))
        if ended.returncode:
            raise failure(f"failed with status {ended.returncode} ({said})")
        try:
            new = meshfile.read(folder / "new.meshb")
        except (ValueError, OSError):
            raise failure(f"gave no mesh that can be read ({said})") from None
    new.points = new.points @ stretching
    return new


def failure(trouble: str) -> SolveError:
    """The error for anything that MMG has done wrong."""
    return SolveError(
        f"MMG {trouble}. The mesh and the mover are unchanged: continue with them, remesh "
        "earlier, request another number of cells, or bound the metric with limited()."
    )
