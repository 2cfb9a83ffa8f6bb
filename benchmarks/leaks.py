"""Memory and live PETSc objects, over 2,000 steps and over 200 movers made and dropped."""

import re
import tempfile
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from common import example, peak, rows
from petsc4py import PETSc

import tracemesh


def census(when: str) -> dict:
    """The objects that PETSc has made and not destroyed, by its own log."""
    with tempfile.TemporaryDirectory() as folder:
        viewer = PETSc.Viewer().createASCII(f"{folder}/log")
        PETSc.Log.view(viewer)
        viewer.destroy()
        objects = Path(folder, "log").read_text().partition("Object Type")[2].partition("=====")[0]
    alive = sum(int(a) - int(b) for a, b in re.findall(r"(\d+) +(\d+)\s*$", objects, re.M))
    return {"after": when, "PETSc objects": alive, "peak MB": peak() / 1e6}


def main() -> None:
    """Print the table."""
    PETSc.Log.begin()
    (mesh, f), lift, found = example("sine", 30), np.zeros((3, 1)), []
    metric = tracemesh.HessianMetric(lambda x: f(x - lift))
    mover = tracemesh.MeshMover(mesh, metric)
    for step in range(1, 2001):
        lift[1] = 0.1 * np.sin(step / 50)
        mover.step(1.0)
        if step in (100, 1000, 2000):
            found.append(census(f"{step} steps"))
    for count in range(1, 201):
        mover = tracemesh.MeshMover(example("sine", 30)[0], metric)
        mover.move(max_epochs=2)
        if count in (10, 100, 200):
            found.append(census(f"{count} movers"))
    print(rows(found))


if __name__ == "__main__":
    main()
