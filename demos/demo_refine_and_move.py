# # Refine, move, or both
#
# Refinement is better at singular points, and moving at fronts. This loop combines both. It solves
# Poisson's equation for three known solutions, each on about as many cells, and marks cells by the
# mover's own `error_indicators()`. The argument is the square root of half that number.

import sys

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

import tracemesh
import tracemesh.plotting

comm = MPI.COMM_WORLD
n = int(sys.argv[1]) if sys.argv[1:] else 44
SOLUTIONS = {
    "peak": lambda x, y: ufl.exp(-1000 * ((x - 0.5) ** 2 + (y - 0.45) ** 2)),
    "corner": lambda x, y: (
        (x**2 + y**2 + 1e-30) ** (1 / 3) * ufl.sin(2 / 3 * ufl.atan2(y, x + 1e-30))
    ),
    "front": lambda x, y: ufl.tanh(40 * (y - 0.5 - 0.15 * ufl.sin(5 * x))),
}


def cell_count(mesh: dolfinx.mesh.Mesh) -> int:
    return mesh.topology.index_map(2).size_global


class Poisson:
    """The equation on one mesh, solved, with a mover that reads its solution."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, solution) -> None:
        V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        self.mesh, self.exact = mesh, solution(*ufl.SpatialCoordinate(mesh))
        self.u, values = dolfinx.fem.Function(V, name="u"), dolfinx.fem.Function(V)
        self.mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(self.u))
        self.mover.follow({values: self.exact})  # boundary vertices slide, so their values change
        mesh.topology.create_connectivity(1, 2)
        sides = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        slope = ufl.grad(ufl.TestFunction(V))
        self.problem = dolfinx.fem.petsc.LinearProblem(
            ufl.dot(ufl.grad(ufl.TrialFunction(V)), slope) * ufl.dx,
            ufl.dot(ufl.grad(self.exact), slope) * ufl.dx(degree=8),
            u=self.u,
            bcs=[dolfinx.fem.dirichletbc(values, dolfinx.fem.locate_dofs_topological(V, 1, sides))],
            petsc_options_prefix="poisson_",
            petsc_options={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        )
        self.problem.solve()

    def move(self) -> None:
        self.mover.move()
        if self.mover.moved:
            self.problem.solve()

    def refined(self, share: float) -> dolfinx.mesh.Mesh:
        """A new mesh, in which about this fraction of the cells is split: the worst."""
        errors = self.mover.error_indicators().x.array
        bounds = comm.allreduce(errors.max(initial=0), max) * np.geomspace(1, 1e-6, 2000)
        counts = comm.allreduce(len(errors) - np.searchsorted(np.sort(errors), bounds))
        bound = bounds[np.argmax(counts >= min(share * cell_count(self.mesh), counts[-1]))]
        cells = np.flatnonzero(errors >= bound).astype(np.int32)
        self.mesh.topology.create_connectivity(2, 1)
        edges = dolfinx.mesh.compute_incident_entities(self.mesh.topology, cells, 2, 1)
        return dolfinx.mesh.refine(self.mesh, edges)[0]

    def error(self) -> float:
        """The L2 error, scaled to exactly `2 n²` cells: it falls as their number grows."""
        square = dolfinx.fem.form((self.u - self.exact) ** 2 * ufl.dx(degree=10))
        error = np.sqrt(comm.allreduce(dolfinx.fem.assemble_scalar(square)))
        return error * cell_count(self.mesh) / (2 * n * n)


# A refined mesh is a new mesh, so it gets a new mover, whose reference it is.


def adapt(solution, refine: bool, move: bool) -> Poisson:
    first = (3 * n // 5 if move else n // 3) if refine else n  # movement needs cells to move
    poisson = Poisson(dolfinx.mesh.create_unit_square(comm, first, first), solution)
    for _ in range(3 * move):
        poisson.move()
    while (missing := 2 * n * n / cell_count(poisson.mesh) - 1) > 0.03:
        poisson = Poisson(poisson.refined(min(0.2, missing / 4)), solution)
        if move:
            poisson.move()
    return poisson


ratios = []
for name, solution in SOLUTIONS.items():
    runs = [adapt(solution, *how) for how in ((True, False), (False, True), (True, True))]
    refined, moved, both = (run.error() for run in runs)
    ratios.append(both / min(refined, moved))
    if comm.rank == 0:
        print(f"{name}: L2 error {refined:.2e} refined, {moved:.2e} moved, {both:.2e} both")
assert max(ratios) < 1.2 and min(ratios) < 1

tracemesh.plotting.plot_mesh(runs[-1].mesh, runs[-1].u, file="refine_and_move.png")
del runs  # DOLFINx frees solvers collectively, and at exit the ranks may take them in other orders
