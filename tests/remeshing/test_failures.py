"""What is refused, and what becomes of an MMG that is missing or goes wrong."""

import os
import signal

import meshio
import numpy as np
import pytest

from cells import block
from support import COMM, execute, front, square, tags
from tracemesh import HessianMetric, InputError, MeshMover, SolveError
from tracemesh.io import medit
from tracemesh.parallel import on_root
from tracemesh.remeshing import mmg


def refuses(kind, words, cells=None):
    """Whether remeshing raises this on every rank, and the mover goes on."""
    mesh = square(8)
    marks = tags(mesh, 1, lambda x: np.isclose(x[0], 0))
    mover, first = MeshMover(mesh, HessianMetric(front), facet_tags=marks), mesh.geometry.x.copy()
    with pytest.raises(kind, match=words):
        mover.remesh(cells)
    return np.array_equal(mesh.geometry.x, first) and mover.move().gain > 1


def stand_in(folder, monkeypatch, text, name="mmg2d_O3"):
    """Put a program in MMG's place."""

    def write():
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)

    on_root(COMM, write)
    monkeypatch.setenv("TRACEMESH_MMG", str(folder))


def test_without_mmg_the_error_says_how_to_install_it(folder, monkeypatch):
    monkeypatch.setenv("TRACEMESH_MMG", str(folder))
    assert refuses(InputError, "conda-forge mmgsuite")


@pytest.mark.every_case
@pytest.mark.parametrize(
    "script, words",
    [
        ("kill -SEGV $$", "status -11"),
        ("echo ' ## Error: no memory'; exit 2", "status 2 .Error: no memory"),
        ("echo ' ## Unable to split.'; echo ' ELAPSED TIME'; exit 1", "status 1 .Unable to split"),
        ("echo 'error while loading libscotch.so' >&2; exit 127", "libscotch"),
        ("exec sleep 60", "did not end within"),
        ("true", "no mesh that can be read"),
        ("echo nonsense > new.meshb", "no mesh that can be read"),
    ],
    ids=["crash", "error", "remark", "library", "hang", "nothing", "nonsense"],
)
def test_a_program_that_fails(folder, monkeypatch, script, words):
    stand_in(folder, monkeypatch, f"#!/bin/sh\n{script}\n")
    if "sleep" in script:
        monkeypatch.setattr(mmg, "TIME_LIMIT", 0.3)
        monkeypatch.setattr(mmg, "TIME_LIMIT_PER_CELL", 0)
    assert refuses(SolveError, words)


def test_a_program_for_another_machine(folder, monkeypatch):
    stand_in(folder, monkeypatch, "\x7fELF", name="mmg2d_debug")
    assert refuses(InputError, "mmg2d_debug could not be started .Exec format")


def test_a_mesh_that_the_container_cannot_hold(folder, monkeypatch):
    on_root(COMM, lambda: (folder / "limit").write_text("2000000000\n"))
    monkeypatch.setattr(mmg, "CONTAINER_LIMITS", [folder / "missing", folder / "limit"])
    assert refuses(InputError, "about 3.1 GB of memory on rank 0, which has 2.0 GB", 10**6)


@pytest.mark.serial
@pytest.mark.parametrize(
    "ranks, handler, status",
    [
        (1, "signal.SIG_DFL", -signal.SIGTERM),
        (1, "lambda *_: sys.exit(7)", 7),
        (2, "signal.SIG_DFL", 0),
    ],
)
def test_sigterm_stops_mmg_and_deletes_its_files(folder, monkeypatch, ranks, handler, status):
    """The stand-in sends it to the rank that has started it."""
    stand_in(
        folder,
        monkeypatch,
        f"#!/bin/sh\necho $$ > {folder}/pid\nsleep 0.5\nkill $PPID\nexec sleep 60\n",
    )
    script = f"""
from mpi4py import MPI
import dolfinx, signal, sys, tracemesh
mover = tracemesh.MeshMover(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4))
signal.signal(signal.SIGTERM, {handler})
mover.remesh()
"""
    result = execute(ranks, "-c", script, TMPDIR=str(folder))
    assert result.returncode == status if status else result.returncode != 0
    assert not list(folder.glob("tracemesh-*"))
    with pytest.raises(ProcessLookupError):
        os.kill(int((folder / "pid").read_text()), 0)


@pytest.mark.serial
def test_a_handler_that_was_set_from_c_is_restored():
    script = """
from mpi4py import MPI
import dolfinx, faulthandler, signal, tracemesh
faulthandler.register(signal.SIGTERM)
tracemesh.MeshMover(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)).remesh()
signal.raise_signal(signal.SIGTERM)
"""
    result = execute(1, "-c", script)
    assert result.returncode == 0 and "most recent call first" in result.stderr


def inner_cell(mesh):
    cells = mesh.cells[-1].data
    return np.linalg.norm(mesh.points[cells].mean(axis=1) - [0.5, 0.15], axis=1).argmin()


def tangle(mesh):
    first, second, third = mesh.cells[-1].data[inner_cell(mesh)]
    mesh.points[first] = (
        0.51 * (mesh.points[second] + mesh.points[third]) - 0.02 * mesh.points[first]
    )


def flatten(mesh):
    first, second, third = mesh.cells[-1].data[inner_cell(mesh)]
    middle = (mesh.points[second] + mesh.points[third]) / 2
    mesh.points[first] = middle + 1e-9 * (mesh.points[first] - middle)


def pierce(mesh):
    kept = np.arange(len(mesh.cells[-1])) != inner_cell(mesh)
    mesh.cells[-1] = meshio.CellBlock("triangle", mesh.cells[-1].data[kept])
    mesh.cell_data[medit.TAGS][-1] = mesh.cell_data[medit.TAGS][-1][kept]


def untag(mesh):
    mesh.cell_data[medit.TAGS][0][:] = 1


def shift(mesh):
    mesh.points += 1e-6


@pytest.mark.parametrize(
    "damage, words",
    [
        (tangle, "tangled"),
        (flatten, "nearly flat"),
        (pierce, "gap"),
        (untag, "size of a region, boundary"),
        (shift, "moved a corner"),
    ],
)
def test_a_poor_mesh(monkeypatch, damage, words):
    def run(*arguments, real=mmg.run):
        damage(mesh := real(*arguments))
        return mesh

    monkeypatch.setattr(mmg, "run", run)
    assert refuses(SolveError, words)


@pytest.mark.parametrize(
    "cells, kind, words",
    [(1, SolveError, "no closer to 1 cells")]
    + [(bad, InputError, "cells must be an integer") for bad in (0, 2.5, "many", True)],
)
def test_a_number_of_cells_that_cannot_be(cells, kind, words):
    assert refuses(kind, words, cells)


@pytest.mark.parametrize(
    "cell, degree, more, words",
    [
        ("quadrilateral", 1, {}, "quadrilaterals"),
        ("hexahedron", 1, {}, "hexahedra"),
        ("interval", 1, {}, "intervals"),
        ("triangle", 2, {}, "triangles of degree 2"),
        ("triangle", 1, {"periodic": [(1, 0)]}, "periodic"),
    ],
)
def test_other_meshes_are_refused_by_name(cell, degree, more, words):
    with pytest.raises(InputError, match=words):
        MeshMover(block(cell, degree, n=4), **more).remesh()
