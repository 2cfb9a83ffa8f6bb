"""What the benchmarks share: the yardstick, the cases, and child processes."""

import json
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

from tracemesh.cases.case import load
from tracemesh.io.expression import Formula, parse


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


def example(name: str, n: int) -> tuple[dolfinx.mesh.Mesh, Formula]:
    """The mesh and the function of a built-in case."""
    case = load(name, [f"mesh.n={n}"])
    return case["mesh"].build(MPI.COMM_WORLD), parse(case["function"].expression)


def child(script: str, ranks: int, *arguments: object) -> dict[str, Any]:
    """Run a benchmark's ``measure`` in new processes, and return the JSON that it prints."""
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    command = [mpirun, "-n", str(ranks), sys.executable, script, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])
