"""Keeps the best mesh of a move, and judges whether it is better than the one that was given."""

from dataclasses import dataclass
from itertools import pairwise

from tracemesh.geometry.boundary.walls import Walls
from tracemesh.geometry.frame import Frame
from tracemesh.metrics.model import ErrorModel

#: A smaller gain, even if it is measured, is not worth a new assembly.
LEAST_MEASURED_GAIN = 1.001
#: A gain that is estimated from a discrete field must reach this. Less is within its own error.
LEAST_GAIN = 1.05
#: The same where a wall's error is in the estimate. That part guesses at the boundary condition,
#: and smaller gains did not show in the forces and stresses at holes: some rose, and some fell.
LEAST_GAIN_AT_WALLS = 1.15
#: A solve must also keep this power of the gain in interpolation. Where less is left, the
#: solution's error is a difference of large parts, and its estimate is rough.
KEPT_POWER = 0.25
#: An estimated gain below this is checked by a solve. Above it the check is not worth its cost:
#: in the study of mesh and field pairs, no solution gets worse where so much is promised.
SURE_GAIN = 5.0
#: For initial data, the settled mesh is taken if it is this close to the best. The first time
#: steps would go there anyway, and their motion would disturb the solution. From a mesh that is
#: not at rest they also set out late, since a step toward rest seems to gain nothing.
GOOD_START = 1.25
#: Errors within this factor count as the same.
AS_GOOD = 1.05
#: The error has stopped falling if so many epochs have not lowered it by ``PROGRESS``.
PATIENCE, PROGRESS = 10, 0.01
#: A mesh that has gained this much, and is still this strain from rest, is on its way to a better
#: one. Its error costs a third of an epoch, so it is not found, up to this epoch.
CLEAR_GAIN, PASSING, LAST_UNSEEN = 3.0, 0.3, 4


@dataclass(frozen=True)
class Verdict:
    """The mesh to end on, its gain, and if it is the given one, why."""

    frame: Frame
    gain: float = 1.0
    objection: str = ""


class BestMesh:
    """The mesh with the least modelled error so far. All is collective."""

    def __init__(self, model: ErrorModel, first: Frame, walls: Walls | None) -> None:
        self._model, self._walls = model, walls
        self._first = self._best = self._last = first
        self._is_seen = True  # whether the last mesh's error has been found
        self._errors = [model.interpolation_error(first, first)]

    def consider(self, frame: Frame, *, strain: float = 0.0) -> None:
        """Look at the mesh of the next epoch, which began so far from rest."""
        self._last, self._is_seen = frame, False
        is_passing = strain > PASSING and self.last_gain > CLEAR_GAIN
        if is_passing and len(self._errors) <= LAST_UNSEEN:
            self._errors.append(self._errors[-1])
            return
        error, self._is_seen = self._model.interpolation_error(frame, self._first), True
        if error < min(self._errors):
            self._best = frame
        self._errors.append(error)

    def _gain(self, error: float) -> float:
        return self._errors[0] / error if error > 0 else 1.0

    @property
    def gain(self) -> float:
        """The first mesh's error of interpolation over the best one's."""
        return self._gain(min(self._errors))

    @property
    def last_gain(self) -> float:
        """The same over the last one's."""
        return self._gain(self._errors[-1])

    @property
    def has_levelled(self) -> bool:
        """Whether the error has stopped falling."""
        earlier = self._errors[:-PATIENCE]
        return bool(earlier) and min(self._errors) >= (1 - PROGRESS) * min(earlier)

    def verdict(self, *, settled: bool) -> Verdict:
        """The best mesh, if the model is sure enough that it is better than the given one."""
        if not self._is_seen:
            self.consider(self._last)
        first, best, gain = self._first, self._best, self.gain
        if settled and first.fresh and self.last_gain > max(gain / GOOD_START, 1):
            best, gain = self._last, self.last_gain
        if self._errors[0] == 0:
            return Verdict(first, objection="the mesh holds the field already, up to noise")
        estimated = self._model.is_estimate(first)
        is_confirmed = settled and self.last_gain >= gain / AS_GOOD
        least = SURE_GAIN if estimated else LEAST_MEASURED_GAIN
        is_restless = any(new > AS_GOOD * old for old, new in pairwise(self._errors))
        if gain > 1 and is_restless and not (estimated or is_confirmed):
            closest, true_gain = self._by_a_close_look()
            if true_gain < gain / AS_GOOD:  # then that look is rough too
                best, gain, least = closest, true_gain, LEAST_GAIN
        if gain >= least:
            return Verdict(best, gain)
        candidates = [best] if gain >= LEAST_GAIN else []
        walls = self._walls if self._model.misses_walls(first) else None
        if walls and walls.has_true_shapes and self._last not in candidates:
            candidates.append(self._last)  # its walls may be better, though its cells are not
        if candidates:
            return self._by_solving(candidates, walls)
        if gain > 1:
            return Verdict(first, objection=f"the best mesh would gain only {gain - 1:.2%}")
        return Verdict(first, objection="no mesh was better than the given one")

    def _by_a_close_look(self) -> tuple[Frame, float]:
        """The better of the best and the last mesh, and its gain.

        Of many restless meshes, the best may only be one that hides a peak between its samples.
        """
        candidates = [self._best] if self._best is self._last else [self._best, self._last]
        before, *after = (
            self._model.interpolation_error(frame, self._first, closely=True)
            for frame in [self._first, *candidates]
        )
        return candidates[after.index(min(after))], before / max(min(after), 1e-300)

    def _by_solving(self, candidates: list[Frame], walls: Walls | None) -> Verdict:
        first = self._first
        before, *after = (
            self._model.solution_error(frame, first, walls) for frame in [first, *candidates]
        )
        gain = before / max(min(after), 1e-300)
        if gain >= max(LEAST_GAIN_AT_WALLS if walls else LEAST_GAIN, self.gain**KEPT_POWER):
            return Verdict(candidates[after.index(min(after))], gain)
        if walls:
            return Verdict(first, objection="the error of the curved walls would outweigh the gain")
        return Verdict(
            first, objection="the best mesh would interpolate better, but not solve better"
        )
