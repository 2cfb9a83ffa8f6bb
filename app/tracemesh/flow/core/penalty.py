"""Penalty springs that keep vertices from sliding too far on curved boundaries."""

from collections.abc import Callable

from tracemesh.arrays import Reals
from tracemesh.flow.core.problem import Springs
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.frame import Frame

#: The geometric error of a curved boundary may grow by this fraction. It is minimal for equal
#: facets, so without any tolerance the vertices of an evenly meshed arc could not move at all.
GEOMETRY_ERROR_GROWTH = 0.01
#: Penalties, as multiples of a vertex's own stiffness: the initial one, and a rigid one.
WEAKEST, RIGID = 0.1, 1e10
#: An epoch is repeated up to this many times, each with a penalty that is stiffer by this factor.
#: After that, the curved boundaries are fixed for this epoch.
TIGHTENINGS, FACTOR = 5, 4
#: The penalties decay by this factor in each move or time-step epoch, so that sliding can resume.
RELEASE = 0.9


def _tightened(penalty: float) -> float:
    return min(max(FACTOR * penalty, WEAKEST), RIGID)


class SlidingPenalty:
    """Two penalties, which resist sliding in the directions in which a boundary is curved.

    Straight facets only approximate a curve, and sliding changes that error. An epoch solves once
    for each of :attr:`attempts`, until its mesh is within both bounds. Each failure tightens a
    penalty.

    Attributes:
        on_volume: That on all curved pieces, which enforces ``volume_tolerance``.
        on_error: That on pieces without exact geometry, which bounds their geometric error.
    """

    def __init__(self, boundary: Boundary, volume_tolerance: float) -> None:
        self.boundary, self.volume_tolerance = boundary, volume_tolerance
        self.on_volume = self.on_error = 0.0
        self.attempts = range(TIGHTENINGS + 1)

    @property
    def strengths(self) -> tuple[float, float]:
        """Both penalties, as a mover's state has them."""
        return self.on_volume, self.on_error

    @strengths.setter
    def strengths(self, values: tuple[float, float]) -> None:
        self.on_volume, self.on_error = values

    def release(self) -> None:
        """Begin a move, or the epoch of a time step. A very weak penalty is dropped."""
        self.on_volume, self.on_error = (
            RELEASE * penalty if penalty > WEAKEST / 10 else 0.0
            for penalty in (self.on_volume, self.on_error)
        )

    def springs(self, stiffness: Reals, attempt: int) -> Springs | None:
        """Those for nodes of this stiffness, if any are needed. The last attempt's are rigid."""
        boundary = self.boundary
        if not (
            boundary.curved_boundary and boundary.is_held and (self.on_volume or self.on_error)
        ):
            return None
        tensors = self.on_volume * boundary.bending + self.on_error * boundary.guarded_bending
        if attempt == TIGHTENINGS:
            tensors = RIGID * (boundary.bending + boundary.guarded_bending)
        return Springs(stiffness[:, None, None] * tensors, anchor=0.0)

    def _excesses(self, frame: Frame, moved: Frame) -> tuple[float, float]:
        """The drift in volume and the growth of the geometric error, each over its bound."""
        curved_boundary = self.boundary.curved_boundary
        if curved_boundary is None or not self.boundary.is_held:
            return 0.0, 0.0

        def excess(name: str, measure: Callable[[Frame], float], bound: float) -> float:
            value = measure(moved)
            if value > bound:  # a mesh that is beyond it already, as from an older state, may stay
                bound = max(bound, frame.once(name, lambda: measure(frame)))
            return value / bound

        return (
            excess("drift", self.boundary.drift, self.volume_tolerance),
            excess(
                "geometric error",
                lambda at: curved_boundary.error_growth(at.x),
                GEOMETRY_ERROR_GROWTH,
            ),
        )

    def is_within_bounds(self, frame: Frame, moved: Frame) -> bool:
        """Whether a move satisfies both bounds."""
        return max(self._excesses(frame, moved)) <= 1

    def accept_or_tighten(self, frame: Frame, moved: Frame, attempt: int) -> bool:
        """Return whether an attempt satisfies both bounds, and tighten a penalty if not."""
        volume_excess, error_excess = self._excesses(frame, moved)
        if attempt == TIGHTENINGS:  # the curved boundaries did not slide
            return volume_excess <= 1
        if error_excess > 1:  # this penalty may restore the volume too
            self.on_error = _tightened(self.on_error)
        elif volume_excess > 1:
            self.on_volume = _tightened(self.on_volume)
        return max(volume_excess, error_excess) <= 1
