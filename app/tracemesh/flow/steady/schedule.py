"""An epoch of the default schedule: freeze the metric, lower the energy, and map back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.flow.core.energy import Energy
from tracemesh.flow.core.epoch import Epoch
from tracemesh.flow.core.inverse import cells_at_fault, safe_map
from tracemesh.flow.core.penalty import SlidingPenalty
from tracemesh.flow.steady.relaxation import Relaxation
from tracemesh.flow.steady.solver import SteadyProblem
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_any
from tracemesh.petsc import reason_name

#: No option of the user's reaches the solver with this prefix.
CONTROL_PREFIX = "tracemeshcontrol_"


class SteadySchedule:
    """Iterates directly toward the flow's steady state. Every method is collective.

    Attributes:
        energy: What it minimises.
        problem: Its SNES.
        penalty: What bounds the sliding on curved boundaries. Only this persists between epochs.
    """

    def __init__(
        self, energy: Energy, petsc_options: Mapping[str, Any], prefix: str, volume_tolerance: float
    ) -> None:
        self.energy = energy
        self.problem = SteadyProblem(energy, petsc_options, prefix)
        self.penalty = SlidingPenalty(energy.boundary, volume_tolerance)
        self._control: SteadyProblem | None = None

    def constrain(self, boundary: Boundary) -> None:
        """Put other constraints on ξ."""
        self.energy.boundary = self.penalty.boundary = boundary
        for problem in filter(None, [self.problem, self._control]):
            problem.update_constraints()

    def epoch(self, frame: Frame, metric: Reals, relaxation: Relaxation) -> Epoch:
        """Run one epoch, and solve it again while its mesh slides too far on a curved boundary."""
        energy, problem, penalty = self.energy, self.problem, self.penalty
        problem.set_up()
        energy.freeze(frame.x, metric, weighted=True)
        iterations, strain = 0, np.inf
        for attempt in penalty.attempts:
            problem.springs = penalty.springs(problem.stiffness, attempt)
            solution = problem.solve()
            iterations += solution.iterations
            if solution.iterations == 0:
                if solution.reduction == 1:
                    return Epoch(frame, solution.energies, iterations, strain=0.0)
                failure = f"SNES took no step, and ended with {reason_name(solution.reason)}"
                return Epoch(frame, solution.energies, iterations, np.inf, failure)
            shift = frame.grid.fill_ghosts(solution.shift)
            length, strain = relaxation(shift, attempt > 0)
            # A short step must not pass for convergence, so allow for the remaining residual.
            strain = strain / solution.reduction if solution.reduction > 0 else np.inf
            moved, fraction = safe_map(energy, frame, shift, length)
            if penalty.accept_or_tighten(frame, moved, attempt):
                break
        else:
            failure = "sliding on curved boundaries would exceed volume_tolerance"
            return Epoch(frame, solution.energies, iterations, strain, failure)
        failure = "" if fraction else "a cell would become degenerate"
        return Epoch(moved, solution.energies, iterations, strain, failure, fraction=fraction)

    def is_well_solved(self, frame: Frame, metric: Reals, epoch: Epoch) -> bool:
        """Whether the last epoch lowered the energy half as far as the default solver does.

        A solver that the user has weakened takes short steps, which must not pass for convergence.
        """
        if epoch.strain == 0 or self.problem.is_default():
            return True
        if self._control is None:
            self._control = SteadyProblem(self.energy, {}, prefix=CONTROL_PREFIX)
            self.problem.objects += self._control.objects
        self._control.set_up()
        self.energy.freeze(frame.x, metric, weighted=True)
        self._control.springs = self.problem.springs
        (before, after), least = epoch.energies, self._control.solve().energies[-1]
        return after <= (before + least) / 2

    def frame_if_allowed(self, frame: Frame, vertices: Reals) -> Frame | None:
        """The mesh with these vertices, put on their surfaces, if it may follow on ``frame``."""
        moved = frame.moved(self.energy.surfaces.snap(vertices[: frame.grid.owned].copy()))
        if global_any(frame.grid.comm, cells_at_fault(frame, moved)):
            return None
        return moved if self.penalty.is_within_bounds(frame, moved) else None
