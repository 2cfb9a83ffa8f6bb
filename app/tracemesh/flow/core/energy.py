"""The discrete energy of an epoch, with its gradient and tangents, over MPI."""

import functools
from collections.abc import Callable

import numpy as np
import ufl
from ufl.core.expr import Expr

from tracemesh.arrays import Reals
from tracemesh.flow.core.densities import Density, unpack
from tracemesh.flow.core.matrix import VertexMatrix
from tracemesh.geometry.base import BaseMesh
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.grid import Grid
from tracemesh.native.assembly import CellInputs, Compiled, assemble_vector, evaluate_on_cells
from tracemesh.native.kernels import Kernel, pointwise
from tracemesh.native.translation import Symbols
from tracemesh.parallel import global_any, global_sum
from tracemesh_forms import densities, functional
from tracemesh_forms.metrics import inverse_and_volume, on_base

#: A cell that is left with this fraction of its reference volume is flat, to round-off.
FLAT = 1e-12
#: Even the smallest cell has about this fraction of the weight of a mean cell. With a tenth of it
#: the mesh around an aerofoil needs twice the epochs, and with ten times as much, graded meshes
#: gain less.
LEAST_WEIGHT = 0.1


@functools.lru_cache(maxsize=64)  # a user's density may hold on to a mesh
def _kernel(name: str, view: str, formula: Callable[..., Expr], count: int, d: int) -> Kernel:
    """Constants: zero, the scale of M, a weight, θ, and the density's ``count`` parameters."""

    def build() -> ufl.Form | Expr:
        symbols = Symbols(d, d, d * d + 1 if view == "xi" else d * d + d**3 + d, 4 + count)
        zero, scale, weight, theta, *parameters = symbols.constants
        unknown, p = symbols.nodal, d * parameters[0] / 2
        u, v = ufl.TrialFunction(symbols.space), ufl.TestFunction(symbols.space)
        M_inverse, rho = scale * symbols.tensor((d, d)), weight * symbols.tensor((), d * d)

        def density(A: Expr) -> Expr:
            return formula(A, theta, *parameters)

        def stiffness(A: Expr) -> Expr:
            if formula is densities.trace_log:
                return 1
            return functional.relative_stiffness(density, A, p, zero)

        if name == "approximate_tangent":
            return functional.convex_tangent(unknown, M_inverse, rho, p, u, v, stiffness)
        if name == "quality":
            return functional.quality(unknown, M_inverse, rho)
        if name == "compression":
            A = functional.pullback(ufl.grad(unknown), M_inverse)
            return functional.compression(density, A, theta, zero)
        if view == "xi":
            form = functional.energy(density, unknown, M_inverse, rho)
        else:
            M, slope = symbols.tensor((d, d)), symbols.tensor((d, d, d), d * d)
            centre = symbols.tensor((d,), d * d + d**3)
            form = functional.physical_energy(density, unknown, M, slope, centre)
        for direction in {"value": [], "gradient": [v], "tangent": [v, u]}[name]:
            form = ufl.derivative(form, unknown, direction)
        return form

    return Kernel(build, d)


def _weights(grid: Grid, x: Reals, volumes: Reals) -> Reals:
    """Factors that stiffen the smallest cells. Collective.

    In a plain integral, cells that are far smaller than the rest cost nothing to compress. Around a
    small obstacle they would absorb the whole motion of the far field. A cell's size is that of its
    diameter, since a thin boundary layer is no such obstacle, and should be free to widen.
    """
    corners = x.take(grid.cells, 0)
    arms = corners - corners.mean(axis=1, keepdims=True)
    sizes = np.einsum("cia,cia->c", arms, arms) ** (grid.dim / 2)
    total = global_sum(grid.comm, volumes.sum())
    weights = 1 + LEAST_WEIGHT * total / grid.cell_count / sizes
    return weights * total / global_sum(grid.comm, weights @ volumes)


