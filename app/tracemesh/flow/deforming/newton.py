"""The shape energy as a function of the physical vertices, and Newton's step for it."""

import functools

import numpy as np
import ufl
from petsc4py import PETSc

from tracemesh.arrays import Indices, Reals
from tracemesh.flow.core.matrix import VertexMatrix
from tracemesh.geometry.boundary.projection import Projection
from tracemesh.geometry.grid import Grid
from tracemesh.native.assembly import CellInputs, assemble_vector, evaluate_on_cells
from tracemesh.native.kernels import Kernel
from tracemesh.native.translation import Symbols
from tracemesh.parallel import global_any, global_sum
from tracemesh.petsc import options, use_mumps
from tracemesh_forms import shape
from tracemesh_forms.functional import dx

PREFIX = "tracemeshshape_"
#: The tangent changes little from step to step, so an old factorisation is a fine preconditioner.
#: The next solve corrects an inexact one. Past three iterations new factors cost less.
SOLVER = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "ksp_rtol": 0.02,
    "ksp_max_it": 3,
}
#: For a plane mesh on one rank, PETSc's own factors are applied several times faster.
SMALL = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
#: The factorisation is renewed once a vertex's stiffness has changed by this factor. CG stops by a
#: norm that the stiffest cells decide, and would leave the others where they are.
STALE_STIFFNESS = 2.0


@functools.cache
def _kernel(name: str, d: int) -> Kernel:
    """A cell's data are its weight, and the gradient of the steps that are given."""

    def build() -> ufl.Form:
        symbols = Symbols(d, d, 1 + d * d)
        J, size, given = ufl.grad(symbols.nodal), symbols.constants[0], symbols.tensor((d, d), 1)
        G, H = (ufl.grad(kind(symbols.space)) for kind in (ufl.TrialFunction, ufl.TestFunction))
        if name == "load":
            integrand = shape.derivative(J, size, H) + shape.tangent(J, size, given, H)
        else:
            integrand = shape.density(J, size) if name == "value" else shape.tangent(J, size, G, H)
        return symbols.tensor(()) * integrand * dx

    return Kernel(build, d)


class ShapeNewton:
    """Computes Newton steps for the shape energy. Every method is collective.

    Args:
        grid: The mesh.
        nodes: Those that may be constrained.

    Attributes:
        constraints: Their projectors, which the caller sets in place.
        is_stale: Whether the next step factorises its tangent.
    """

    def __init__(self, grid: Grid, nodes: Indices) -> None:
        self._grid = grid
        self.constraints = Projection(grid, nodes, np.zeros((len(nodes), grid.dim, grid.dim)))
        self._matrix = VertexMatrix(grid, self.constraints)
        self._solution, self._load = self._matrix.mat.createVecs()
        self._ksp = PETSc.KSP().create(self._matrix.mat.comm)
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setOperators(self._matrix.mat)
        is_small = grid.comm.size == 1 and grid.dim < 3
        with options(SOLVER | SMALL if is_small else SOLVER, PREFIX):
            self._ksp.setFromOptions()
        if not is_small:
            use_mumps(self._ksp.getPC(), self._matrix.mat, "cholesky")
        self._data = np.zeros((len(grid.cells), 1 + grid.dim**2))
        self._reference, self._volume, self._size = np.empty((0, grid.dim)), 1.0, np.ones(1)
        self._kernel = functools.cache(lambda name: _kernel(name, grid.dim).load(grid.comm))
        self._factorised = np.empty(0)  # the diagonal of the matrix whose factors are kept
        self.is_stale = True

    def close(self) -> None:
        """Destroy the PETSc objects."""
        for item in (self._ksp, self._solution, self._load, self._matrix.mat):
            item.destroy()

    def refer_to(self, reference: Reals) -> None:
        """Take the shapes that are to be kept."""
        if reference is not self._reference:
            volumes = self._grid.volumes(reference)
            self._reference, self._volume = reference, global_sum(self._grid.comm, volumes.sum())
            # In this unit the tangent is a pure number, as PETSc's test of a pivot assumes.
            self._data[:, 0] = self._volume ** (2 / self._grid.dim) / volumes

    def _inputs(self, x: Reals) -> CellInputs:
        return CellInputs(
            cells=self._grid.cells,
            x=self._reference,
            nodal=x,
            data=self._data,
            constants=self._size,
        )

    def value(self, x: Reals) -> float:
        """The energy of a valid mesh."""
        return global_sum(
            self._grid.comm, evaluate_on_cells(self._kernel("value"), self._inputs(x)).sum()
        )

    def step(self, x: Reals, given: Reals) -> Reals:
        """The steps of all nodes: the ``given`` ones, and those that lower the energy with them."""
        grid = self._grid
        self._size[0] = grid.volume(x) / self._volume
        self._data[:, 1:] = grid.cell_gradient(self._reference, given).reshape(-1, grid.dim**2)
        self._matrix.assemble(self._kernel("tangent"), self._inputs(x))
        load = grid.add_ghosts(assemble_vector(self._kernel("load"), self._inputs(x)))
        self._load.array[:] = -self.constraints.allowed_force(load[: grid.owned]).ravel()
        self._solve()
        free = self._solution.array_r.real.reshape(-1, grid.dim).copy()
        return given + grid.fill_ghosts(self.constraints.allowed_shift(free))

    def _solve(self) -> None:
        ksp, pc = self._ksp, self._ksp.getPC()
        self._matrix.mat.getDiagonal(self._solution)
        diagonal = self._solution.array_r.real.copy()
        if not self.is_stale and not global_any(
            self._grid.comm, abs(np.log(diagonal / self._factorised)) > np.log(STALE_STIFFNESS)
        ):
            ksp.solve(self._load, self._solution)
            if ksp.getConvergedReason() > 0:
                return
        pc.setReusePreconditioner(False)
        pc.setUp()
        pc.setReusePreconditioner(True)
        pc.apply(self._load, self._solution)
        self.is_stale, self._factorised = False, diagonal
