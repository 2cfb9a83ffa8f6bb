"""What the benchmarks share: the yardstick, the cases, and child processes."""

import json
import resource
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import ufl

import tracemesh
from tracemesh.cases.case import load
from tracemesh.cases.run import build_model
from tracemesh.io.expression import Formula, parse
from tracemesh.progress import table


def seconds(work: Callable[[], object]) -> float:
    """The wall time of a call."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def yardstick(mesh: dolfinx.mesh.Mesh) -> Callable[[], float]:
    """What times the unit: a warm P1 solve with MUMPS. Call it beside each timing."""
    space = dolfinx.fem.functionspace(mesh, ("P", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    problem = dolfinx.fem.petsc.LinearProblem(
        (u * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx,
        v * ufl.dx,
        petsc_options_prefix="yardstick_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    )
    problem.solve()
    return lambda: statistics.median(seconds(problem.solve) for _ in range(5))


def example(name: str, n: int, *settings: str) -> tuple[dolfinx.mesh.Mesh, Formula]:
    """The mesh and the function of a built-in case."""
    case = load(name, [f"mesh.n={n}", *settings])
    return case["mesh"].build(MPI.COMM_WORLD), parse(case["function"].expression)


def model(name: str, *settings: str) -> tuple[Any, float]:
    """The model and the time step of a built-in case."""
    case = load(name, settings)
    return build_model(case, MPI.COMM_WORLD), case["time"].dt


def warm_up(name: str) -> None:
    """Load the kernels, on a mesh too small to count."""
    mesh, f = example(name, 2)
    tracemesh.MeshMover(mesh, tracemesh.HessianMetric(f)).move(max_epochs=1)


def peak() -> float:
    """The most memory that this process has held, in bytes."""
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def rows(entries: list[dict[str, Any]]) -> str:
    """A table, headed by the first entry's keys."""
    return table([entries[0], *([entry[key] for key in entries[0]] for entry in entries)])


def launcher(ranks: int) -> list[str]:
    """The words that start so many ranks, with this environment's MPI."""
    return [shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun", "-n", str(ranks)]


def child(script: str, ranks: int, *arguments: object) -> dict[str, Any]:
    """Run a benchmark's ``measure`` in new processes, and return the JSON that it prints."""
    command = [*launcher(ranks), sys.executable, script, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])
