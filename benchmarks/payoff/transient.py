"""Runs a program in time on a uniform, a refined or a moved mesh, and measures its error."""

import statistics
import time
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import tracemesh
from payoff.program import Program
from payoff.refining import copier, refined
from payoff.schemes import Scheme, scheme

#: A refined mesh is made anew after this share of the run.
REMESH = 0.05
#: It is refined so often, where a cell has this share of the greatest error.
LEVELS, MARKED = 2, 0.03


@dataclass(frozen=True)
class Run:
    """The relative error of a run, its seconds but for the measuring, and its last state."""

    error: float
    seconds: float
    solver: Scheme


def _remeshed(program: Program, base: dolfinx.mesh.Mesh, old: Scheme) -> Scheme:
    """The same state on a mesh that is refined twice where the solution bends, and beside that."""
    mesh, source = base, old.u.function_space
    for _ in range(LEVELS):
        space = dolfinx.fem.functionspace(mesh, source.ufl_element())
        u = copier(space, source)(old.u)
        with tracemesh.MeshMover(mesh, tracemesh.HessianMetric(u)) as mover:
            errors = mover.error_indicators().x.array
        near, corners = np.zeros(len(u.x.array)), space.dofmap.list
        near[corners[errors > MARKED * mesh.comm.allreduce(errors.max(initial=0), max)]] = 1
        mesh = refined(mesh, near[corners].any(axis=1))
    new = scheme(program, mesh, moving=False)
    new.t.value, new.last_dt = old.t.value, old.last_dt
    if not old.last_dt:
        new.start()
        return new
    copy = copier(new.u.function_space, source)
    copy(old.u, new.u), copy(old.old, new.old)
    return new


def _integral(comm: MPI.Comm, form: ufl.Form) -> float:
    return comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


def _error(program: Program, solver: Scheme, reference: Scheme | None) -> float:
    """The L2 error now, over the norm of the solution; or the worst of the published numbers."""
    mesh, found = solver.u.function_space.mesh, solver.field
    if program.published:
        pairs = program.published(solver.u)
        return max(abs(_integral(mesh.comm, form) / known - 1) for form, known in pairs)
    if reference:
        exact = reference.field
        found = copier(reference.u.function_space, solver.u.function_space)(solver.u)
        found = found[0] if found.ufl_shape else found
    elif program.profile:
        exact = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 4)))
        exact.interpolate(lambda x: program.profile(x, float(solver.t.value)))
    else:
        exact = program.solution(ufl.SpatialCoordinate(mesh), solver.t)
    missed, size = (_integral(mesh.comm, f**2 * ufl.dx(degree=6)) for f in (found - exact, exact))
    return (missed / size) ** 0.5


def reference_solution(program: Program, comm: MPI.Comm) -> Scheme | None:
    """What stands for the exact solution, if none is known."""
    if not program.reference:
        return None
    solver = scheme(replace(program, order=2), program.mesh(comm, program.reference), moving=False)
    solver.start()
    for dt in np.diff(program.times()).tolist():
        solver.step(dt)
    return solver


def run(
    program: Program,
    comm: MPI.Comm,
    how: str,
    n: int = 0,
    reference: Scheme | None = None,
    **more: Any,
) -> Run:
    """``how`` is ``"uniform"``, ``"refined"`` or ``"moved"``. ``more`` goes to the mover."""
    began, errors = time.perf_counter(), []
    mesh = program.mesh(comm, n or program.size)
    solver = scheme(program, mesh, moving=how == "moved", **more)
    solver.start()
    sampled = np.linspace(0, program.steps, program.samples + 1).round()
    for step, dt in enumerate(np.diff(program.times()).tolist()):
        if how == "refined" and step % max(round(REMESH * program.steps), 1) == 0:
            solver = _remeshed(program, mesh, solver)
        solver.step(dt)
        if step + 1 in sampled:
            paused = time.perf_counter()
            errors.append(_error(program, solver, reference))
            began += time.perf_counter() - paused
    return Run(statistics.fmean(errors), time.perf_counter() - began, solver)
