"""The shape of a domain that moves, and the constraints that its sides put on the vertices."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.geometry.boundary.constraints import Boundary, BoundarySettings
from tracemesh.geometry.boundary.displacement import DisplacementReader
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.partners import Periodicity
from tracemesh.parallel import global_any

#: A vertex that is off a plane by this share of the domain's size is on it, to round-off.
ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Shape:
    """A domain that has moved, as two sets of coordinates of the geometry nodes.

    Attributes:
        sides: Their held facets are the boundaries and interfaces as they are now.
        walls: The same when the initially curved boundaries were last displaced. None if they
            never were: a piston that travels along a pipe does not change what the pipe is.
    """

    sides: Reals
    walls: Reals | None


class Constraints:
    """Finds the constraints for any shape, and keeps the last ones. Every method is collective.

    Attributes:
        first: The reference mesh.
        settings: What keeps its shape.
        periodicity: What is periodic.
        original: The constraints of the reference mesh. ``how`` goes to their ``Boundary``.
    """

    def __init__(
        self, first: Frame, settings: BoundarySettings, periodicity: Periodicity | None, **how: Any
    ) -> None:
        self.first, self.settings, self.periodicity = first, settings, periodicity
        self._comm = first.grid.comm
        self.original = self._at(first.nodes, **how)
        self._last: dict[str, tuple[Reals, Boundary]] = {}  # for the sides, and for the walls

    def _at(self, nodes: Reals, **how: Any) -> Boundary:
        mesh, unstretching = self.first.mesh, self.first.resolution.unstretching
        with mesh.placed(nodes):
            return Boundary(mesh, self.settings, unstretching, self.periodicity, **how)

    @functools.cached_property
    def reader(self) -> DisplacementReader:
        """Reads ``displacement`` at the constrained nodes."""
        held = self.original.held_nodes()
        return DisplacementReader(self.first.mesh, self.settings.facet_tags, held)

    @functools.cached_property
    def moving_reference(self) -> Boundary:
        """Those on the first mesh, once the domain has moved."""
        if self.original.walls is None:
            return self.original
        return self._at(self.first.nodes, original=self.original)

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
            self._last[name] = nodes, self._at(nodes, original=self.original, **how)
        return self._last[name][1]

    def beside(self, shape: Shape | None, frame: Frame, given: Mask) -> Boundary | None:
        """Those on the vertices of a mesh that are not given, if any of these may slide."""
        original = self.original
        others = original.physical.any(axis=(1, 2)) & ~given[original.nodes]
        if not global_any(self._comm, others):
            return None
        slid = (frame.x - self.first.x)[original.nodes[others]]
        gaps = slid - np.einsum("nab,nb->na", original.physical[others], slid)
        round_off = ROUND_OFF * frame.grid.extent(self.first.x)
        on_first_planes = not (original.walls or global_any(self._comm, abs(gaps) > round_off))
        return self.moving_reference if shape is None or on_first_planes else self.of(shape)

    def slide_at(self, given: Mask) -> bool:
        """Whether any of these vertices may slide."""
        return global_any(self._comm, self.original.physical[given[self.original.nodes]])

    def slide_on_walls_at(self, moved: Mask) -> bool:
        """Whether any of these vertices slides on a side that was curved at first."""
        if self.original.walls is None:
            return False
        owned, reference = self.first.grid.owned, self.moving_reference
        sliding = reference.nodes[reference.physical.any(axis=(1, 2))]
        on_walls = self.original.walls.touched & moved[:owned]
        return global_any(self._comm, on_walls[sliding[sliding < owned]])
