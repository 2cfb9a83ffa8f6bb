"""Applies prescribed displacements, in as many Newton steps as the interior needs to follow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.flow.deforming.newton import ShapeNewton
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_any, global_max, global_min

#: In one Newton step a cell keeps this fraction of its volume, and of its margin. Steps that come
#: closer to the barrier leave cells that take many more to recover.
KEPT = 0.4
#: A step is halved up to this many times.
HALVINGS = 12
#: A cell that is left with this fraction of its input volume or margin is flat.
FLAT = 1e-5
#: The Newton steps of one run.
MOST_STEPS = 300
#: A run ends when a step changes no cell's volume by more than this fraction. In a time step, the
#: next step removes the remainder.
STEP_TOLERANCE, MOVE_TOLERANCE = 0.5, 0.01


@dataclass(frozen=True)
class Extended:
    """The result of an extension.

    Attributes:
        frame: The last valid mesh.
        fraction: That of the prescribed displacement which has been applied.
        change: The greatest relative change of a cell's volume that the last step asked for.
        steps: The Newton steps.
    """

    frame: Frame
    fraction: float
    change: float
    steps: int


class Extension:
    """Extends a displacement to the interior. Every method is collective.

    Args:
        newton: Its constraints are reset for each run.
        input_frame: The input mesh.
    """

    def __init__(self, newton: ShapeNewton, input_frame: Frame) -> None:
        self.newton, self._input_frame = newton, input_frame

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

        ``complete`` makes the next mesh from the last, its vertices, and the applied fraction.
        """
        newton, comm = self.newton, frame.grid.comm
        newton.constraints.projectors[:] = boundary.physical * ~given[boundary.nodes, None, None]
        fraction = float(not global_any(comm, steps))
        for count in range(1, MOST_STEPS + 1):
            direction = newton.step(frame.x, (1 - fraction) * steps)
            asked = frame.grid.volumes(frame.x + direction) / frame.volumes - 1
            change = global_max(comm, abs(asked))
            energy = newton.value(frame.x) if fraction == 1 else np.inf
            for length in 0.5 ** np.arange(HALVINGS):
                reached = 1 - (1 - length) * (1 - fraction)
                moved = complete(frame, frame.x + length * direction, reached)
                if self._is_acceptable(frame, moved) and (
                    fraction < 1 or newton.value(moved.x) < energy
                ):
                    break
            else:
                return Extended(frame, fraction, change, count)
            frame, fraction = moved, reached
            if fraction == 1 and change < tolerance:
                break
        return Extended(frame, fraction, change, count)

    def _is_acceptable(self, frame: Frame, moved: Frame) -> bool:
        def kept(now: Reals, before: Reals, initial: Reals) -> Reals:
            return np.nan_to_num(now - np.maximum(KEPT * before, FLAT * initial), nan=-1)

        room = kept(moved.volumes, frame.volumes, self._input_frame.volumes)
        if global_min(frame.grid.comm, room) <= 0:
            return False
        if frame.mesh.cell.is_affine:
            return True
        margins = (each.measures.margins for each in (moved, frame, self._input_frame))
        return global_min(frame.grid.comm, kept(*margins)) >= 0
