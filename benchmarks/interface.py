"""Rayleigh-Taylor: the error of the whole interface against wall time, moved and refined.

The error is the L2 distance of φ from that on a mesh refined three times. It takes half an hour.
"""

import time
from collections import deque

from mpi4py import MPI

import dolfinx
import numpy as np
from common import model, rows

from tracemesh.cases.case import load
from tracemesh.studies.refined import refined_steps

CASE, END, DT = "rayleigh-taylor", 2.5, 0.002
SETTINGS = [f"time.end={END}", f"time.dt={DT}"]
#: Points across the box at which φ is compared: three to the interface's ε.
SAMPLES = 600


def sampled(phi: dolfinx.fem.Function) -> np.ndarray:
    """φ on a lattice."""
    mesh = phi.function_space.mesh
    points = np.pad(
        (np.indices((SAMPLES, 2 * SAMPLES)).reshape(2, -1).T + 0.37) / SAMPLES, [(0, 0), (0, 1)]
    )
    near = dolfinx.geometry.compute_collisions_points(dolfinx.geometry.bb_tree(mesh, 2), points)
    cells = dolfinx.geometry.compute_colliding_cells(mesh, near, points)
    return phi.eval(points, cells.array[cells.offsets[:-1]])[:, 0]


def refined(n: int, levels: int) -> tuple[float, np.ndarray]:
    """The seconds that a run takes, and its last φ."""
    began, case = time.perf_counter(), load(CASE, [*SETTINGS, f"mesh.n={n}", "metric.kind=none"])
    _, fluids = deque(refined_steps(case, levels, MPI.COMM_WORLD), maxlen=1)[0]
    return time.perf_counter() - began, sampled(fluids.phi)


def moved(n: int, *settings: str) -> tuple[float, np.ndarray]:
    """The same on a moving mesh."""
    began, (fluids, dt) = time.perf_counter(), model(CASE, *SETTINGS, f"mesh.n={n}", *settings)
    fluids.start()
    for step in range(round(END / dt)):
        fluids.mover.step(dt)
        fluids.solve(step * dt, dt, afresh=False)
    return time.perf_counter() - began, sampled(fluids.phi)


def main() -> None:
    """Print the table."""
    reference = refined(21, 3)[1]
    runs = {f"n = {n}, refined twice": refined(n, 2) for n in (15, 21)}
    runs |= {
        f"n = {n}, moved": moved(n, "metric.degree=2", "metric.smoothing=3") for n in (21, 30, 42)
    }
    print(
        rows(
            [
                {
                    "mesh": name,
                    "seconds": spent,
                    "L2 error": np.linalg.norm(phi - reference) / SAMPLES,
                }
                for name, (spent, phi) in runs.items()
            ]
        )
    )


if __name__ == "__main__":
    main()
