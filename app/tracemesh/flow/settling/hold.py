"""The hold on curved walls: penalty springs that keep vertices from sliding too far."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.frame import Frame

#: A wall's error may grow by this share. It is least for even facets, so with no room at all the
#: vertices of an evenly meshed arc could not even yield to their neighbours.
WALL_ERROR_GROWTH = 0.01
#: A penalty, as a multiple of a vertex's own stiffness: the greatest, and one that does not yield.
STRONGEST, RIGID = 1e5, 1e10
#: The first penalty against a drift in volume, and against a wall's error, which binds sooner.
WEAKEST, WEAKEST_AT_WALL = 1e-2, 0.3
#: One tightening multiplies a penalty by at least the first, which grows with each attempt, and at
#: most the second. A penalty that is stiffer than it need be costs accuracy.
LEAST_FACTOR, GREATEST_FACTOR = 1.5, 4
#: Solves of one epoch with a stiffer penalty. After them the walls stay as they are for this epoch.
TIGHTENINGS = 6
#: In one epoch, a spring draws a vertex this share of the way back at most. More would overshoot.
PULL = 0.25
#: What is left of a penalty after each time step or move, so that walls can slide again.
SLACKENING = 0.9
#: A penalty that has slackened below this holds nothing, and is dropped with its cost.
NEGLIGIBLE = WEAKEST / 10


@dataclass(frozen=True)
class Springs:
    """Springs at the owned nodes.

    Attributes:
        stiffness: A d×d tensor for each, as a multiple of the node's own stiffness.
        anchor: The shift at which it is slack.
    """

    stiffness: Reals
    anchor: Reals


def tightened(penalty: float, *, excess: float, attempt: int, weakest: float) -> float:
    """The next penalty, after a measure came out at ``excess`` times its bound."""
    if not excess > 1:
        return penalty
    factor = min(max(excess**2, LEAST_FACTOR ** (1 + attempt / 2)), GREATEST_FACTOR)
    return min(max(factor * penalty, weakest), STRONGEST)


class Hold:
    """Two penalties, which draw sliding vertices back toward where they began.

    Facets cut across a curve, and sliding changes by how much. An epoch solves once for each of
    :attr:`attempts`, until the hold allows its mesh. Each refusal tightens a penalty.

    Attributes:
        volume_penalty: That on all curved pieces, which keeps ``volume_tolerance``.
        wall_penalty: That on pieces with no true shape, which keeps their error from growing.
    """

    attempts = range(TIGHTENINGS + 1)

    def __init__(self, boundary: Boundary, volume_tolerance: float) -> None:
        self._boundary, self._volume_tolerance = boundary, volume_tolerance
        self.volume_penalty = self.wall_penalty = 0.0

    def slacken(self) -> None:
        """Begin a move or a time step."""
        self.volume_penalty, self.wall_penalty = (
            SLACKENING * penalty if penalty > NEGLIGIBLE else 0.0
            for penalty in (self.volume_penalty, self.wall_penalty)
        )

    def springs(self, frame: Frame, attempt: int) -> Springs | None:
        """The springs for a solve, if any are needed. Those of the last attempt are rigid."""
        boundary = self._boundary
        if (
            boundary.walls is None
            or not boundary.is_held
            or not (self.volume_penalty or self.wall_penalty)
        ):
            return None
        slid = (frame.x - boundary.first_x)[: frame.grid.owned] @ boundary.unstretching
        everywhere, guarded = boundary.bending, boundary.guarded_bending
        if attempt == TIGHTENINGS:
            return Springs(RIGID * (everywhere + guarded), np.zeros_like(slid))
        # Shifting ξ one way moves the physical vertex the other way.
        return Springs(self.volume_penalty * everywhere + self.wall_penalty * guarded, PULL * slid)

    def _excesses(self, frame: Frame, moved: Frame) -> tuple[float, float]:
        """The drift in volume and the growth of the walls' error, each over its bound."""
        walls = self._boundary.walls
        if walls is None or not self._boundary.is_held:
            return 0.0, 0.0

        def excess(name: str, measure: Callable[[Frame], float], bound: float) -> float:
            value = measure(moved)
            if value > bound:  # a mesh that is past it already, as from an older state, may go on
                bound = max(bound, frame.once(name, lambda: measure(frame)))
            return value / bound

        return (
            excess("drift", self._boundary.drift, self._volume_tolerance),
            excess("wall error", lambda at: walls.error_growth(at.x), WALL_ERROR_GROWTH),
        )

    def keeps(self, frame: Frame, moved: Frame) -> bool:
        """Whether a move keeps both bounds. Collective."""
        return max(self._excesses(frame, moved)) <= 1

    def allows(self, frame: Frame, moved: Frame, attempt: int) -> bool:
        """The same for the mesh of an attempt. If not, tightens a penalty. Collective."""
        volume_excess, wall_excess = self._excesses(frame, moved)
        if attempt == TIGHTENINGS:  # the walls did not slide
            return volume_excess <= 1
        self.wall_penalty = tightened(
            self.wall_penalty, excess=wall_excess, attempt=attempt, weakest=WEAKEST_AT_WALL
        )
        if wall_excess <= 1:  # else holding the walls may mend the volume too
            self.volume_penalty = tightened(
                self.volume_penalty, excess=volume_excess, attempt=attempt, weakest=WEAKEST
            )
        return max(volume_excess, wall_excess) <= 1
