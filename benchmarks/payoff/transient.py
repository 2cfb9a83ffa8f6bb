"""Programs in time. Each is ``∂u/∂t + terms(u) = 0``, by BDF2 or backward Euler."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem, assemble_vector

import tracemesh
from payoff.refining import copier, refined

Function = dolfinx.fem.Function
ITERATIVE = {
    "ksp_type": "bcgs",
    "pc_type": "bjacobi",
    "ksp_rtol": 1e-9,
    "ksp_initial_guess_nonzero": True,
}
DIRECT = {
    "ksp_type": "preonly",
    "ksp_initial_guess_nonzero": False,
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}
#: A refined mesh is made anew after this share of the run.
REMESH = 0.05
#: It is refined so often, where a cell has this share of the greatest error.
LEVELS, MARKED = 2, 0.03


@dataclass(frozen=True)
class Program:
    """A problem on a box.

    Attributes:
        solution: The first values, as UFL of ``x`` and ``t``. Unless there is a
            ``reference``, those at any time.
        terms: The integrand of all but the time derivative, from the trial function, the test
            function and the extrapolated solution. It is linear in the first, with a matrix that
            one factorisation serves as long as the mesh stands still.
        diffusivity: With it, the exact solution's flux passes through the sides.
        wind: A velocity, as UFL of ``x``. Where it blows in through a side, it brings nothing.
        size: Cells along a side of the mesh that is moved.
        reference: The size of the uniform mesh whose solution stands for the exact one.
        last: Or else the values at the end, as a callable of ``x``.
        steps: Enough that twice as many change the errors by less than a tenth.
        keeps_factors: If not, a still mesh is solved on in the same way as a moving one.
    """

    solution: Callable[[Any, Any], Any]
    terms: Callable[[Any, Any, Any], Any]
    end: float
    steps: int
    size: int
    corners: tuple = ((0, 0), (1, 1))
    reference: int = 0
    last: Callable[[np.ndarray], np.ndarray] | None = None
    diffusivity: float = 0.0
    wind: Callable[[Any], Any] | None = None
    order: int = 2
    components: int = 1
    keeps_factors: bool = True
    solver: dict = field(default_factory=lambda: ITERATIVE)

    def mesh(self, comm: MPI.Comm, n: int) -> dolfinx.mesh.Mesh:
        """The uniform one."""
        dim = len(self.corners[0])
        make = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
        return make(comm, np.array(self.corners, float), [n] * dim)


class Solver:
    """The forms and the linear solver on one mesh."""

    def __init__(
        self, program: Program, mesh: dolfinx.mesh.Mesh, dt: float, *, moving: bool, **more: Any
    ) -> None:
        self._program, self._dt = program, dt
        shape = (program.components,) if program.components > 1 else ()
        space = dolfinx.fem.functionspace(
            mesh, basix.ufl.element("P", mesh.basix_cell(), 1, shape=shape)
        )
        self.u, self.old, self.older = (Function(space) for _ in range(3))
        self._guess, self._weights = Function(space), dolfinx.fem.Constant(mesh, np.zeros(3))
        self.mover, self.steps, self._is_factorised = None, 0, False
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        first = [each[0] if shape else each for each in (test, trial, self.old, self.older)]
        self.field = self.u[0] if shape else self.u
        rate = sum(self._weights[i] * level for i, level in enumerate(first[1:])) * first[0]
        if moving:
            self.mover = tracemesh.MeshMover(
                mesh, tracemesh.HessianMetric(self.u), velocity_order=program.order, **more
            )
            if shape:  # its mass must be kept
                rate = self.mover.time_derivative(*first[: program.order + 2])
            else:
                rate -= ufl.dot(self.mover.velocity, ufl.grad(trial)) * test
        F = (rate + program.terms(trial, test, self._guess)) * ufl.dx(degree=3)
        self.t = dolfinx.fem.Constant(mesh, 0.0)
        if program.diffusivity:
            exact = program.solution(ufl.SpatialCoordinate(mesh), self.t)
            F -= (
                program.diffusivity
                * ufl.dot(ufl.grad(exact), ufl.FacetNormal(mesh))
                * test
                * ufl.ds(degree=4)
            )
        if program.wind:
            outflow = ufl.dot(program.wind(ufl.SpatialCoordinate(mesh)), ufl.FacetNormal(mesh))
            F += ufl.max_value(-outflow, 0) * trial * test * ufl.ds(degree=3)
        is_direct = program.keeps_factors and not moving and mesh.topology.dim == 2
        solver = DIRECT if is_direct else program.solver
        self._problem = LinearProblem(
            *ufl.system(F),
            u=self.u,
            petsc_options_prefix="payoff_",
            petsc_options=solver,
        )

    def start(self, *, adapt: bool = True) -> None:
        """Set the first values, and adapt to them."""
        space = self.u.function_space
        first = self._program.solution(ufl.SpatialCoordinate(space.mesh), 0.0)
        self.u.interpolate(dolfinx.fem.Expression(first, space.element.interpolation_points))
        if self.mover and adapt:
            self.mover.move(initial={self.u: first}, conserve=True)

    def step(self) -> None:
        """One step, with the nonlinear terms at the extrapolated solution."""
        u, old, older = (each.x.array for each in (self.u, self.old, self.older))
        is_bdf2 = self._program.order == 2 and self.steps > 0
        older[:], old[:] = old, u
        self.t.value += self._dt
        self._weights.value = np.array([1.5, -2, 0.5] if is_bdf2 else [1, -1, 0]) / self._dt
        if self.mover:
            self.mover.step(self._dt)
        u[:] = self._guess.x.array[:] = 2 * old - older if is_bdf2 else old
        problem, is_still = self._problem, not (self.mover and self.mover.moved)
        if self._is_factorised and is_still:
            self._load()
        else:
            problem.solve()
        self._is_factorised = self.steps > 0 and self._program.keeps_factors
        self.steps += 1

    def _load(self) -> None:
        """Solve with the matrix, and its factors, of the last step."""
        problem = self._problem
        with problem.b.localForm() as local:
            local.set(0)
        assemble_vector(problem.b, problem.L)
        problem.b.ghostUpdate(addv=True, mode=True)
        problem.solver.solve(problem.b, self.u.x.petsc_vec)
        self.u.x.scatter_forward()


def _remeshed(program: Program, base: dolfinx.mesh.Mesh, old: Solver, dt: float) -> Solver:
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
    new = Solver(program, mesh, dt, moving=False)
    new.t.value, new.steps = old.t.value, old.steps
    if old.steps == 0:
        new.start()
        return new
    copy = copier(new.u.function_space, source)
    copy(old.u, new.u), copy(old.old, new.old)
    return new


def run(
    program: Program,
    comm: MPI.Comm,
    how: str,
    n: int,
    steps: int = 0,
    adapt: bool = True,
    **more: Any,
) -> tuple[Solver, float]:
    """The solver at the end on a uniform, refined or moved mesh, and the seconds spent."""
    began, steps = time.perf_counter(), steps or program.steps
    dt, mesh = program.end / steps, program.mesh(comm, n)
    solver = Solver(program, mesh, dt, moving=how == "moved", **more)
    solver.start(adapt=adapt)
    for step in range(steps):
        if how == "refined" and step % max(round(REMESH * steps), 1) == 0:
            solver = _remeshed(program, mesh, solver, dt)
        solver.step()
    return solver, time.perf_counter() - began


def error(program: Program, solver: Solver, reference: Solver | None = None) -> float:
    """The L2 error at the end, over the norm of the solution."""
    if reference is None:
        mesh, found = solver.u.function_space.mesh, solver.field
        exact = program.solution(ufl.SpatialCoordinate(mesh), program.end)
        if program.last:
            exact = Function(dolfinx.fem.functionspace(mesh, ("P", 4)))
            exact.interpolate(program.last)
    else:
        mesh, exact = reference.u.function_space.mesh, reference.field
        found = copier(reference.u.function_space, solver.u.function_space)(solver.u)
        found = found[0] if found.ufl_shape else found
    forms = (dolfinx.fem.form(f**2 * ufl.dx(degree=6)) for f in (found - exact, exact))
    missed, size = (mesh.comm.allreduce(dolfinx.fem.assemble_scalar(f)) for f in forms)
    return (missed / size) ** 0.5
