"""The time and the memory of one remesh and one carry, on large meshes."""

import resource
import subprocess
import sys
import time

from mpi4py import MPI

import dolfinx
import numpy as np

import tracemesh
from tracemesh.progress import say

#: The dimension, and the cells along a side.
SIZES = [(2, 220), (2, 710), (3, 26), (3, 55)]


def measure(dim: int, n: int) -> str:
    """For a wavy front, from a uniform mesh to as many cells."""
    make = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    mesh = make(MPI.COMM_WORLD, *[n] * dim)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)))
    u.interpolate(lambda x: np.tanh(20 * (x[1] - 0.5 - 0.2 * np.sin(6 * x[0]) + 0.2 * x[2])))
    mover, began = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(u)), time.perf_counter()
    new = dolfinx.fem.Function(dolfinx.fem.functionspace(mover.remesh().mesh, ("P", 1)))
    remeshed = time.perf_counter()
    tracemesh.carry({new: u}, conserve=True)
    own, of_mmg = (
        resource.getrusage(who).ru_maxrss / 2**20
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    return (
        f"{dim}D, {mesh.topology.index_map(dim).size_global:,} cells: remesh "
        f"{remeshed - began:.0f} s, carry {time.perf_counter() - remeshed:.1f} s, "
        f"{own:.1f} GiB, and at most {of_mmg:.1f} GiB in MMG"
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        say(measure(*map(int, sys.argv[1:])))
    for size in [] if sys.argv[1:] else SIZES:  # each has a peak of memory of its own
        subprocess.run([sys.executable, "-m", "remesh_size", *map(str, size)], check=True)
