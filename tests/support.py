"""Meshes, fields and independent measures for the tests."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from PIL import Image
from scipy.spatial import Delaunay

from tracemesh import InputError
from tracemesh.geometry.mesh import versions
from tracemesh.io.gather import gather_cells
from tracemesh.remeshing import mmg

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"


def require_mmg():
    """Skip a test without MMG. But where conda is at hand, `make setup` must have brought it."""
    try:
        mmg.find(2)
    except InputError:
        if any(map(shutil.which, ["micromamba", "mamba", "conda"])):
            raise
        pytest.skip("MMG is not installed")


def square(n, comm=COMM):
    return dolfinx.mesh.create_unit_square(comm, n, n, diagonal=dolfinx.mesh.DiagonalType.crossed)


def cube(n, comm=COMM):
    return dolfinx.mesh.create_unit_cube(comm, n, n, n)


def box(dim, comm=COMM):
    return square(10, comm) if dim == 2 else cube(5, comm)


def from_arrays(points, cells, comm=COMM, **more):
    dim = cells.shape[1] - 1
    element = basix.ufl.element(
        "P", ("triangle", "tetrahedron")[dim - 2], 1, shape=(points.shape[1],)
    )
    keep = slice(None if comm.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(
        comm, cells[keep].astype(np.int64), element, points[keep], **more
    )


def all_on_the_last_rank(comm, ranks, kinds, cells):
    """A partitioner that leaves the other ranks without cells."""
    count = sum(len(block) for block in cells) // 3
    return dolfinx.graph.adjacencylist(np.full((count, 1), ranks - 1, np.int32))._cpp_object


def annulus_arrays(around=48, rings=9, inner=0.4):
    """Polygons from ``inner`` to radius 1; cells of both orientations."""
    radii, angles = np.linspace(inner, 1, rings), np.linspace(0, 2 * np.pi, around, endpoint=False)
    points = (radii[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])).reshape(
        -1, 2
    )
    index = np.arange(len(points)).reshape(rings, around)
    a, b, c, d = index[:-1], np.roll(index, -1, 1)[:-1], index[1:], np.roll(index, -1, 1)[1:]
    return points, np.concatenate([np.stack(t, -1).reshape(-1, 3) for t in ((a, b, d), (a, c, d))])


def ball_arrays():
    """Shells of evenly spread points, with a smooth outer surface."""
    shells = [np.zeros((1, 3))]
    for radius, count in ((0.3, 24), (0.55, 80), (0.8, 170), (1, 300)):
        z, angle = 1 - (2 * np.arange(count) + 1) / count, np.arange(count) * 2.399963 + radius
        rim = np.sqrt(1 - z**2)
        shells.append(radius * np.column_stack([rim * np.cos(angle), rim * np.sin(angle), z]))
    points = np.concatenate(shells)
    return points, Delaunay(points).simplices


def front(x):
    return np.tanh(25 * (x[1] - 0.5 - 0.2 * np.sin(2 * np.pi * x[0]) + 0.2 * x[2]))


def function(mesh, element, values):
    result = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    result.interpolate(values)
    return result


def integral(form):
    mesh = form.ufl_domain().ufl_cargo()
    return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


def signed_volumes(mesh):
    d = mesh.topology.dim
    corners = mesh.geometry.x[versions.cell_nodes(mesh), :d]
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / (2 if d == 2 else 6)


def volume(mesh):
    return integral(1 * ufl.dx(mesh))


def count(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


def vertices(mesh):
    """All vertices in their input order, on every rank."""
    owned = mesh.geometry.index_map().size_local
    numbers = np.concatenate(
        mesh.comm.allgather(np.asarray(mesh.geometry.input_global_indices)[:owned])
    )
    points = np.concatenate(mesh.comm.allgather(mesh.geometry.x[:owned, : mesh.geometry.dim]))
    return points[np.argsort(numbers)]


def read_again(mesh, **more):
    """The same mesh, with nothing that tells where it came from."""
    numbers = np.asarray(mesh.geometry.input_global_indices)[versions.cell_nodes(mesh)]
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return from_arrays(vertices(mesh), gather_cells(mesh, numbers[:owned]), **more)


def tags(mesh, dim, label):
    """Tags from a function of each entity's midpoint; 0 is no tag."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = label(dolfinx.mesh.compute_midpoints(mesh, dim, entities).T).astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, dim, entities[values > 0], values[values > 0])


def is_drawn(path):
    pixels = np.asarray(Image.open(path).convert("L"))
    return 0.02 < np.mean(pixels < 200) and pixels.std() > 10


def launch(ranks, *words):
    """The words that start Python on so many ranks."""
    return [*([MPIRUN, "-n", str(ranks)] if ranks > 1 else []), sys.executable, *map(str, words)]


def execute(ranks, *words, cwd=None, **environment):
    return subprocess.run(
        launch(ranks, *words),
        capture_output=True,
        text=True,
        timeout=300,
        cwd=cwd,
        env=os.environ | environment,
    )


def random_spd(random, count, d, spread=1.0):
    roots = random.normal(0, spread / 2, (count, d, d))
    return scipy.linalg.expm(roots + roots.transpose(0, 2, 1))
