"""The time schemes of the programs, written as a user of the mover would write them."""

from contextlib import nullcontext
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem, assemble_vector

import tracemesh
from payoff.program import DIRECT, Program

Function = dolfinx.fem.Function


class Scheme:
    """The functions and the mover of a program on one mesh. ``more`` goes to the mover.

    Attributes:
        field: The component of ``u`` that has a time derivative, and whose error is measured.
    """

    degree = 1

    def __init__(
        self, program: Program, mesh: dolfinx.mesh.Mesh, *, moving: bool, **more: Any
    ) -> None:
        self._program = program
        shape = (program.components,) if program.components > 1 else ()
        family = "DG" if program.is_explicit else "P"
        element = basix.ufl.element(family, mesh.basix_cell(), self.degree, shape=shape)
        space = dolfinx.fem.functionspace(mesh, element)
        self.u, self.old, self.older, self._guess = (Function(space) for _ in range(4))
        self.field = self.u[0] if shape else self.u
        self.t, self.last_dt = dolfinx.fem.Constant(mesh, 0.0), 0.0
        self.mover = None
        if moving:
            order = 1 if program.is_explicit else program.order
            metric = program.metric(self.u)
            self.mover = tracemesh.MeshMover(mesh, metric, velocity_order=order, **more)
        self._set_up(mesh, ufl.TrialFunction(space), ufl.TestFunction(space))

    def _set_up(self, mesh: dolfinx.mesh.Mesh, trial: Any, test: Any) -> None:
        raise NotImplementedError

    def _move(self, dt: float, levels: list[Function]) -> None:
        is_remapped = self._program.is_remapped or self._program.own_scheme
        self.mover.step(dt, carry=levels if is_remapped else [], conserve=True)

    def start(self, *, moves: bool = True) -> None:
        """Set the first values, and adapt to them."""
        space = self.u.function_space
        first = self._program.solution(ufl.SpatialCoordinate(space.mesh), self.t)
        self.u.interpolate(dolfinx.fem.Expression(first, space.element.interpolation_points))
        if moves and self.mover and self._program.adapts_first:
            self.mover.move(initial={self.u: first}, conserve=True)


