"""Rayleigh-Taylor in 3D: how a step scales, and the error of moving and fixed meshes."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pyvista
from common import child, launcher, model, peak, rows, seconds

from tracemesh.plotting.results import Series
from tracemesh.progress import say

CASE, COMM, STEPS = "rayleigh-taylor-3d", MPI.COMM_WORLD, 10
KRYLOV = "petsc.phase_pc_type=fieldsplit", "petsc.flow_pc_type=fieldsplit"
#: An interface that is wide enough for a reference to be affordable.
WIDE = "fluids.epsilon=0.025", "fluids.mobility=4e-4", "time.dt=0.02", "time.end=2"


def steps(n: int) -> dict:
    """The case's first steps. Times and memory are those of the rank where they are greatest."""
    for size in (2, n):  # the first loads the kernels
        bare = peak()
        fluids, dt = model(CASE, f"mesh.n={size}", *KRYLOV)
        fluids.start()

        def advance(fluids=fluids, dt=dt) -> None:
            for step in range(STEPS):
                fluids.mover.step(dt)
                fluids.solve(step * dt, dt, afresh=False)

        spent = seconds(advance)
    cells, held = fluids.mesh.topology.index_map(3).size_global, COMM.allreduce(peak() - bare, max)
    row = {"cells": cells, "ranks": COMM.size}
    for linear in (solver.linear for solver in fluids.solvers):
        row[f"{linear.name} iterations"] = linear.iterations / linear.solves
    row |= {"MB a rank": held / 1e6, "kB a cell": held * COMM.size / cells / 1e3}
    return row | {"step (s)": COMM.allreduce(spent, max) / STEPS}


def last_phi(n: int, kind: str) -> tuple[float, np.ndarray]:
    """The seconds that a run takes on two ranks, and its last φ on a lattice."""
    lattice = (np.indices((40, 40, 160)).reshape(3, -1).T + np.array([0.37, 0.53, 0.61])) / 80
    with tempfile.TemporaryDirectory() as folder:
        command = [*launcher(2), sys.executable, "-m", "tracemesh", "run", CASE, "--no-plot"]
        for setting in (*WIDE, f"mesh.n={n}", f"metric.kind={kind}"):
            command += ["--set", setting]
        subprocess.run([*command, "--out", folder], check=True, stdout=subprocess.DEVNULL)
        spent = json.loads(Path(folder, "summary.json").read_text())["timings"]["wall"]
        sampled = pyvista.PolyData(lattice).sample(Series(Path(folder)).at(2), tolerance=1e-9)
    assert sampled["vtkValidPointMask"].all()
    return spent, sampled["phi"]


def errors() -> list[dict]:
    """The L2 distance of φ from that on a finer moving mesh."""
    reference, table = last_phi(12, "hessian")[1], []
    for kind, n in [("hessian", 5), ("hessian", 7), ("none", 5), ("none", 7), ("none", 10)]:
        spent, phi = last_phi(n, kind)
        error = np.linalg.norm(phi - reference) / 80**1.5
        table.append({"metric": kind, "n": n, "seconds": spent, "L2 error": error})
    return table


if __name__ == "__main__":
    if sys.argv[1:]:
        say(json.dumps(steps(int(sys.argv[1]))))
    else:
        sizes = [(6, 1), (12, 1), (12, 2), (12, 4), (12, 8)]
        print(rows([child(__file__, ranks, n) for n, ranks in sizes]), flush=True)
        print(rows(errors()))