class Energy:
    """The energy as a function of the nodal ξ, or in the x-view of the nodal x.

    The ξ mesh and the metric are in unstretched coordinates. The metric is frozen first.
    Every method is collective.

    Attributes:
        boundary: The constraints on ξ, which are those of the input mesh.
        surfaces: Those on the physical mesh. They are the same until the domain moves.
        reference, reference_x: The ξ of each node on the reference mesh, and its physical position.
        weights: Each cell's factor in the weighted energy. Their mean over the volume is 1.
        unstretching: The map of the physical mesh to the coordinates of the metric.
        base: The mesh that a constant metric asks for, if that is not the reference mesh.
        theta: The target ``θ = (σ/|Ω|)^(-2/d)`` of the frozen metric.
        unit: The square of the domain's size. In it the tangent is a pure number, as PETSc's test
            of a secant pair assumes.
    """

    def __init__(self, grid: Grid, boundary: Boundary, density: Density) -> None:
        self.grid, self.boundary, self.density = grid, boundary, density
        self.surfaces = boundary
        self.base: BaseMesh | None = None
        self._formula, self._parameters = unpack(density, grid.dim)
        self.gamma = self._parameters()[0]
        self.unstretching = boundary.unstretching
        self.refer_to(boundary.input_x)
        self.domain_volume = global_sum(grid.comm, self.reference_volumes.sum())
        self.unit = self.domain_volume ** (2 / grid.dim)
        self.theta, self._view = 1.0, "xi"
        # What is frozen: the mesh that is integrated over, and the kernels' other inputs.
        self._x, self._data, self._constants = self.reference, np.empty((0, 0)), np.empty(0)
        self._loaded: dict[tuple[str, str], Compiled] = {}
        self._kernel("value")  # a user's density that is no UFL is refused here

    def refer_to(self, x: Reals) -> None:
        """Take the mesh with these vertices as the reference mesh."""
        self.reference_x, self.reference = x, x @ self.boundary.unstretching
        self.reference_volumes = self.grid.volumes(self.reference)
        self.weights = np.ones_like(self.reference_volumes)
        # Only a density that exerts no pressure at its target stays stationary under any weights.
        if self._formula is densities.trace_log:
            self.weights = _weights(self.grid, self.reference, self.reference_volumes)

    def _kernel(self, name: str) -> Compiled:
        key = (name, self._view)
        if key not in self._loaded:
            kernel = _kernel(*key, self._formula, len(self._parameters()), self.grid.dim)
            self._loaded[key] = kernel.load(self.grid.comm, remember=False)
        return self._loaded[key]

    def freeze(
        self, x: Reals, metric: Reals, *, normalise: bool = True, weighted: bool = False
    ) -> None:
        """Fix the physical mesh and the nodal metric, for the ξ-view.

        ``normalise`` scales the metric to θ = 1, and the metric's volume to :attr:`unit`.
        ``weighted`` applies :attr:`weights`.
        """
        self._freeze(x @ self.unstretching, metric, self.base, normalise)
        if weighted:
            self._data[:, -1] *= self.weights

    def freeze_reference(self) -> None:
        """Fix the reference mesh and a constant metric, under which it is stationary. Weighted."""
        constant = np.tile(np.eye(self.grid.dim), (self.grid.size, 1, 1))
        self._freeze(self.reference, constant, None, True)
        self._data[:, -1] *= self.weights

    def _freeze(self, x: Reals, metric: Reals, base: BaseMesh | None, normalise: bool) -> None:
        grid, d = self.grid, self.grid.dim
        self._view, self._x = "xi", x
        self._data = grid.on_cells(inverse_and_volume, x, metric)
        if base:
            pairs = np.stack([self._data[:, :-1].reshape(-1, d, d), base.stretches], axis=1)
            self._data = pointwise(grid.comm, on_base, pairs)
        sigma = global_sum(grid.comm, grid.volumes(x) @ self._data[:, -1])
        self.theta = (sigma / self.domain_volume) ** (-2 / d)
        scaling = [1 / self.theta, self.unit / sigma, 1] if normalise else [1, 1, self.theta]
        self._constants = np.array([0, *scaling, *self._parameters()], float)

    def freeze_physical(self, x: Reals, metric: Reals) -> None:
        """Fix, for the x-view, the metric as the affine field that it is on each cell of ``x``.

        θ stays that of the last :meth:`freeze`.
        """
        grid, d = self.grid, self.grid.dim
        self._view, self._x = "x", self.reference
        slopes = grid.cell_gradient(x, metric).reshape(-1, d**3)
        means = grid.cell_mean(metric).reshape(-1, d * d)
        self._data = np.column_stack([means, slopes, grid.cell_mean(x)])
        self._constants = np.array([0, 1, 1, self.theta, *self._parameters()], float)

    def _inputs(self, unknown: Reals) -> CellInputs:
        return CellInputs(
            cells=self.grid.cells,
            x=self._x,
            nodal=unknown,
            data=self._data,
            constants=self._constants,
        )

    def on_cells(self, name: str, unknown: Reals) -> Reals:
        """Each cell's ``"value"``, ``"quality"`` or ``"compression"``."""
        return evaluate_on_cells(self._kernel(name), self._inputs(unknown))

    def is_feasible(self, unknown: Reals) -> bool:
        """Whether every cell keeps its orientation."""
        kept = self.grid.volumes(unknown) > FLAT * self.reference_volumes
        return not global_any(self.grid.comm, ~kept)

    def value(self, unknown: Reals) -> float:
        """The energy. It cannot show an inverted cell, which has the same ``det A``."""
        return global_sum(self.grid.comm, self.on_cells("value", unknown).sum())

    def gradient(self, unknown: Reals) -> Reals:
        """The derivative by each owned node, before any constraint."""
        gradient = assemble_vector(self._kernel("gradient"), self._inputs(unknown))
        return self.grid.add_ghosts(gradient)[: self.grid.owned]

    def assemble(self, matrix: VertexMatrix, unknown: Reals, *, exact: bool) -> None:
        """The constrained second derivative, or its SPD approximation."""
        matrix.assemble(
            self._kernel("tangent" if exact else "approximate_tangent"), self._inputs(unknown)
        )

    def strain(self, shift: Reals) -> Reals:
        """Each cell's strain under a shift, scaled so that their norm is an edge's RMS stretch."""
        grid = self.grid
        both = np.stack([shift / np.sqrt(grid.cell_count * grid.dim), self.reference], axis=1)
        return pointwise(grid.comm, functional.strain, both.take(grid.cells, 0)).ravel()
