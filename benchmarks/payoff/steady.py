"""Steady programs: problems of Mitchell's collection (2013), and a magnet with an air gap."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem

import tracemesh
from payoff.refining import refined, worst

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
#: Rounds of moving and solving again; and the fraction of the cells that a round of refining
#: splits.
ROUNDS, SPLIT = 3, 0.2


def _integral(mesh: dolfinx.mesh.Mesh, form: ufl.Form) -> float:
    return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


def _sides(space: dolfinx.fem.FunctionSpace) -> np.ndarray:
    dim = space.mesh.topology.dim
    space.mesh.topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(space.mesh.topology)
    return dolfinx.fem.locate_dofs_topological(space, dim - 1, facets)


class Solver:
    """A program on one mesh.

    Attributes:
        u: The solution.
        mover_options, followed: What a mover must be told.
    """

    norm = "L2"
    u: dolfinx.fem.Function
    mover_options: dict
    followed: dict
    problem: LinearProblem

    def cell_count(self) -> int:
        """That of its mesh, on all ranks."""
        topology = self.u.function_space.mesh.topology
        return topology.index_map(topology.dim).size_global

    def mover(self) -> tracemesh.MeshMover:
        """The three lines, but for the loop."""
        metric = tracemesh.HessianMetric(self.u, norm=self.norm)
        mover = tracemesh.MeshMover(self.u.function_space.mesh, metric, **self.mover_options)
        mover.follow(self.followed)
        return mover


class Elliptic(Solver):
    """``-ε Δu + b·∇u = f``, with the values of a known solution on the boundary."""

    def __init__(self, program: "Mitchell", mesh: dolfinx.mesh.Mesh, degree: int) -> None:
        space = dolfinx.fem.functionspace(mesh, ("P", degree))
        self.u, values = dolfinx.fem.Function(space), dolfinx.fem.Function(space)
        self._exact, v = program.solution(*ufl.SpatialCoordinate(mesh)), ufl.TestFunction(space)
        self.mover_options, self.followed = {}, {values: self._exact}
        values.interpolate(dolfinx.fem.Expression(self._exact, space.element.interpolation_points))

        def operator(w: Any) -> Any:
            diffusion = ufl.dot(ufl.grad(w), ufl.grad(v))
            return (
                program.epsilon * diffusion + (2 * w.dx(0) + w.dx(1)) * v
                if program.epsilon
                else diffusion
            )

        self.problem = LinearProblem(
            operator(ufl.TrialFunction(space)) * ufl.dx,
            operator(self._exact) * ufl.dx(degree=8),
            u=self.u,
            bcs=[dolfinx.fem.dirichletbc(values, _sides(space))],
            petsc_options_prefix="elliptic_",
            petsc_options=DIRECT,
        )

    def error(self) -> float:
        """In the L2 norm."""
        return (
            _integral(self.u.function_space.mesh, (self.u - self._exact) ** 2 * ufl.dx(degree=12))
            ** 0.5
        )


@dataclass(frozen=True)
class Mitchell:
    """A solution of ``x`` and ``y`` on a square from ``low`` to 1, less a quadrant if ``is_l``."""

    solution: Callable[[Any, Any], Any]
    low: float = 0.0
    is_l: bool = False
    epsilon: float = 0.0
    coarsest = 24

    def mesh(self, comm: MPI.Comm, n: int) -> dolfinx.mesh.Mesh:
        """The uniform one."""
        mesh = dolfinx.mesh.create_rectangle(comm, [[self.low] * 2, [1, 1]], [n, n])
        if not self.is_l:
            return mesh
        cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: (x[0] < 1e-9) | (x[1] > -1e-9))
        middles = dolfinx.mesh.compute_midpoints(mesh, 2, cells)
        return dolfinx.mesh.create_submesh(
            mesh, 2, cells[(middles[:, 0] < 0) | (middles[:, 1] > 0)]
        )[0]

    def solver(self, mesh: dolfinx.mesh.Mesh, degree: int) -> Elliptic:
        """On any mesh of the domain."""
        return Elliptic(self, mesh, degree)


class Magnet(Solver):
    """A C-shaped iron core with an air gap, and a coil round its back."""

    norm, coarsest = "H1", 20
    #: ``∫ J A``, from cubic elements on a mesh that was refined to 60,000 cells, and extrapolated.
    WORK = 12.6351

    @staticmethod
    def mesh(comm: MPI.Comm, n: int) -> dolfinx.mesh.Mesh:
        """The uniform one. ``n`` is a multiple of 20."""
        return dolfinx.mesh.create_unit_square(comm, n, n)

    @classmethod
    def solver(cls, mesh: dolfinx.mesh.Mesh, degree: int) -> "Magnet":
        """On any mesh that has the materials' outlines."""
        return cls(mesh, degree)

    def __init__(self, mesh: dolfinx.mesh.Mesh, degree: int) -> None:
        space, cellwise = (dolfinx.fem.functionspace(mesh, e) for e in (("P", degree), ("DG", 0)))
        x, y = cellwise.tabulate_dof_coordinates()[:, :2].T - 0.5
        ring = np.maximum(abs(x), abs(y))
        iron = (ring > 0.15) & (ring < 0.25) & ~((x > 0) & (abs(y) < 0.05))
        coil = (abs(y) < 0.1) * (1.0 * (abs(x + 0.1) < 0.05) - (abs(x + 0.3) < 0.05))
        self.u, self._current, reluctivity = (
            dolfinx.fem.Function(s) for s in (space, cellwise, cellwise)
        )
        self._current.x.array[:], reluctivity.x.array[:] = 100 * coil, np.where(iron, 1e-3, 1)
        materials = (1 + 2 * abs(coil) + iron).astype(np.int32)
        tags = dolfinx.mesh.meshtags(mesh, 2, np.arange(len(x), dtype=np.int32), materials)
        self.mover_options, self.followed = {"cell_tags": tags}, {}
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.problem = LinearProblem(
            reluctivity * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            self._current * v * ufl.dx,
            u=self.u,
            bcs=[dolfinx.fem.dirichletbc(0.0, _sides(space), space)],
            petsc_options_prefix="magnet_",
            petsc_options=DIRECT,
        )

    def work(self) -> float:
        """Twice the field's energy."""
        return _integral(self.u.function_space.mesh, self._current * self.u * ufl.dx)

    def error(self) -> float:
        """In the energy norm, over the solution's."""
        return (1 - self.work() / self.WORK) ** 0.5


