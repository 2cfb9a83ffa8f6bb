"""Runs a program in time on a fixed or an adapted mesh, and measures its error."""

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

#: A refined mesh is made anew after this fraction of the run.
REMESH = 0.05
#: It is refined so often, where a cell has this fraction of the greatest error.
LEVELS, MARKED = 2, 0.03
#: MMG makes a new mesh when the error estimate has risen or fallen by this factor.
BAND = 1.25
#: The first values get so many new meshes, since each resolves them better.
FIRST_REMESHES = 3


@dataclass(frozen=True)
class Run:
    """A run's relative error, its seconds but for the measuring, and its last state.

    ``cells`` is the mean number of cells, over that of the input mesh.
    """

    error: float
    seconds: float
    solver: Scheme
    remeshes: int
    cells: float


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


def _cell_count(mesh: dolfinx.mesh.Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_global


class Remeshing:
    """The manual's loop at a fixed number of cells: remesh when the error estimate has changed.

    Without ``moving``, the mover only estimates and remeshes.
    """

    def __init__(self, program: Program, cells: int, *, moving: bool) -> None:
        self._program, self._cells, self._moving = program, cells, moving
        self.count, self._estimate = 0, 0.0

    def _on_new_mesh(self, old: Scheme) -> Scheme:
        new = scheme(self._program, self._mover.remesh(self._cells).mesh, moving=self._moving)
        new.t.value, new.last_dt = old.t.value, old.last_dt
        self._watch(new)
        return new

    def _watch(self, solver: Scheme) -> None:
        mesh, metric = solver.u.function_space.mesh, self._program.metric(solver.u)
        self._mover = solver.mover or tracemesh.MeshMover(mesh, metric)

    def start(self, solver: Scheme) -> Scheme:
        """Set the first values on a mesh that was made for them."""
        self._watch(solver)
        for _ in range(FIRST_REMESHES if self._program.adapts_first else 0):
            solver.start(moves=False)
            solver = self._on_new_mesh(solver)
        solver.start(moves=False)
        self._estimate = self._mover.error_estimate()
        return solver

    def after_step(self, solver: Scheme) -> Scheme:
        """The same state, on a new mesh if it is time for one."""
        if self._estimate / BAND <= self._mover.error_estimate() <= self._estimate * BAND:
            return solver
        new = self._on_new_mesh(solver)
        tracemesh.carry({new.u: solver.u, new.old: solver.old}, conserve=True)
        self._estimate = self._mover.error_estimate()
        self.count += 1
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
    """``how`` is ``"uniform"``, ``"refined"``, ``"moved"``, ``"remeshed"`` or ``"both"``.

    ``more`` goes to the mover of a mesh that is only moved.
    """
    began, errors, counts = time.perf_counter(), [], []
    mesh = program.mesh(comm, n or program.size)
    solver = scheme(program, mesh, moving=how in ("moved", "both"), **more)
    remeshing = None
    if how in ("remeshed", "both"):
        remeshing = Remeshing(program, _cell_count(mesh), moving=how == "both")
        solver = remeshing.start(solver)
    else:
        solver.start()
    sampled = np.linspace(0, program.steps, program.samples + 1).round()
    for step, dt in enumerate(np.diff(program.times()).tolist()):
        if how == "refined" and step % max(round(REMESH * program.steps), 1) == 0:
            solver = _remeshed(program, mesh, solver)
        solver.step(dt)
        counts.append(_cell_count(solver.u.function_space.mesh))
        if step + 1 in sampled:
            paused = time.perf_counter()
            errors.append(_error(program, solver, reference))
            began += time.perf_counter() - paused
        if remeshing and step + 1 < program.steps:
            solver = remeshing.after_step(solver)
    seconds = time.perf_counter() - began
    remeshes, cells = remeshing.count if remeshing else 0, np.mean(counts) / _cell_count(mesh)
    return Run(statistics.fmean(errors), seconds, solver, remeshes, cells)
