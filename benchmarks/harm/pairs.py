"""One pair of a mesh and a field: its true error before and after a move with the defaults."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem

import tracemesh
from harm.cells import OTHER_CELLS
from harm.fields import FIELDS, Formula
from harm.meshes import MESHES, Layout

#: How the mover gets the field: as a formula, or as the solution of Poisson's equation.
FORMS = {"formula": 1, "P1": 1, "P2": 2}
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
#: An input mesh resolves a field if its error is below this fraction of the field's own variation.
RESOLVED = 0.05
#: The exact field is interpolated at this degree, by dimension, for loads and errors.
EXACT_DEGREE = {1: 6, 2: 6, 3: 4}


@dataclass(frozen=True)
class Pair:
    """A mesh and a field, by their kinds and a seed."""

    dim: int
    mesh: str
    field: str
    form: str
    seed: int

    def __str__(self) -> str:
        return f"{self.dim}D-{self.mesh}-{self.field}-{self.form}-{self.seed}"

    def make(self) -> tuple[Layout, Formula]:
        """The mesh, and the field on it. A thin pair is the uniform one of its seed, mapped."""
        kind = "uniform" if self.mesh == "thin" else self.mesh
        random = np.random.default_rng(
            [self.seed, self.dim, *f"{kind} {self.field} {self.form}".encode()]
        )
        centre = random.uniform(0.3, 0.7, self.dim)
        in_box = FIELDS[self.field](self.dim, random, centre)
        make = MESHES.get(self.mesh) or OTHER_CELLS[self.mesh][0]
        layout = make(self.dim, random, centre)
        return layout, lambda x: in_box(layout.to_box(x[: self.dim]))


@dataclass(frozen=True)
class Outcome:
    """What a move did. ``gain`` is the true L2 error before over after."""

    pair: Pair
    gain: float
    resolved: bool
    report: tracemesh.Report
    least_jacobian: float


def every_pair(first_seed: int = 0) -> list[Pair]:
    """All kinds with each other: three seeds in 2D, and one in 3D."""
    return [
        Pair(dim, *kinds, first_seed + seed)
        for dim, seeds in ((2, 3), (3, 1))
        for seed in range(seeds)
        for kinds in itertools.product(MESHES, FIELDS, FORMS)
    ]


def other_pairs(first_seed: int = 0) -> list[Pair]:
    """The same for the other kinds of cell: two seeds, and one in 3D."""
    return [
        Pair(dim, mesh, field, form, first_seed + seed)
        for mesh, (_, dims) in OTHER_CELLS.items()
        for dim in dims
        for seed in range(1 if dim == 3 else 2)
        for field, form in itertools.product(FIELDS, FORMS)
    ]


def _integral(mesh: dolfinx.mesh.Mesh, integrand: Any) -> float:
    return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(integrand * ufl.dx)))


def least_jacobian(mesh: dolfinx.mesh.Mesh, first: np.ndarray | None = None) -> float:
    """The least determinant on a fine lattice in each cell, over the cell's greatest.

    It is negative if it changes sign, or differs in sign from that with the coordinates ``first``.
    """
    points = basix.create_lattice(mesh.basix_cell(), 6, basix.LatticeType.equispaced, True)
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    determinant = dolfinx.fem.Expression(ufl.JacobianDeterminant(mesh), points)
    now = before = determinant.eval(mesh, cells).real.reshape(len(cells), len(points))
    if first is not None:
        kept, mesh.geometry.x[:] = mesh.geometry.x.copy(), first
        before = determinant.eval(mesh, cells).real.reshape(now.shape)
        mesh.geometry.x[:] = kept
    shares = now * np.sign(before.mean(axis=1))[:, None] / abs(now).max(axis=1)[:, None]
    return mesh.comm.allreduce(shares.min(initial=1), min)


def _solver(u: dolfinx.fem.Function, exact: dolfinx.fem.Function, layout: Layout) -> Callable:
    """Poisson's equation with this solution. In a thin domain it is the box's equation, mapped."""
    space, mesh, dim = u.function_space, u.function_space.mesh, layout.points.shape[1]
    stretch = dolfinx.fem.Constant(mesh, np.eye(dim) if layout.stretch is None else layout.stretch)
    test = ufl.TestFunction(space)

    def stiffness(w: Any) -> ufl.Form:
        return ufl.inner(stretch.T * ufl.grad(w), stretch.T * ufl.grad(test)) * ufl.dx

    mesh.topology.create_connectivity(dim - 1, dim)
    sides = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    values = dolfinx.fem.Function(space)
    held = dolfinx.fem.dirichletbc(
        values, dolfinx.fem.locate_dofs_topological(space, dim - 1, sides)
    )
    problem = LinearProblem(
        stiffness(ufl.TrialFunction(space)),
        stiffness(exact),
        u=u,
        bcs=[held],
        petsc_options_prefix="pair_",
        petsc_options=DIRECT,
    )

    def solve() -> None:
        values.x.array[:] = u.x.array
        problem.solve()

    return solve


def run(pair: Pair, comm: MPI.Comm, metric: Any = tracemesh.HessianMetric, **more: Any) -> Outcome:
    """Solve or interpolate, move, and do so again. ``more`` goes to the mover. Collective."""
    layout, formula = pair.make()
    mesh = layout.build(comm)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", FORMS[pair.form])))
    exact = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", EXACT_DEGREE[pair.dim])))
    solve = None if pair.form == "formula" else _solver(u, exact, layout)

    def error() -> float:
        exact.interpolate(formula)
        u.interpolate(formula)
        if solve:
            solve()
        return _integral(mesh, (u - exact) ** 2) ** 0.5

    before, first = error(), mesh.geometry.x.copy()
    mean = _integral(mesh, exact) / _integral(mesh, dolfinx.fem.Constant(mesh, 1.0))
    variation = _integral(mesh, (exact - dolfinx.fem.Constant(mesh, mean)) ** 2) ** 0.5
    report = tracemesh.MeshMover(mesh, metric(u if solve else formula), **more).move()
    resolved = before < RESOLVED * variation
    return Outcome(pair, before / error(), resolved, report, least_jacobian(mesh, first))


def summary(outcomes: list[Outcome]) -> dict[str, float]:
    """The figures by which a study is judged. A thin pair counts if its uniform one is there."""
    gains = {outcome.pair: outcome.gain for outcome in outcomes}
    uniform = {pair: replace(pair, mesh="uniform") for pair in gains if pair.mesh == "thin"}
    thin = [gains[pair] / gains[twin] for pair, twin in uniform.items() if twin in gains]
    misjudged = [abs(np.log2(o.report.gain / o.gain)) for o in outcomes if o.resolved]
    return {
        "pairs": len(outcomes),
        "least gain": min(gains.values()),
        "inverted": sum(outcome.least_jacobian <= 0 for outcome in outcomes),
        "not converged": sum(not outcome.report.converged for outcome in outcomes),
        "not moved": sum("was not moved" in o.report.reason for o in outcomes),
        "least thin gain over uniform": min(thin, default=np.nan),
        "resolved pairs": len(misjudged),
        "fraction of those predicted within 2": np.mean(np.array(misjudged) < 1),
    }
