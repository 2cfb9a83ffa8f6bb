"""The default schedule: epochs of one quasi-Newton solve each, until the mesh settles."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tracemesh.flow.energy import Energy
from tracemesh.flow.epoch import Epoch, norm, strain
from tracemesh.flow.inverse import safe_map
from tracemesh.flow.steady import Descent, SteadySolver
from tracemesh.metrics.fields import Frame
from tracemesh.parallel import Array, total

#: The tether's stiffness, as a multiple of a vertex's own: first value, greatest, and rigid.
WEAKEST, STRONGEST, RIGID = 1e-2, 1e5, 1e10
TIGHTENINGS = 6
#: Epochs without a new least change, after which the relaxation is halved.
PATIENCE = 4
#: Above this strain an epoch's metric is soon outdated, so a rough solve serves as well.
FAR = 0.15
#: Rough solves can keep a hard case circling, so they end after so many epochs.
ROUGH_EPOCHS = 15
#: Multigrid cycles of a rough solve. It starts from the last shift, so the work adds up.
FAR_CYCLES, STEP_CYCLES = 3, 2


class Settling:
    """Runs the default schedule's epochs.

    Vertices that slide on a curved side cut its corners, which changes the volume. While that
    would pass ``volume_tolerance``, a tether draws them back toward where they began.

    Attributes:
        tether: The tether's stiffness.
        shift: The last time step's shift. Only these two last from one step to the next.
    """

    epochs = None  # as many as it takes
    stalled_at = None  # no ξ mesh outlasts its epoch

    def __init__(
        self, energy: Energy, petsc_options: Mapping[str, Any], volume_tolerance: float
    ) -> None:
        self._energy, self._volume_tolerance = energy, volume_tolerance
        self._solver = SteadySolver(energy, petsc_options)
        self.tether, self.shift = 0.0, np.zeros_like(energy.reference)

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
        self.tether = 0.9 * self.tether if self.tether > WEAKEST / 10 else 0.0

    def _descend(self, frame: Frame, *, hold: bool) -> Descent:
        problem, boundary, owned = self._solver.problem, self._energy.boundary, frame.grid.owned
        problem.springs = None
        if self.tether:
            stiffness = RIGID if hold else self.tether
            problem.springs = stiffness * self._solver.stiffness[:, None, None] * boundary.bending
            # Shifting ξ one way moves the physical vertex the other way.
            problem.anchor = (frame.x - boundary.home)[:owned] * (0 if hold else 0.25)
        if self._stepping:
            return self._solver.descend(self.shift[:owned], STEP_CYCLES, judge=False)
        if self._size > FAR and self._count <= ROUGH_EPOCHS:
            return self._solver.descend(self.shift[:owned], FAR_CYCLES)
        return self._solver.descend()

    def _relax(self, stretch: Array, size: float) -> None:
        """Take less of each shift when the mesh swings to and fro, or circles."""
        if self._last_strain is not None:
            turn = total(self._energy.grid.comm, stretch @ self._last_strain)
            swings = turn < -0.3 * size * norm(self._energy, self._last_strain)
            self._relaxation = max(self._relaxation / 2, 0.1) if swings else 1.3 * self._relaxation
        self._last_strain = stretch
        self._waited = 0 if size < 0.95 * self._best or size > 0.2 else self._waited + 1
        self._best = np.inf if size > 0.2 else min(self._best, size)
        if self._waited >= PATIENCE:
            self._ceiling, self._waited = max(self._ceiling / 2, 0.1), 0
        self._relaxation = min(self._relaxation, self._ceiling)

    def _fits(self, frame: Frame, moved: Frame, attempt: int) -> bool:
        """Whether a move keeps the shape well enough. If not, tightens the tether."""
        drift = self._energy.boundary.drift
        excess = drift(moved.x, moved.volumes) / max(
            self._volume_tolerance * (1 if attempt == TIGHTENINGS else 0.98),
            drift(frame.x, frame.volumes),
        )
        if excess > 1:
            # A tether that is stiffer than it need be costs accuracy, so begin gently.
            factor = min(max(excess**2, 1.5 ** (1 + attempt / 2)), 4)
            self.tether = min(max(factor * self.tether, WEAKEST), STRONGEST)
        return excess <= 1

    def epoch(self, frame: Frame, metric: Array) -> Epoch:
        """Freeze the metric, lower the energy, and map back. Collective."""
        energy, boundary = self._energy, self._energy.boundary
        energy.freeze(frame.x, metric)
        iterations, change, self._count = 0, np.nan, self._count + 1
        for attempt in range(TIGHTENINGS + 1):
            descent = self._descend(frame, hold=attempt == TIGHTENINGS)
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
            if not boundary.has_curves or self._fits(frame, moved, attempt):
                break
        else:
            moved, fraction = frame, 0.0
        self._fraction, self.shift = fraction, descent.shift
        self._crawled = self._crawled + 1 if fraction < 0.02 else 0
        stuck = fraction == 0 or self._crawled >= 5
        failure = "any further move would flatten a cell" if stuck else ""
        return Epoch(moved, descent.energies, iterations, change, failure)
