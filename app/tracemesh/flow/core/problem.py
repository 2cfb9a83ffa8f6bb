"""An epoch's minimisation, as a PETSc SNES."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from tracemesh.arrays import Reals
from tracemesh.flow.core.energy import Energy
from tracemesh.flow.core.matrix import VertexMatrix
from tracemesh.parallel import global_sum
from tracemesh.petsc import PREFIX, options, weak

OUT_OF_STEPS = PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT


class Problem:
    """Finds the shift ``u`` of ξ that lowers ``I + Σ (u - anchor)ᵀ k (u - anchor) / 2``.

    The springs ``k`` are a BDF stage's time derivative, or hold vertices on curved sides.

    Attributes:
        springs: The d×d tensor ``k`` at each owned node, or None.
        anchor: The shift at which a node's spring is slack.
        row_scale: A factor for each node's equations, or None. With it the residual is no
            longer a gradient.
        last_residual: False if a solve is one step, of whose residual nothing will be read.
        is_default: Whether the settings are known: the line search then ends on the last point
            that it tried, and no option is read after the first solve.
        norms: The norms of the residuals that the last solve evaluated.
        values: Likewise its objectives.
        tangents: How many times the tangent has been assembled.
        secant_updates: How many steps have corrected it by a secant pair instead.
        objects: All that :meth:`close` destroys. Solvers add their own.
    """

    def __init__(self, energy: Energy, settings: Mapping[str, Any], *, exact: bool) -> None:
        """With ``exact`` the tangent is the second derivative, and else its SPD stand-in."""
        self.energy, self.settings, self._exact = energy, dict(settings), exact
        grid = energy.grid
        self.springs: Reals | None = None
        self.anchor = np.zeros((grid.owned, grid.dim))
        self.row_scale: Reals | None = None
        self.last_residual, self.is_default = True, False
        self.norms: list[float] = []
        self.values: list[float] = []
        self.tangents = self.secant_updates = 0
        self._has_secants = False
        # The vector that the SNES last asked about: its shift, and its position if that is valid.
        self._key: tuple[int, int] | None = None
        self._point: tuple[Reals, Reals | None] = np.zeros_like(self.anchor), energy.reference

        self.matrix = VertexMatrix(grid, energy.boundary)
        self._shift, self._residual = self.matrix.mat.createVecs()
        self._work = self._shift.duplicate()
        self.snes = PETSc.SNES().create(self.matrix.mat.comm)
        self.objects = [self.snes, self._shift, self._residual, self._work, self.matrix.mat]
        self.snes.setOptionsPrefix(PREFIX)
        self._connect()

    def _connect(self) -> None:
        self.snes.setFunction(weak(self._on_residual), self._residual)
        self.snes.setJacobian(weak(self._on_tangent), self.matrix.mat)

    def close(self) -> None:
        """Destroy the PETSc objects. Collective."""
        for item in self.objects:
            item.destroy()

    def _forget_secants(self) -> None:
        """Clear the history of PETSc's ``qn``, which would outlast a solve. Collective."""
        self.snes.reset()
        self._connect()

    def configure(self) -> None:
        """Let the SNES read its options."""
        with options(self.settings):
            self.snes.setFromOptions()

    def use_objective(self) -> None:
        """Let the line search lower the energy, not the residual."""
        self.snes.setObjective(weak(self._on_objective))

    def shift_of(self, vector: PETSc.Vec) -> Reals:
        """A vector's allowed part, by owned node. Collective."""
        return self.energy.boundary.allowed_shift(
            vector.array_r.real.reshape(self.anchor.shape).copy()
        )

    def position(self, shift: Reals) -> Reals:
        """The coordinates of all nodes."""
        return self.energy.reference + self.energy.grid.fill_ghosts(shift)

    def _spring_force(self, shift: Reals) -> Reals:
        assert self.springs is not None
        return np.einsum("nab,nb->na", self.springs, shift - self.anchor)

    def _at(self, vector: PETSc.Vec) -> tuple[Reals, Reals | None]:
        """A vector's shift, and its position unless a cell is inverted. The SNES asks often."""
        key = (vector.id, vector.stateGet())
        if key != self._key:
            position = self.position(shift := self.shift_of(vector))
            self._key = key
            self._point = shift, position if self.energy.is_feasible(position) else None
        return self._point

    def _on_objective(self, _: PETSc.SNES, vector: PETSc.Vec) -> float:
        is_known = self.is_default and self.values and vector == self._shift
        # A search begins where the last one ended.
        self.values.append(self.values[-1] if is_known else self._objective(vector))
        return self.values[-1]

    def _objective(self, vector: PETSc.Vec) -> float:
        """The energy with the springs'."""
        shift, position = self._at(vector)
        value = np.inf if position is None else self.energy.value(position)
        if self.springs is not None:
            stretch = np.vdot(self._spring_force(shift), shift - self.anchor)
            value += global_sum(self.energy.grid.comm, stretch) / 2
        return value

    def _on_residual(self, _: PETSc.SNES, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        """The constrained gradient of the objective."""
        if self.norms and not self.last_residual:
            # The SNES then judges a vector that was never written, so its reason says nothing.
            # The schedule reads only whether the line search took a step.
            return
        shift, position = self._at(vector)
        if position is not None:
            residual = self.energy.gradient(position)
            if self.springs is not None:
                residual += self._spring_force(shift)
            if self.row_scale is not None:
                residual *= self.row_scale[:, None]
            out.array[:] = self.energy.boundary.allowed_force(residual).ravel()
        else:
            out.array[:] = np.inf
        self.norms.append(out.norm())

    def _on_tangent(self, _: PETSc.SNES, vector: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        mat, d = self.matrix.mat, self.energy.grid.dim
        self.energy.assemble(self.matrix, self.position(self._at(vector)[0]), exact=self._exact)
        self.tangents += 1
        if self.springs is not None:
            self.matrix.add_diagonal(self.springs)
        if self.row_scale is not None:
            self._work.array[:] = np.repeat(self.row_scale, d)
            mat.diagonalScale(self._work)

    def last_value(self) -> float:
        """The objective where the last solve ended. Collective."""
        reason = self.snes.getConvergedReason()
        if self.is_default and self.values and (reason > 0 or reason == OUT_OF_STEPS):
            return self.values[-1]
        return self._objective(self._shift)

    def newton_shift(self, ksp: PETSc.KSP) -> Reals:
        """The full step from the reference, by a linear solver of the caller's. Collective."""
        self._shift.array[:], self.norms = 0, []
        self._on_residual(self.snes, self._shift, self._residual)
        self._on_tangent(self.snes, self._shift)
        ksp.solve(self._residual, self._shift)
        return -self.shift_of(self._shift)

    def solve(self, guess: Reals | None = None) -> Reals:
        """Run the SNES, and return the shift that it ends on. Collective."""
        self._shift.array[:] = 0 if guess is None else self.energy.boundary.unknowns(guess).ravel()
        self.norms, self.values, self._key = [], [], None
        if guess is None:  # the reference needs no exchange of ghosts, and no check of its cells
            self._key = self._shift.id, self._shift.stateGet()
            self._point = np.zeros_like(self.anchor), self.energy.reference
        if self._has_secants:
            self._forget_secants()
        is_read, tangents = self.is_default and self.tangents > 0, self.tangents
        with options({} if is_read else self.settings):
            self.snes.solve(None, self._shift)
        steps, kind = self.snes.getIterationNumber(), self.snes.getType()
        if kind in ("qn", "python"):
            self.secant_updates += max(steps - (self.tangents - tangents), 0)
        self._has_secants = kind == "qn" and (self.snes.getTolerances()[3] > 1 or guess is not None)
        return self.shift_of(self._shift)