class Implicit(Scheme):
    """P1 elements and BDF2 or backward Euler, with nonlinear terms at the extrapolated solution."""

    def _set_up(self, mesh: dolfinx.mesh.Mesh, trial: Any, test: Any) -> None:
        program, mover, x = self._program, self.mover, ufl.SpatialCoordinate(mesh)
        self._weights, self._is_factorised = dolfinx.fem.Constant(mesh, np.zeros(3)), False
        v, *levels = [f[0] if f.ufl_shape else f for f in (test, trial, self.old, self.older)]
        rate = sum(self._weights[i] * level for i, level in enumerate(levels)) * v
        if mover and program.is_plain:
            rate -= ufl.dot(mover.velocity, ufl.grad(levels[0])) * v
        elif mover and not program.is_remapped:
            rate = mover.time_derivative(v, *levels[: program.order + 1])
        F = (rate + program.terms(trial, test, self._guess)) * ufl.dx(degree=3)

        normal, t = ufl.FacetNormal(mesh), ufl.variable(self.t)
        exact = program.solution(x, t)
        if program.is_forced:
            F -= (ufl.diff(exact, t) * v + program.terms(exact, v, exact)) * ufl.dx(degree=6)
        if program.diffusivity:
            F -= program.diffusivity * ufl.dot(ufl.grad(exact), normal) * v * ufl.ds(degree=4)
        if program.wind:
            wind = program.wind(x, self.t)
            F += ufl.dot(wind, ufl.grad(trial)) * v * ufl.dx(degree=3)
            F += ufl.max_value(-ufl.dot(wind, normal), 0) * trial * v * ufl.ds(degree=3)
        if program.sides:
            F += program.sides(trial, test, x, normal) * ufl.ds(degree=3)
        is_direct = program.keeps_factors and not mover and mesh.topology.dim < 3
        is_ale = mover and not program.is_remapped
        options = program.solver if is_ale else program.symmetric_solver or program.solver
        self._problem = LinearProblem(
            *ufl.system(F),
            u=self.u,
            petsc_options_prefix="payoff_",
            petsc_options=DIRECT if is_direct else options,
        )

    def step(self, dt: float) -> None:
        """Go on by ``dt``."""
        u, old, older = (each.x.array for each in (self.u, self.old, self.older))
        ratio = dt / self.last_dt if self._program.order == 2 and self.last_dt else 0.0
        weights = np.array([1 + 2 * ratio, -((1 + ratio) ** 2), ratio**2]) / (1 + ratio) / dt
        has_changed = not np.allclose(weights, self._weights.value, rtol=1e-9, atol=0)
        older[:], old[:] = old, u
        self.t.value += dt
        self._weights.value, self.last_dt = weights, dt
        if self.mover:
            self._move(dt, [self.old, self.older][: self._program.order])
            has_changed |= self.mover.moved
        u[:] = self._guess.x.array[:] = old + ratio * (old - older)
        if self._is_factorised and not has_changed:
            self._solve_with_last_matrix()
        else:
            for _ in range(self._program.solves):
                self._problem.solve()
        self._is_factorised = self._program.keeps_factors

    def _solve_with_last_matrix(self) -> None:
        problem = self._problem
        with problem.b.localForm() as local:
            local.set(0)
        assemble_vector(problem.b, problem.L)
        problem.b.ghostUpdate(addv=True, mode=True)
        problem.solver.solve(problem.b, self.u.x.petsc_vec)
        self.u.x.scatter_forward()


class Explicit(Scheme):
    """Upwind DG elements of degree 1, and Heun's method or forward Euler."""

    def _set_up(self, mesh: dolfinx.mesh.Mesh, trial: Any, test: Any) -> None:
        u, normal = self.u, ufl.FacetNormal(mesh)
        wind = self._program.wind(ufl.SpatialCoordinate(mesh), self.t)
        if self.mover and not self._program.is_remapped:
            wind -= self.mover.velocity
        inflow = ufl.max_value(-ufl.dot(wind, normal), 0)
        rate = -ufl.dot(wind, ufl.grad(u)) * test * ufl.dx(degree=2)
        rate -= inflow * u * test * ufl.ds(degree=2)
        rate -= ufl.jump(u) * ufl.jump(inflow * test) * ufl.dS(degree=2)
        self._rate = Function(u.function_space)
        # An incomplete factorisation of a matrix of blocks is exact.
        self._problem = LinearProblem(
            trial * test * ufl.dx,
            rate,
            u=self._rate,
            petsc_options_prefix="explicit_",
            petsc_options={"ksp_type": "preonly", "pc_type": "bjacobi"},
        )

    def _euler(self, dt: float, fraction: float) -> None:
        is_ale = self.mover and not self._program.is_remapped
        with self.mover.at(fraction) if is_ale else nullcontext():
            self._problem.solve()
        self.u.x.array[:] += dt * self._rate.x.array

    def step(self, dt: float) -> None:
        """Go on by ``dt``."""
        if self.mover:
            self._move(dt, [self.u])
        self.old.x.array[:], self.last_dt = self.u.x.array, dt
        self._euler(dt, 0)
        self.t.value += dt
        if self._program.order == 2:
            self._euler(dt, 1)
            self.u.x.array[:] = (self.u.x.array + self.old.x.array) / 2


def scheme(program: Program, mesh: dolfinx.mesh.Mesh, *, moving: bool, **more: Any) -> Scheme:
    """The one that the program asks for."""
    kind = program.own_scheme or (Explicit if program.is_explicit else Implicit)
    return kind(program, mesh, moving=moving, **more)
