"""The meshes of a move with their modelled errors, and the choice of the final one."""

from tracemesh.arrays import Reals
from tracemesh.geometry.boundary.curved import CurvedBoundary
from tracemesh.geometry.frame import Frame
from tracemesh.metrics.model import ErrorModel
from tracemesh.mover.initial import Formulas

#: A smaller gain, even if it is measured, is not worth a new assembly.
LEAST_MEASURED_GAIN = 1.001
#: A gain that is estimated from a discrete field must reach this. Less is within its uncertainty.
LEAST_GAIN = 1.05
#: The same if the model includes the geometric error of a curved boundary. That term has to assume
#: a boundary condition, and smaller gains did not show in the forces and stresses at holes.
LEAST_GAIN_IF_CURVED = 1.15
#: An estimated gain below this is checked by a solve. Above it the check is not worth its cost: in
#: the study of mesh and field pairs, no solution with such an estimate gets worse.
SURE_GAIN = 5.0
#: The gain of the solve must reach this power of the estimated gain. Below that, the error is a
#: difference of large terms, and its estimate is unreliable: a mesh with a power of 0.3 tripled the
#: error. The mean gain over 910 pairs is only 0.6% lower than without this condition.
KEPT_POWER = 0.4


class History:
    """The candidate meshes of one move. Every method is collective.

    Evaluating an error costs a third of an epoch, so it is done on demand.
    """

    def __init__(self, model: ErrorModel, start: Frame, initial: Formulas) -> None:
        self._model, self._initial = model, initial
        self._start = self._last = self._best = start
        self._start_error = model.interpolation_error(start, start)
        self._gains: list[float] = []
        self._waiting: list[Reals] = []  # the nodes of the meshes whose gains are not yet known

    def add(self, frame: Frame) -> None:
        """Record the mesh of the next epoch."""
        self._last = frame
        self._waiting.append(frame.nodes)

    def gains(self) -> list[float]:
        """For each epoch, the starting mesh's interpolation error over that of its mesh."""
        for nodes in self._waiting:  # the last one leaves the initial data as they were
            frame = self._last if nodes is self._last.nodes else self._start.moved(nodes)
            self._gains.append(self._gain(self._initial.on(frame)))
            if self._gains[-1] == max(self._gains):
                self._best = frame
        self._waiting = []
        return self._gains

    def _gain(self, frame: Frame) -> float:
        error = self._model.interpolation_error(frame, self._start)
        return self._start_error / error if error > 0 else 1.0

    def choose(
        self, curved_boundary: CurvedBoundary | None, *, is_stationary: bool
    ) -> tuple[Frame, float, str]:
        """Return the final mesh, its gain and ""; or the starting mesh, 1, and the reason for that.

        The stationary mesh is preferred. Time steps would converge to it anyway, and the model of a
        discrete field tends to underrate the meshes that are furthest from the starting one.
        """
        start, last, gain, objection = (
            self._start,
            self._last,
            1.0,
            "no iterate reduces the predicted error",
        )
        if self._start_error == 0:
            return start, 1.0, "it already represents the field exactly, up to noise"
        is_measured = not self._model.is_estimate(start)
        if is_stationary:
            gain, objection = self._check(last, self._gain(last), curved_boundary)
            # Where a formula gains little, an earlier mesh may well be better.
            if not objection and (gain >= SURE_GAIN or start.formulas or not is_measured):
                return last, gain, ""
        promised, best = max(self.gains()), self._initial.on(self._best)
        # Once the stationary mesh has failed its check, a second one might pass only by chance.
        is_doubtful = is_stationary and not is_measured and promised < SURE_GAIN
        if not (is_doubtful or (is_stationary and self._best is last)):
            if is_measured:  # the best of many may only hide a peak between its samples
                before, after = (
                    self._model.interpolation_error(each, start, closely=True)
                    for each in (start, best)
                )
                promised = before / max(after, 1e-300)
            if objection or promised > gain:
                last, (gain, objection) = best, self._check(best, promised, curved_boundary)
        return start if objection else last, gain, objection

    def _check(
        self, frame: Frame, promised: float, curved_boundary: CurvedBoundary | None
    ) -> tuple[float, str]:
        """A mesh's gain and "", if the model is sure enough of it; or 1, and the objection."""
        model, start = self._model, self._start
        if promised >= (SURE_GAIN if model.is_estimate(start) else LEAST_MEASURED_GAIN):
            return promised, ""
        curved_boundary = curved_boundary if model.has_geometry_error(start) else None
        # On the exact geometry the boundary may improve, even if the cells do not.
        if promised < LEAST_GAIN and not (curved_boundary and curved_boundary.has_exact_geometry):
            if promised > 1:
                return 1.0, f"the predicted gain is only {promised - 1:.2%}"
            return 1.0, "the predicted interpolation error does not decrease"

        # On a regular mesh much of a solution's error cancels, which a moved mesh may spoil.
        before, after = (
            model.solution_error(each, start, curved_boundary) for each in (start, frame)
        )
        solved = before / max(after, 1e-300)
        if solved >= max(
            LEAST_GAIN_IF_CURVED if curved_boundary else LEAST_GAIN, promised**KEPT_POWER
        ):
            return solved, ""
        if curved_boundary:
            return 1.0, "the geometric error of the curved boundary outweighs the gain"
        return 1.0, "the predicted error of the solution does not decrease"
