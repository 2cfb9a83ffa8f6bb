"""Penalty springs that keep vertices from sliding too far on curved walls."""

from collections.abc import Callable

from tracemesh.arrays import Reals
from tracemesh.flow.core.problem import Springs
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.frame import Frame

#: A wall's error may grow by this share. It is least for even facets, so with no room at all the
#: vertices of an evenly meshed arc could not even yield to their neighbours.
WALL_ERROR_GROWTH = 0.01
#: A penalty, as a multiple of a vertex's own stiffness: the first, and one that does not yield.
WEAKEST, RIGID = 0.1, 1e10
#: An epoch is solved again so many times, each with a penalty that is stiffer by this factor. After
#: that the walls stay as they are for this epoch.
TIGHTENINGS, FACTOR = 5, 4
#: What is left of a penalty for the next move or epoch in time, so that walls can slide again.
RELEASE = 0.9


def _tightened(penalty: float) -> float:
    return min(max(FACTOR * penalty, WEAKEST), RIGID)


class WallPenalty:
    """Two penalties, which resist sliding in the directions in which a wall bends.

    Facets cut across a curve, and sliding changes by how much. An epoch solves once for each of
    :attr:`attempts`, until its mesh is within both bounds. Each failure tightens a penalty.

    Attributes:
        on_volume: That on all curved pieces, which keeps ``volume_tolerance``.
        on_error: That on pieces with no true shape, which keeps their error from growing.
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
        if not (boundary.walls and boundary.is_held and (self.on_volume or self.on_error)):
            return None
        tensors = self.on_volume * boundary.bending + self.on_error * boundary.guarded_bending
        if attempt == TIGHTENINGS:
            tensors = RIGID * (boundary.bending + boundary.guarded_bending)
        return Springs(stiffness[:, None, None] * tensors, anchor=0.0)

    def _excesses(self, frame: Frame, moved: Frame) -> tuple[float, float]:
        """The drift in volume and the growth of the walls' error, each over its bound."""
        walls = self.boundary.walls
        if walls is None or not self.boundary.is_held:
            return 0.0, 0.0

        def excess(name: str, measure: Callable[[Frame], float], bound: float) -> float:
            value = measure(moved)
            if value > bound:  # a mesh that is past it already, as from an older state, may go on
                bound = max(bound, frame.once(name, lambda: measure(frame)))
            return value / bound

        return (
            excess("drift", self.boundary.drift, self.volume_tolerance),
            excess("wall error", lambda at: walls.error_growth(at.x), WALL_ERROR_GROWTH),
        )

    def is_within_bounds(self, frame: Frame, moved: Frame) -> bool:
        """Whether a move keeps both."""
        return max(self._excesses(frame, moved)) <= 1

    def accept_or_tighten(self, frame: Frame, moved: Frame, attempt: int) -> bool:
        """The same for the mesh of an attempt. If not, this tightens a penalty."""
        volume_excess, wall_excess = self._excesses(frame, moved)
        if attempt == TIGHTENINGS:  # the walls did not slide
            return volume_excess <= 1
        if wall_excess > 1:  # holding the walls may restore the volume too
            self.on_error = _tightened(self.on_error)
        elif volume_excess > 1:
            self.on_volume = _tightened(self.on_volume)
        return max(volume_excess, wall_excess) <= 1
