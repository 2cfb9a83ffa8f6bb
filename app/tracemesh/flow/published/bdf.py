"""Variable-step BDF2 for a gradient flow, with rejection of failed stages."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.flow.core.problem import Problem, Springs

#: Steps that are accepted after a rejection before the step grows again.
STEPS_BEFORE_GROWTH = 4
#: Fractions of the extrapolated advance that are tried as a stage's guess, until one inverts no
#: cell.
EXTRAPOLATIONS = (1, 0.5, 0.25)
#: A relative rise in the energy, or a fraction of the duration, that is round-off.
ROUND_OFF = 1e-10


@dataclass
class Path:
    """The result of an integration.

    Attributes:
        shift: The last accepted state, at the owned nodes.
        energies: The energy at the start and at each accepted state.
        step: The last step that was tried.
    """

    shift: Reals
    step: float
    energies: list[float] = field(default_factory=list)
    iterations: int = 0
    rejections: int = 0
    failure: str = ""


def integrate(
    problem: Problem,
    mobility: Reals,
    start: Reals,
    duration: float,
    *,
    greatest_step: float,
    least_step: float,
    attempts: int,
    accepted: Callable[[Reals], None] | None = None,
) -> Path:
    """Follow ``u' = -mobility ∂I/∂u`` for ``duration``. Collective.

    The first step is BDF1. A stage that fails, or that raises the energy, is tried again with
    half the step; after a few successes the step may double. ``accepted`` sees each new state, and
    may freeze the energy again.
    """
    energy = problem.energy
    path = Path(start, greatest_step, [energy.value(problem.position(start))])
    before, last_step, left, wait = start, np.inf, duration, 0
    for _ in range(attempts):
        step = path.step = min(path.step, left)
        ratio = step / last_step
        lead = (1 + 2 * ratio) / (1 + ratio)
        advance = path.shift - before
        anchor = path.shift + ratio**2 / (1 + ratio) / lead * advance
        problem.row_scale = step * mobility
        inertia = np.multiply.outer(lead / problem.row_scale, np.eye(energy.grid.dim))
        problem.springs = Springs(inertia, anchor)
        guesses = (path.shift + fraction * ratio * advance for fraction in EXTRAPOLATIONS)
        guess = next((g for g in guesses if energy.is_feasible(problem.position(g))), path.shift)
        stage = problem.solve(guess)
        shift, position, solved = stage.shift, problem.position(stage.shift), stage.reason > 0
        value = energy.value(position) if solved and energy.is_feasible(position) else np.inf
        if not value <= path.energies[-1] + ROUND_OFF * abs(path.energies[-1]):
            path.rejections, wait = path.rejections + 1, STEPS_BEFORE_GROWTH
            if step <= least_step:
                path.failure = "a stage failed at least_step"
                return path
            path.step = max(step / 2, least_step)
            last_step = np.inf if solved else last_step  # only BDF1 is sure to lower the energy
            continue
        path.iterations += stage.iterations
        if accepted:
            accepted(shift)
            value = energy.value(problem.position(shift))
        path.energies.append(value)
        before, path.shift, last_step, left = path.shift, shift, step, left - step
        if left <= ROUND_OFF * duration:
            return path
        wait -= 1
        path.step = step if wait > 0 else min(2 * step, greatest_step)
    path.failure = f"the epoch needed more than {attempts} attempts"
    return path
