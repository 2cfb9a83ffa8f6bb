"""An epoch's minimisation, as a PETSc SNES."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from tracemesh.flow.energy import Energy
from tracemesh.flow.matrix import VertexMatrix
from tracemesh.flow.petsc import PREFIX, options, weak
from tracemesh.parallel import Array, total


class Problem:
    """Finds the shift ``u`` of ξ that lowers ``I + Σ (u - anchor)ᵀ k (u - anchor) / 2``.

    The springs ``k`` are a BDF stage's time derivative, or hold vertices on curved sides.

    Attributes:
        springs: The d×d tensor ``k`` at each owned node, or None.
        anchor: The shift at which a node's spring is slack.
        row_scale: A factor for each node's equations, or None. With it the residual is no
            longer a gradient.
        last_residual: False if a solve is one step, of whose residual nothing will be read.
    """

    def __init__(self, energy: Energy, settings: Mapping[str, Any], *, exact: bool) -> None:
        self.energy, self.settings, self._exact = energy, dict(settings), exact
        grid = energy.grid
        self.matrix = VertexMatrix(grid, energy.boundary)
        self.springs: Array | None = None
        self.row_scale: Array | None = None
        self.last_residual = True
        self._key: tuple[int, int] | None = None
        self._point: tuple[Array, Array]
        self.anchor = np.zeros((grid.owned, grid.dim))
        self._shift, self._residual = self.matrix.mat.createVecs()
        self._work = self._shift.duplicate()
        self.snes = PETSc.SNES().create(self.matrix.mat.comm)
        #: All that :meth:`close` destroys. Solvers add their own.
        self.objects = [self.snes, self._shift, self._residual, self._work, self.matrix.mat]
        self.snes.setOptionsPrefix(PREFIX)
        self._connect()
        #: The norms of the residuals, and the objectives, that the last solve evaluated.
        self.norms: list[float] = []
        self.values: list[float] = []

    def _connect(self) -> None:
        self.snes.setFunction(weak(self._on_residual), self._residual)
        self.snes.setJacobian(weak(self._on_tangent), self.matrix.mat)

    def close(self) -> None:
        """Destroy the PETSc objects. Collective."""
        for item in self.objects:
            item.destroy()

    def forget_secants(self) -> None:
        """Clear the history of PETSc's ``qn``, which would outlast a solve. Collective."""
        if self.snes.getType() == "qn":
            self.snes.reset()
            self._connect()

    def configure(self) -> None:
        """Let the SNES read its options."""
        with options(self.settings):
            self.snes.setFromOptions()

    def use_objective(self) -> None:
        """Let the line search lower the energy, not the residual."""
        self.snes.setObjective(weak(self._on_objective))

    def shift_of(self, vector: PETSc.Vec) -> Array:
        """A vector's allowed part, by owned node."""
        return self.energy.boundary.project(vector.array_r.reshape(self.anchor.shape).copy())

    def position(self, shift: Array) -> Array:
        """The coordinates of all nodes."""
        return self.energy.reference + self.energy.grid.fill_ghosts(shift)

    def _pull(self, shift: Array) -> Array:
        assert self.springs is not None
        return np.einsum("nab,nb->na", self.springs, shift - self.anchor)

    def _at(self, vector: PETSc.Vec) -> tuple[Array, Array]:
        """The shift and the position of a vector. The SNES asks about each several times."""
        key = (vector.id, vector.stateGet())
        if key != self._key:
            shift = self.shift_of(vector)
            self._key, self._point = key, (shift, self.position(shift))
        return self._point

    def _on_objective(self, _: PETSc.SNES, vector: PETSc.Vec) -> float:
        """The energy with the springs'."""
        shift, position = self._at(vector)
        value = self.energy.value(position)
        if self.springs is not None:
            stretch = np.vdot(self._pull(shift), shift - self.anchor)
            value += total(self.energy.grid.comm, stretch) / 2
        self.values.append(value)
        return value

    def _on_residual(self, _: PETSc.SNES, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        """The constrained gradient of the objective."""
        if self.norms and not self.last_residual:
            return
        shift, position = self._at(vector)
        if self.energy.is_feasible(position):
            residual = self.energy.gradient(position)
            if self.springs is not None:
                residual += self._pull(shift)
            if self.row_scale is not None:
                residual *= self.row_scale[:, None]
            out.array[:] = self.energy.boundary.project(residual).ravel()
        else:
            out.array[:] = np.inf
        self.norms.append(out.norm())

    def _on_tangent(self, _: PETSc.SNES, vector: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        mat, d = self.matrix.mat, self.energy.grid.dim
        self.energy.assemble(self.matrix, self._at(vector)[1], exact=self._exact)
        if self.springs is not None:
            self.matrix.add_diagonal(self.springs)
        if self.row_scale is not None:
            self._work.array[:] = np.repeat(self.row_scale, d)
            mat.diagonalScale(self._work)

    def newton_shift(self, ksp: PETSc.KSP) -> Array:
        """The full step from the reference, by a linear solver of the caller's. Collective."""
        self._shift.array[:], self.norms = 0, []
        self._on_residual(self.snes, self._shift, self._residual)
        self._on_tangent(self.snes, self._shift)
        ksp.solve(self._residual, self._shift)
        return -self.shift_of(self._shift)

    def solve(self, guess: Array | None = None) -> Array:
        """Run the SNES, and return the shift that it ends on. Collective."""
        self._shift.array[:] = 0 if guess is None else guess.ravel()
        self.norms, self.values, self._key = [], [], None
        if guess is None:  # the reference needs no exchange of ghosts, and no check of its cells
            self._key = self._shift.id, self._shift.stateGet()
            self._point = np.zeros_like(self.anchor), self.energy.reference
        with options(self.settings):
            self.snes.solve(None, self._shift)
        return self.shift_of(self._shift)