def uniform(program: Any, comm: MPI.Comm, degree: int, n: int) -> tuple[float, float]:
    """The seconds and the error on a uniform mesh."""
    began, solver = time.perf_counter(), program.solver(program.mesh(comm, n), degree)
    solver.problem.solve()
    return time.perf_counter() - began, solver.error()


def moved(program: Any, comm: MPI.Comm, degree: int, n: int) -> tuple[float, float]:
    """The same after rounds of moving it and solving again."""
    began, solver = time.perf_counter(), program.solver(program.mesh(comm, n), degree)
    solver.problem.solve()
    mover = solver.mover()
    for _ in range(ROUNDS):
        mover.move()
        if not mover.moved:
            break
        solver.problem.solve()
    return time.perf_counter() - began, solver.error()


def refinements(program: Any, comm: MPI.Comm, degree: int, n: int) -> Iterator[tuple[float, Any]]:
    """The seconds so far and the solver, round after round of refining where the error is."""
    began, mesh = time.perf_counter(), program.mesh(comm, n)
    while True:
        solver = program.solver(mesh, degree)
        solver.problem.solve()
        spent = time.perf_counter() - began
        yield spent, solver
        began = time.perf_counter() - spent
        with solver.mover() as mover:
            mesh = refined(mesh, worst(mover.error_indicators(), SPLIT))


def remeshings(
    program: Any, comm: MPI.Comm, degree: int, counts: Iterable[int]
) -> Iterator[tuple[float, Any]]:
    """The same from a coarse mesh, which is remeshed to each of these numbers of cells in turn."""
    began = time.perf_counter()
    solver = program.solver(program.mesh(comm, program.coarsest), degree)
    solver.problem.solve()
    for cells in counts:
        with solver.mover() as mover:
            solver = program.solver(mover.remesh(cells).mesh, degree)
        solver.problem.solve()
        spent = time.perf_counter() - began
        yield spent, solver
        began = time.perf_counter() - spent


def _corner(x: Any, y: Any) -> Any:
    angle = ufl.atan2(-x - y, y - x + 1e-30) + 3 * np.pi / 4  # from 0 to 3π/2, around the L
    return (x**2 + y**2 + 1e-30) ** (1 / 3) * ufl.sin(2 / 3 * angle)


def _front(x: Any, y: Any, steepness: float, centre: tuple[float, float], radius: float) -> Any:
    return ufl.atan(
        steepness * (ufl.sqrt((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + 1e-30) - radius)
    )


def _peak(x: Any, y: Any, centre: tuple[float, float]) -> Any:
    return ufl.exp(-1000 * ((x - centre[0]) ** 2 + (y - centre[1]) ** 2))


def _layers(x: Any, y: Any) -> Any:
    return (1 - ufl.exp((x - 1) / 0.03)) * (1 - ufl.exp((y - 1) / 0.03)) * ufl.cos(np.pi * (x + y))


def _several(x: Any, y: Any) -> Any:
    waves = _front(x, y, 200, (0, -0.75), 0.75) + _peak(x, y, (-(5**0.5) / 4, -0.25))
    return _corner(x, y) + waves + ufl.exp(-100 * (1 + y))


ELLIPTIC = {
    "analytic": Mitchell(lambda x, y: (16 * x * (1 - x) * y * (1 - y)) ** 10),
    "re-entrant corner": Mitchell(_corner, -1, is_l=True),
    "peak": Mitchell(lambda x, y: _peak(x, y, (0.5, 0.5))),
    "boundary layers": Mitchell(_layers, -1, epsilon=0.03),
    "singular side": Mitchell(lambda x, y: (abs(x) + 1e-30) ** 0.6),
    "wave front": Mitchell(lambda x, y: _front(x, y, 50, (-0.05, -0.05), 0.7)),
    "several difficulties": Mitchell(_several, -1, is_l=True),
}
#: Two that are not Mitchell's: one with nothing to gain, and one with two materials.
OTHERS = {
    "sin πx sin πy": Mitchell(lambda x, y: ufl.sin(np.pi * x) * ufl.sin(np.pi * y)),
    "magnet": Magnet,
}
