"""Holds back the vertices that slide on curved walls."""

from collections.abc import Callable

import numpy as np

from tracemesh.geometry.boundary import Boundary
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import Array

#: A wall's error may grow by this share. It is least for even facets, so with no room at all the
#: vertices of an evenly meshed arc could not even yield to their neighbours.
WALL_ERROR_GROWTH = 0.01
#: A tether's stiffness, as a multiple of a vertex's own: the greatest, and one that does not yield.
STRONGEST, RIGID = 1e5, 1e10
#: The first stiffness against a drift in volume, and against a wall's error, which binds sooner.
WEAKEST, WEAKEST_AT_WALL = 1e-2, 0.3
#: Solves of one epoch with a tighter tether. After them the walls stay as they are for this epoch.
TIGHTENINGS = 6
#: A tether aims this far inside the volume tolerance, so that rigid walls are sure to keep it.
AIM = 0.98
#: In one epoch, a tether draws a vertex this share of the way home at most. More would overshoot.
PULL = 0.25
#: What is left of a tether after each time step or move, so that walls can slide again.
SLACKENING = 0.9


def _tighter(stiffness: float, excess: float, attempt: int, weakest: float) -> float:
    """A tether that is stiffer than it need be costs accuracy, so it begins gently."""
    factor = min(max(excess**2, 1.5 ** (1 + attempt / 2)), 4)
    return min(max(factor * stiffness, weakest), STRONGEST) if excess > 1 else stiffness


class Hold:
    """Two tethers, which draw sliding vertices back toward where they began.

    Facets cut across a curve, and sliding changes by how much. Each tether is tightened while
    its bound would be passed.

    Attributes:
        tether: The stiffness on all curved pieces, which keeps ``volume_tolerance``.
        wall_tether: That on pieces with no true shape, which keeps their error from growing.
    """

    def __init__(self, boundary: Boundary, volume_tolerance: float) -> None:
        self._boundary, self._volume_tolerance = boundary, volume_tolerance
        self.tether = self.wall_tether = 0.0

    def slacken(self) -> None:
        """Begin a move or a time step."""
        self.tether, self.wall_tether = (
            SLACKENING * stiffness if stiffness > WEAKEST / 10 else 0.0
            for stiffness in (self.tether, self.wall_tether)
        )

    def springs(self, frame: Frame, attempt: int) -> tuple[Array, Array] | None:
        """Each owned node's relative stiffness tensor, and the shift that slackens it; or None."""
        boundary = self._boundary
        if boundary.walls is None or not (self.tether or self.wall_tether):
            return None
        away = (frame.x - boundary.home)[: frame.grid.owned] @ boundary.unstretching
        if attempt == TIGHTENINGS:
            return RIGID * (boundary.bending + boundary.guarded_bending), np.zeros_like(away)
        stiffness = self.tether * boundary.bending + self.wall_tether * boundary.guarded_bending
        # Shifting ξ one way moves the physical vertex the other way.
        return stiffness, PULL * away

    def allows(self, frame: Frame, moved: Frame, attempt: int) -> bool:
        """Whether a move keeps both bounds. If not, tightens a tether. Collective."""
        boundary, walls = self._boundary, self._boundary.walls
        if walls is None:
            return True

        def excess(name: str, measure: Callable[[Frame], float], bound: float) -> float:
            value = measure(moved)
            if value > bound:  # a mesh that is past it already, as from an older state, may go on
                bound = max(bound, frame.once(name, lambda: measure(frame)))
            return value / bound

        def drift(at: Frame) -> float:
            return boundary.drift(at.x, at.volumes)

        if attempt == TIGHTENINGS:  # the walls did not slide
            return excess("drift", drift, self._volume_tolerance) <= 1
        volume_excess = excess("drift", drift, AIM * self._volume_tolerance)
        wall_excess = excess("wall error", lambda at: walls.error_growth(at.x), WALL_ERROR_GROWTH)
        self.wall_tether = _tighter(self.wall_tether, wall_excess, attempt, WEAKEST_AT_WALL)
        if wall_excess <= 1:  # else holding the walls may mend the volume too
            self.tether = _tighter(self.tether, volume_excess, attempt, WEAKEST)
        return max(volume_excess, wall_excess) <= 1
