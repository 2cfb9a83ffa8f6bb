"""The shape of a domain that moves, and the constraints that its boundary puts on the vertices."""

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

#: A vertex that is off a plane by this fraction of the domain's size is on it, to round-off.
ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Shape:
    """A domain that has moved, as two sets of coordinates of the geometry nodes.

    Attributes:
        boundary_nodes: Their held facets are the boundaries and interfaces as they are now.
        curved_nodes: The same when the initially curved boundaries were last displaced. None if
            they never were: a piston that travels along a pipe does not change what the pipe is.
    """

    boundary_nodes: Reals
    curved_nodes: Reals | None


class Constraints:
    """Finds the constraints for any shape, and keeps the last ones. Every method is collective.

    Attributes:
        input_frame: The input mesh.
        settings: What keeps its shape.
        periodicity: What is periodic.
        original: The constraints of the reference mesh. ``how`` goes to their ``Boundary``.
    """

    def __init__(
        self,
        input_frame: Frame,
        settings: BoundarySettings,
        periodicity: Periodicity | None,
        **how: Any,
    ) -> None:
        self.input_frame, self.settings, self.periodicity = input_frame, settings, periodicity
        self._comm = input_frame.grid.comm
        self.original = self._at(input_frame.nodes, **how)
        self._last: dict[str, tuple[Reals, Boundary]] = {}

    def _at(self, nodes: Reals, **how: Any) -> Boundary:
        mesh, unstretching = self.input_frame.mesh, self.input_frame.resolution.unstretching
        with mesh.placed(nodes):
            return Boundary(mesh, self.settings, unstretching, self.periodicity, **how)

    @functools.cached_property
    def reader(self) -> DisplacementReader:
        """Reads ``displacement`` at the constrained nodes."""
        held = self.original.held_nodes()
        return DisplacementReader(self.input_frame.mesh, self.settings.facet_tags, held)

    @functools.cached_property
    def moving_reference(self) -> Boundary:
        """Those on the input mesh, once the domain has moved."""
        if self.original.curved_boundary is None:
            return self.original
        return self._at(self.input_frame.nodes, original=self.original)

    def of(self, shape: Shape | None) -> Boundary:
        """Those of a domain with this shape."""
        if shape is None:
            return self.original
        if shape.curved_nodes is None or self.original.curved_boundary is None:
            return self._kept("boundary", shape.boundary_nodes, curved_of=self.moving_reference)
        of_curved = self._kept("curved", shape.curved_nodes)
        if shape.boundary_nodes is shape.curved_nodes:
            return of_curved
        return self._kept("boundary", shape.boundary_nodes, curved_of=of_curved)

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
        slid = (frame.x - self.input_frame.x)[original.nodes[others]]
        gaps = slid - np.einsum("nab,nb->na", original.physical[others], slid)
        round_off = ROUND_OFF * frame.grid.extent(self.input_frame.x)
        on_input_planes = not (
            original.curved_boundary or global_any(self._comm, abs(gaps) > round_off)
        )
        return self.moving_reference if shape is None or on_input_planes else self.of(shape)

    def slide_at(self, given: Mask) -> bool:
        """Whether any of these vertices may slide."""
        return global_any(self._comm, self.original.physical[given[self.original.nodes]])

    def slide_on_curved_at(self, moved: Mask) -> bool:
        """Whether any of these vertices slides on a boundary that was initially curved."""
        if self.original.curved_boundary is None:
            return False
        owned, reference = self.input_frame.grid.owned, self.moving_reference
        sliding = reference.nodes[reference.physical.any(axis=(1, 2))]
        on_curved = self.original.curved_boundary.touched & moved[:owned]
        return global_any(self._comm, on_curved[sliding[sliding < owned]])
