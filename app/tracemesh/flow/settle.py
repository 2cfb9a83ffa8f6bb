"""The default schedule: epochs of one quasi-Newton solve each, until the mesh settles."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tracemesh.flow.energy import Energy
from tracemesh.flow.epoch import Epoch, norm, strain
from tracemesh.flow.hold import TIGHTENINGS, Hold
from tracemesh.flow.inverse import safe_map
from tracemesh.flow.steady import Descent, SteadySolver
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import Array, total

#: Epochs without a new least change, after which the relaxation is halved.
PATIENCE = 4
#: Shifts whose strains meet at a greater cosine than this go one way, however slowly.
STEADY = 0.9
#: Above this strain an epoch's metric is soon outdated, so a rough solve serves as well.
FAR = 0.15
#: A solve that finds less than this share of the strain that is asked for has fallen short.
SHORT = 0.25
#: Rough solves can keep a hard case circling, so they end after so many epochs.
ROUGH_EPOCHS = 15
#: Multigrid cycles of a rough solve. It starts from the last shift, so the work adds up.
FAR_CYCLES, STEP_CYCLES = 3, 2


class Settling:
    """Runs the default schedule's epochs.

    Attributes:
        hold: What keeps vertices from sliding too far on curved walls.
        shift: The last time step's shift. Only these two last from one step to the next.
    """

    epochs = None  # as many as it takes
    stalled_at = None  # no ξ mesh outlasts its epoch

    def __init__(
        self, energy: Energy, petsc_options: Mapping[str, Any], volume_tolerance: float
    ) -> None:
        self._energy = energy
        self._solver = SteadySolver(energy, petsc_options)
        self.problem = self._solver.problem
        self.hold = Hold(energy.boundary, volume_tolerance)
        self.shift = np.zeros_like(energy.reference)

    def begin(self, share: float | None = None) -> None:
        """Start a move, or a time step that goes ``share`` of the way."""
        self._stepping = share is not None
        self._solver.prepare(forget=self._stepping)
        self._relaxation = self._ceiling = self._fraction = share or 1.0
        self._size, self._count = np.inf, 0
        if not self._stepping:
            self.shift = np.zeros_like(self.shift)
        self._last_strain: Array | None = None
        self._best, self._waited, self._crawled = np.inf, 0, 0
        self.hold.slacken()

    def _descend(self, frame: Frame, attempt: int) -> Descent:
        problem, owned = self.problem, frame.grid.owned
        problem.springs = None
        if springs := self.hold.springs(frame, attempt):
            problem.springs = self._solver.stiffness[:, None, None] * springs[0]
            problem.anchor = springs[1]
        if self._stepping:
            return self._solver.descend(self.shift[:owned], STEP_CYCLES, judge=False)
        if self._size > FAR and self._count <= ROUGH_EPOCHS:
            return self._solver.descend(self.shift[:owned], FAR_CYCLES)
        return self._solver.descend()

    def _relax(self, stretch: Array, size: float) -> None:
        """Take less of each shift when the mesh swings to and fro, or circles."""
        steady = False
        if self._last_strain is not None:
            turn = total(self._energy.grid.comm, stretch @ self._last_strain)
            lengths = size * norm(self._energy, self._last_strain)
            swings, steady = turn < -0.3 * lengths, turn > STEADY * lengths
            self._relaxation = max(self._relaxation / 2, 0.1) if swings else 1.3 * self._relaxation
        self._last_strain = stretch
        on_its_way = steady or size < 0.95 * self._best or size > 0.2
        self._waited = 0 if on_its_way else self._waited + 1
        self._best = np.inf if size > 0.2 else min(self._best, size)
        if self._waited >= PATIENCE:
            self._ceiling, self._waited = max(self._ceiling / 2, 0.1), 0
        self._relaxation = min(self._relaxation, self._ceiling)

    def epoch(self, frame: Frame, metric: Array) -> Epoch:
        """Freeze the metric, lower the energy, and map back. Collective."""
        energy = self._energy
        energy.freeze(frame.x, metric)
        iterations, change, self._count = 0, np.nan, self._count + 1
        for attempt in range(TIGHTENINGS + 1):
            descent = self._descend(frame, attempt)
            iterations += descent.iterations
            if descent.iterations == 0:
                at_rest = descent.progress == 1
                failure = "" if at_rest else descent.failure or "SNES took no step"
                return Epoch(frame, descent.energies, iterations, 0 if at_rest else np.inf, failure)
            if not self._stepping:
                stretch = strain(energy, descent.shift)
                size = self._size = norm(energy, stretch)
                # A short step looks settled too, so count what the solve left undone.
                change = size / descent.progress if descent.progress > 0 else np.inf
                if descent.asked is not None:
                    change = max(change, norm(energy, strain(energy, descent.asked)))
                if attempt == 0:
                    self._relax(stretch, size)
            start = min(self._relaxation, 2 * self._fraction)
            moved, fraction = safe_map(energy, frame, descent.shift, start)
            if self.hold.allows(frame, moved, attempt):
                break
        else:
            moved, fraction = frame, 0.0
        self._fraction, self.shift = fraction, descent.shift
        self._crawled = self._crawled + 1 if fraction < 0.02 else 0
        stuck = fraction == 0 or self._crawled >= 5
        fell_short = self._size < SHORT * change
        failure = "any further move would flatten a cell" if stuck else ""
        return Epoch(moved, descent.energies, iterations, change, failure, fell_short=fell_short)
