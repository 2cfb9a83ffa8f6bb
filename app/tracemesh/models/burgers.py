"""Burgers' equation with a travelling front, by SDIRK2 on a moving mesh."""

from contextlib import nullcontext
from dataclasses import dataclass

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

from tracemesh import checks, jit
from tracemesh.errors import SolveError
from tracemesh.jit import compiling
from tracemesh.models.adaptivity import Adaptivity
from tracemesh.models.base import Integrals, Model, dimension, mesh_velocity
from tracemesh.petsc import reason_name
from tracemesh_forms import burgers as forms

#: The diagonal of the L-stable two-stage scheme.
GAMMA = 1 - 0.5**0.5
OPTIONS = {
    "snes_linesearch_type": "bt",
    "snes_rtol": 1e-8,
    "snes_atol": 1e-14,
    "snes_stol": 1e-12,
    "snes_max_it": 20,
    "ksp_type": "bcgs",  # GMRES's round-off differs from run to run
    "ksp_rtol": 1e-5,
    "ksp_max_it": 500,
}


@dataclass(frozen=True)
class BurgersSettings:
    """``[burgers]``."""

    reynolds: float = 200.0
    degree: int = 1

    def __post_init__(self) -> None:
        checks.number("reynolds", self.reynolds, above=0)
        checks.choice("degree", self.degree, [1, 2])


class Burgers(Model):
    """Initial and boundary values are those of the exact solution."""

    exact = staticmethod(forms.front)

    def __init__(
        self, mesh: dolfinx.mesh.Mesh, settings: BurgersSettings, adaptivity: Adaptivity
    ) -> None:
        self.mesh, self._adaptivity = mesh, adaptivity
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", settings.degree))
        self.u = u = dolfinx.fem.Function(space, name="u")
        self._rate, self._known, self._edge = (dolfinx.fem.Function(space) for _ in range(3))
        self._t, self._stage, reynolds = (
            dolfinx.fem.Constant(mesh, float(value)) for value in (0, 1, settings.reynolds)
        )
        self.mover = adaptivity.follow(mesh, u)
        self.unknowns = dimension(space)
        self.functions, self.numbers = [u, self._rate], {}

        self._exact = self.exact(ufl.SpatialCoordinate(mesh), self._t, reynolds)
        points = space.element.interpolation_points
        self._values = jit.expression(mesh.comm, self._exact, points)
        mesh.topology.create_connectivity(1, 2)
        facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        dofs = dolfinx.fem.locate_dofs_topological(space, 1, facets)
        self._edge_cells = np.flatnonzero(np.isin(space.dofmap.list, dofs).any(axis=1)).astype("i")
        wall = dolfinx.fem.dirichletbc(self._edge, dofs)
        rate, w = (u - self._known) / self._stage, mesh_velocity(mesh, self.mover)
        with compiling(mesh.comm) as jit_options:
            self._problem = dolfinx.fem.petsc.NonlinearProblem(
                self._stage * forms.residual(u, rate, w, reynolds, ufl.TestFunction(space)),
                u,
                bcs=[wall],
                petsc_options_prefix="burgers_",
                petsc_options=OPTIONS,
                jit_options=jit_options,
            )
        error, dx = u - self._exact, ufl.dx(degree=10)
        self._errors = Integrals(
            mesh, l2_error=error**2 * dx, h1_error=(error**2 + ufl.grad(error) ** 2) * dx
        )

    def start(self) -> None:
        self.u.interpolate(self._values)
        if self.mover:
            self.mover.move(initial={self.u: self._exact}, **self._adaptivity.stopping)

    def _solve_stage(self, t: float, fraction: float) -> None:
        self._t.value, u = t, self.u.x.array
        with self.mover.at(fraction) if self.mover else nullcontext():
            self._edge.interpolate(self._values, cells0=self._edge_cells)
            u[:] = self._known.x.array + self._stage.value * self._rate.x.array
            self._problem.solve()
        if (reason := self._problem.solver.getConvergedReason()) <= 0:
            raise SolveError(f"Newton's method ended with {reason_name(reason)}")
        self._rate.x.array[:] = (u - self._known.x.array) / self._stage.value

    def solve(self, t: float, dt: float, *, afresh: bool) -> None:
        self._stage.value = GAMMA * dt
        self._known.x.array[:] = self.u.x.array
        self._solve_stage(t + GAMMA * dt, GAMMA)
        self._known.x.array[:] += (1 - GAMMA) * dt * self._rate.x.array
        self._solve_stage(t + dt, 1)

    def measure(self, t: float) -> dict[str, float]:
        self._t.value = t
        return {name: float(np.sqrt(square)) for name, square in self._errors().items()}

    def fields(self) -> list[dolfinx.fem.Function]:
        return [self.u]
