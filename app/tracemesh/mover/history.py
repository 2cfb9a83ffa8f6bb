"""The meshes of a move with their modelled errors, and the choice of the one to end on."""

from tracemesh.arrays import Reals
from tracemesh.geometry.boundary.walls import Walls
from tracemesh.geometry.frame import Frame
from tracemesh.metrics.model import ErrorModel
from tracemesh.mover.initial import Formulas

#: A smaller gain, even if it is measured, is not worth a new assembly.
LEAST_MEASURED_GAIN = 1.001
#: A gain that is estimated from a discrete field must reach this. Less is within its own error.
LEAST_GAIN = 1.05
#: The same where a wall's error is in the model. That part guesses at the boundary condition, and
#: smaller gains did not show in the forces and stresses at holes: some rose, and some fell.
LEAST_GAIN_AT_WALLS = 1.15
#: An estimated gain below this is checked by a solve. Above it the check is not worth its cost:
#: in the study of mesh and field pairs, no solution gets worse where so much is promised.
SURE_GAIN = 5.0
#: The solve must keep this power of the promised gain. Where less is left, the error is a
#: difference of large parts, and its estimate is rough: a mesh that kept a power of 0.3 tripled
#: the error. The mean gain over 910 pairs is only 0.6% lower than with no such demand.
KEPT_POWER = 0.4


class History:
    """Every method is collective.

    An error costs a third of an epoch, so it is found only when it is asked for.
    """

    def __init__(self, model: ErrorModel, given: Frame, initial: Formulas) -> None:
        self._model, self._initial = model, initial
        self._given = self._last = self._best = given
        self._given_error = model.interpolation_error(given, given)
        self._gains: list[float] = []
        self._waiting: list[Reals] = []  # the nodes of the meshes whose gains are not yet known

    def add(self, frame: Frame) -> None:
        """Take in the mesh of the next epoch."""
        self._last = frame
        self._waiting.append(frame.nodes)

    def gains(self) -> list[float]:
        """For each epoch, the given mesh's error of interpolation over that of its mesh."""
        for nodes in self._waiting:  # the last one leaves the initial data as they were
            frame = self._last if nodes is self._last.nodes else self._given.moved(nodes)
            self._gains.append(self._gain(self._initial.on(frame)))
            if self._gains[-1] == max(self._gains):
                self._best = frame
        self._waiting = []
        return self._gains

    def _gain(self, frame: Frame) -> float:
        error = self._model.interpolation_error(frame, self._given)
        return self._given_error / error if error > 0 else 1.0

    def choose(self, walls: Walls | None, *, is_at_rest: bool) -> tuple[Frame, float, str]:
        """The mesh to end on and its gain; or the given one, 1, and the objection to the others.

        The mesh at rest comes first. Time steps would go there anyway, and the model of a discrete
        field tends to underrate the meshes that are furthest from the given one.
        """
        given, last, gain, objection = self._given, self._last, 1.0, "it has not come to rest"
        if self._given_error == 0:
            return given, 1.0, "the mesh holds the field already, up to noise"
        is_measured = not self._model.is_estimate(given)
        if is_at_rest:
            gain, objection = self._check(last, self._gain(last), walls)
            # Where a formula gains little, an earlier mesh may well be better.
            if not objection and (gain >= SURE_GAIN or given.formulas or not is_measured):
                return last, gain, ""
        promised, best = max(self.gains()), self._initial.on(self._best)
        # Once the mesh at rest has failed its check, a second one might pass only by chance.
        is_doubtful = is_at_rest and not is_measured and promised < SURE_GAIN
        if not (is_doubtful or (is_at_rest and self._best is last)):
            if is_measured:  # the best of many may only hide a peak between its samples
                before, after = (
                    self._model.interpolation_error(each, given, closely=True)
                    for each in (given, best)
                )
                promised = before / max(after, 1e-300)
            if objection or promised > gain:
                last, (gain, objection) = best, self._check(best, promised, walls)
        return given if objection else last, gain, objection

    def _check(self, frame: Frame, promised: float, walls: Walls | None) -> tuple[float, str]:
        """A mesh's gain and "", if the model is sure enough of it; or 1, and the objection."""
        model, given = self._model, self._given
        if promised >= (SURE_GAIN if model.is_estimate(given) else LEAST_MEASURED_GAIN):
            return promised, ""
        walls = walls if model.misses_walls(given) else None
        # On their true shapes the walls may be better, though the cells are not.
        if promised < LEAST_GAIN and not (walls and walls.has_true_shapes):
            if promised > 1:
                return 1.0, f"the best mesh would gain only {promised - 1:.2%}"
            return 1.0, "no mesh was better than the given one"

        # On a regular mesh much of a solution's error cancels, which a moved mesh may spoil.
        before, after = (model.solution_error(each, given, walls) for each in (given, frame))
        solved = before / max(after, 1e-300)
        if solved >= max(LEAST_GAIN_AT_WALLS if walls else LEAST_GAIN, promised**KEPT_POWER):
            return solved, ""
        if walls:
            return 1.0, "the error of the curved walls would outweigh the gain"
        return 1.0, "the best mesh would interpolate better, but not solve better"
