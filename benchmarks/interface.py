"""Rayleigh-Taylor: the error of the whole interface against wall time, by kind of adaptation.

The error is the L2 distance of φ from that on a mesh refined three times. It takes half an hour.
"""

import tempfile
import time
from collections import deque
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from common import rows

from tracemesh.cases.case import load
from tracemesh.cases.run import build_model
from tracemesh.models.loop import Loop
from tracemesh.studies.refined import refined_steps

CASE, END, DT = "rayleigh-taylor", 2.5, 0.002
SETTINGS = [f"time.end={END}", f"time.dt={DT}"]
METRIC = ["metric.degree=2", "metric.smoothing=3"]
#: The steps between two remeshes, the cells, and the metric that moves the mesh meanwhile.
REMESHED = [(40, 2400, "none"), (150, 1800, "hessian"), (150, 3600, "hessian")]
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


def adapted(n: int, *settings: str) -> tuple[float, np.ndarray]:
    """The same on a mesh that moves, is remeshed, or both."""
    began, case = time.perf_counter(), load(CASE, [*SETTINGS, *METRIC, f"mesh.n={n}", *settings])
    with tempfile.TemporaryDirectory() as folder:
        fluids = build_model(case, MPI.COMM_WORLD)
        loop = Loop(fluids, case["time"], case["output"], Path(folder), case.settings)
        loop.start()
        while loop.record.t < END:
            loop.step()
    assert not loop.record.failed_remeshes
    return time.perf_counter() - began, sampled(loop.model.phi)


def remeshed(every: int, cells: int, kind: str) -> tuple[float, np.ndarray]:
    """The same with remeshing. MMG's meshes serve the flow better if the metric is smoother."""
    remeshing = f"remesh.every={every}", f"remesh.cells={cells}"
    return adapted(16, *remeshing, f"metric.kind={kind}", "metric.smoothing=8")


def main() -> None:
    """Print the table."""
    reference = refined(21, 3)[1]
    runs = {f"n = {n}, refined twice": refined(n, 2) for n in (15, 21)}
    runs |= {f"n = {n}, moved": adapted(n) for n in (21, 30, 42)}
    for every, cells, kind in REMESHED:
        name = f"{cells} cells, remeshed every {every}{', moved' * (kind != 'none')}"
        runs[name] = remeshed(every, cells, kind)
    errors = {name: np.linalg.norm(phi - reference) / SAMPLES for name, (_, phi) in runs.items()}
    print(rows([{"mesh": k, "seconds": runs[k][0], "L2 error": v} for k, v in errors.items()]))


if __name__ == "__main__":
    main()
