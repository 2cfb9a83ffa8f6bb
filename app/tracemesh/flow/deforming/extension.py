"""Takes given nodes to their places, with as many Newton steps as the inside needs to follow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.flow.deforming.newton import ShapeNewton
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_any, global_max, global_min

#: In one Newton step a cell keeps this share of its volume, and of its margin. Steps that come
#: nearer the barrier leave cells that take many more to recover.
KEPT = 0.4
#: A step is halved so often before it is given up.
HALVINGS = 12
#: A cell that is left with this share of its first volume or margin is flat.
FLAT = 1e-5
#: The Newton steps of one run.
MOST_STEPS = 300
#: A run ends when a step changes no cell's volume by more than this share. In a time step, what is
#: left is taken up by the next.
STEP_TOLERANCE, REST_TOLERANCE = 0.5, 0.01


@dataclass(frozen=True)
class Extended:
    """The outcome.

    Attributes:
        frame: The last valid mesh.
        share: How much of their way the given nodes have come.
        change: The greatest relative change of a cell's volume that the last step asked for.
        steps: The Newton steps.
    """

    frame: Frame
    share: float
    change: float
    steps: int


class Extension:
    """Every method is collective.

    Args:
        newton: Its constraints are set anew for each run.
        first: The first mesh.
    """

    def __init__(self, newton: ShapeNewton, first: Frame) -> None:
        self.newton, self._first = newton, first

    def run(
        self,
        frame: Frame,
        *,
        boundary: Boundary,
        given: Mask,
        steps: Reals,
        complete: Callable[[Frame, Reals, float], Frame],
        tolerance: float,
    ) -> Extended:
        """Move the ``given`` vertices by their ``steps``, and let the others slide or follow.

        ``complete`` makes the next mesh from the last, its vertices, and the share of the way.
        """
        newton, comm = self.newton, frame.grid.comm
        newton.constraints.projectors[:] = boundary.physical * ~given[boundary.nodes, None, None]
        share = float(not global_any(comm, steps))
        for count in range(1, MOST_STEPS + 1):
            direction = newton.step(frame.x, (1 - share) * steps)
            asked = frame.grid.volumes(frame.x + direction) / frame.volumes - 1
            change = global_max(comm, abs(asked))
            energy = newton.value(frame.x) if share == 1 else np.inf
            for length in 0.5 ** np.arange(HALVINGS):
                reached = 1 - (1 - length) * (1 - share)
                moved = complete(frame, frame.x + length * direction, reached)
                if self._is_sound(frame, moved) and (share < 1 or newton.value(moved.x) < energy):
                    break
            else:
                return Extended(frame, share, change, count)
            frame, share = moved, reached
            if share == 1 and change < tolerance:
                break
        return Extended(frame, share, change, count)

    def _is_sound(self, frame: Frame, moved: Frame) -> bool:
        def kept(now: Reals, before: Reals, first: Reals) -> Reals:
            return np.nan_to_num(now - np.maximum(KEPT * before, FLAT * first), nan=-1)

        room = kept(moved.volumes, frame.volumes, self._first.volumes)
        if global_min(frame.grid.comm, room) <= 0:
            return False
        if frame.mesh.cell.is_affine:
            return True
        margins = (each.measures.margins for each in (moved, frame, self._first))
        return global_min(frame.grid.comm, kept(*margins)) >= 0
