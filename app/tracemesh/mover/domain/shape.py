"""The shape of a domain that moves, and the constraints that its sides put on the vertices."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.geometry.boundary.constraints import Boundary, BoundarySettings
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.periodic import Periodicity
from tracemesh.parallel import global_any

#: A vertex that is off a plane by this share of the domain's size is on it, to round-off.
ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Shape:
    """A domain that has moved, as three sets of coordinates of the geometry nodes.

    Attributes:
        sides: Their held facets are the sides and interfaces as they are now.
        walls: Likewise when the sides that were curved at first were last displaced. None if they
            never were: a piston that travels along a pipe does not change what the pipe is.
        base: The mesh that has kept its shapes, on which a metric builds. None without a metric.
    """

    sides: Reals
    walls: Reals | None
    base: Reals | None


class Constraints:
    """Finds the constraints for any shape, and keeps the last ones. Every method is collective.

    Args:
        first: The first mesh, which must be in place.
        settings: What keeps its shape.
        periodicity: What is periodic.

    Attributes:
        original: Those of the first mesh.
    """

    def __init__(
        self, first: Frame, settings: BoundarySettings, periodicity: Periodicity | None
    ) -> None:
        self._first, self._comm = first, first.grid.comm
        self._find = functools.partial(
            Boundary, first.mesh, settings, first.resolution.unstretching, periodicity
        )
        self.original = self._find()
        self._round_off = ROUND_OFF * first.grid.extent(first.x)
        self._last: dict[str, tuple[Reals, Boundary]] = {}  # for the sides, and for the walls

    def at(self, nodes: Reals, **how: Any) -> Boundary:
        """Those that a mesh with these nodes has."""
        with self._first.mesh.placed(nodes):
            return self._find(**how)

    @functools.cached_property
    def moving_reference(self) -> Boundary:
        """Those on the first mesh, once the domain has moved."""
        if self.original.walls is None:
            return self.original
        return self.at(self._first.nodes, original=self.original)

    def of(self, shape: Shape | None) -> Boundary:
        """Those of a domain with this shape."""
        if shape is None:
            return self.original
        if shape.walls is None or self.original.walls is None:
            return self._kept("sides", shape.sides, walls_of=self.moving_reference)
        of_walls = self._kept("walls", shape.walls)
        if shape.sides is shape.walls:
            return of_walls
        return self._kept("sides", shape.sides, walls_of=of_walls)

    def _kept(self, name: str, nodes: Reals, **how: Any) -> Boundary:
        if name not in self._last or self._last[name][0] is not nodes:
            self._last[name] = nodes, self.at(nodes, original=self.original, **how)
        return self._last[name][1]

    def beside(self, shape: Shape | None, frame: Frame, given: Mask) -> Boundary | None:
        """Those on the vertices of a mesh that are not given, if any of these may slide."""
        original = self.original
        others = original.physical.any(axis=(1, 2)) & ~given[original.nodes]
        if not global_any(self._comm, others):
            return None
        slid = (frame.x - self._first.x)[original.nodes[others]]
        gaps = slid - np.einsum("nab,nb->na", original.physical[others], slid)
        on_first_planes = not (
            original.walls or global_any(self._comm, abs(gaps) > self._round_off)
        )
        return self.moving_reference if shape is None or on_first_planes else self.of(shape)

    def slide_at(self, given: Mask) -> bool:
        """Whether any of these vertices may slide."""
        return global_any(self._comm, self.original.physical[given[self.original.nodes]])

    def slide_on_walls_at(self, moved: Mask) -> bool:
        """Whether any of these vertices slides on a side that was curved at first."""
        if self.original.walls is None:
            return False
        owned, reference = self._first.grid.owned, self.moving_reference
        sliding = reference.nodes[reference.physical.any(axis=(1, 2))]
        on_walls = self.original.walls.touched & moved[:owned]
        return global_any(self._comm, on_walls[sliding[sliding < owned]])
