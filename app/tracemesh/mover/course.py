"""What the default time step remembers, and how large a motion is."""

from dataclasses import dataclass

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_sum


@dataclass
class Course:
    """All that lasts from one step to the next. Arrays have a row for each vertex.

    Attributes:
        goal: Where the mesh is bound for.
        origin, target, values: The mesh, its target and the metric's fields at the last epoch.
        drift: The target's velocity.
        elapsed, remaining: The time since that epoch, and until the next.
        age: How long the mesh has been following its target; 0 at rest.
        is_near: Whether it has been adapted, and was near its target.
        is_still: Whether it stays where it is until the next epoch.
        is_steady: Whether the fields have stood still all along.
    """

    goal: Reals
    origin: Reals
    target: Reals
    values: Reals
    drift: Reals
    elapsed: float = 0.0
    remaining: float = 0.0
    age: float = 0.0
    is_near: bool = False
    is_still: bool = True
    is_steady: bool = True

    @classmethod
    def at_rest(cls, x: Reals, *, is_near: bool = False) -> "Course":
        """That of a mesh with no past."""
        return cls(x, x, x, x[:, :0], np.zeros_like(x), is_near=is_near)


def deformation(frame: Frame, steps: Reals) -> float:
    """The root-mean-square relative change of the cells' volumes under these steps. Collective."""
    grid = frame.grid
    changes = grid.volumes(frame.x + steps) / frame.volumes - 1
    return (global_sum(grid.comm, np.minimum(changes**2, 1).sum()) / grid.cell_count) ** 0.5
