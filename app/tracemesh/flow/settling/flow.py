"""The two loops of the default schedule: a time step, and an epoch of a move to rest.

Both freeze the metric, lower the energy, and map back. Both do so again while the hold on curved
walls refuses the result. A move also chooses its step length, and measures what is left to do.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.flow.core.energy import Energy
from tracemesh.flow.core.epoch import Epoch, RunEpoch
from tracemesh.flow.core.inverse import KEPT_IN_MOVE, if_sound, safe_map
from tracemesh.flow.settling.budget import Budget
from tracemesh.flow.settling.hold import Hold
from tracemesh.flow.settling.relaxation import Relaxation
from tracemesh.flow.settling.solver import Descent, SteadySolver
from tracemesh.flow.settling.stopping import Strain
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_norm

STUCK = "any further move would flatten a cell"


def _standstill(frame: Frame, descent: Descent, iterations: int) -> Epoch:
    """The outcome of a solve that took no step."""
    if descent.at_rest:
        return Epoch(frame, descent.energies, iterations, change=0.0)
    failure = descent.failure or "SNES took no step"
    return Epoch(frame, descent.energies, iterations, change=np.inf, failure=failure)


class Settling:
    """Runs the default schedule. It is a :class:`Flow`, whose docstrings hold here too.

    Attributes:
        hold: What keeps vertices from sliding too far on curved walls.
        last_shift: The guess for the next solve. Only these two last from one step to the next.
    """

    def __init__(
        self, energy: Energy, petsc_options: Mapping[str, Any], volume_tolerance: float
    ) -> None:
        self.energy = energy
        self.solver = SteadySolver(energy, petsc_options)
        self.problem = self.solver.problem
        self.hold = Hold(energy.boundary, volume_tolerance)
        self.last_shift = np.zeros_like(energy.reference)
        self.fixed_epochs: int | None = None
        self.stalled_at: Reals | None = None  # no ξ mesh outlasts its epoch

    def step(self, frame: Frame, metric: Reals, share: float) -> Epoch:
        """One rough solve, of whose shift the mesh takes ``share``."""
        self.solver.reset_preconditioner()
        self.hold.slacken()
        self.energy.freeze(frame.x, metric)
        budget, iterations = Budget.for_step(self.last_shift[: frame.grid.owned]), 0
        for attempt in self.hold.attempts:
            descent = self.solver.descend_unmeasured(self.hold.springs(frame, attempt), budget)
            iterations += descent.iterations
            if descent.iterations == 0:
                return _standstill(frame, descent, iterations)
            moved, fraction = safe_map(self.energy, frame, descent.shift, share)
            if self.hold.allows(frame, moved, attempt):
                break
        else:
            moved, fraction = frame, 0.0
        self.last_shift = descent.shift
        return Epoch(
            moved,
            descent.energies,
            iterations,
            np.nan,
            "" if fraction else STUCK,
            fraction=fraction,
        )

    def reaches(self, frame: Frame, vertices: Reals) -> Frame | None:
        """The mesh with these vertices, put on their surfaces, if it may follow on ``frame``."""
        moved = frame.moved(self.energy.surfaces.snap(vertices[: frame.grid.owned].copy()))
        if if_sound(self.energy, frame, moved)[0] and self.hold.keeps(frame, moved):
            return moved
        return None

    def start_move(self) -> RunEpoch:
        """Begin a move to rest, with no guess."""
        self.solver.prepare()
        self.hold.slacken()
        self.last_shift = np.zeros_like(self.last_shift)
        return MoveToRest(self).epoch

    def get_state(self) -> dict[str, Any]:
        """The last shift and the hold's penalties, by their names in the stored format."""
        state = {"shift": self.last_shift.copy(), "tether": self.hold.volume_penalty}
        return state | (
            {"wall_tether": self.hold.wall_penalty} if self.energy.boundary.walls else {}
        )

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take over what :meth:`get_state` gave."""
        self.last_shift = state["shift"]
        self.hold.volume_penalty, self.hold.wall_penalty = state["tether"], state["wall_tether"]


class MoveToRest:
    """What the epochs of one move remember of each other."""

    def __init__(self, flow: Settling) -> None:
        self._flow = flow
        self._relaxation = Relaxation(flow.energy.grid.comm)
        self._epochs = 0
        self._last_strain = np.inf
        self._last_fraction = 1.0

    def epoch(self, frame: Frame, metric: Reals) -> Epoch:
        """Freeze the metric, lower the energy, and map back. Collective."""
        flow, iterations = self._flow, 0
        energy, solver, hold = flow.energy, flow.solver, flow.hold
        energy.freeze(frame.x, metric)
        guess = flow.last_shift[: frame.grid.owned]
        self._epochs += 1
        for attempt in hold.attempts:
            budget = Budget.for_move(guess, epoch=self._epochs, last_strain=self._last_strain)
            descent = solver.descend(hold.springs(frame, attempt), budget)
            iterations += descent.iterations
            if descent.iterations == 0:
                return _standstill(frame, descent, iterations)
            cell_strains = energy.strain(descent.shift)
            self._last_strain = global_norm(frame.grid.comm, cell_strains)
            strain = Strain(self._last_strain, descent.progress, solver.control_strain(descent))
            if attempt == 0:
                self._relaxation.update(cell_strains)
            # Beginning far above what the inverse map last took would only waste its tries.
            length = min(self._relaxation.length, 2 * self._last_fraction)
            moved, fraction = safe_map(energy, frame, descent.shift, length, kept=KEPT_IN_MOVE)
            if hold.allows(frame, moved, attempt):
                break
        else:
            moved, fraction = frame, 0.0
        flow.last_shift, self._last_fraction = descent.shift, fraction
        return Epoch(
            moved,
            descent.energies,
            iterations,
            change=strain.remaining,
            failure="" if fraction else STUCK,
            fell_short=strain.fell_short,
        )
