"""The domain as it is now, and how it gets to another shape."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.flow.deforming.extension import REST_TOLERANCE, STEP_TOLERANCE, Extended
from tracemesh.geometry.boundary.constraints import Boundary, BoundarySettings
from tracemesh.geometry.boundary.displacement import AGREEING, Displacement, DisplacementReader
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.periodic import Periodicity
from tracemesh.mover.domain.deformer import Deformer
from tracemesh.mover.domain.shape import Constraints, Shape
from tracemesh.parallel import global_any, global_max, refuse

#: Vertices are still on their sides, if putting them there changes no cell's volume by this share.
SLIGHT = 0.1


class MovingDomain:
    """Every method is collective.

    Args:
        first: The first mesh, which must be in place.
        settings: What keeps its shape.
        periodicity: What is periodic.
        may_move: False refuses any other shape.
        has_metric: Whether the mesh adapts, and so is not its own base.

    Attributes:
        shape: The domain now, or None if it has never moved.
        constraints: Those of any shape.
        deformer: What moves the inside. It holds solvers, which the mover closes.
    """

    def __init__(
        self,
        first: Frame,
        settings: BoundarySettings,
        periodicity: Periodicity | None,
        *,
        may_move: bool,
        has_metric: bool,
    ) -> None:
        self.first, self._mesh, self._periodicity = first, first.mesh, periodicity
        self.settings, self.has_metric, self._may_move = settings, has_metric, may_move
        self.constraints = Constraints(first, settings, periodicity)
        self.deformer = Deformer(first, self.constraints)
        self.shape: Shape | None = None

    @property
    def reference(self) -> Boundary:
        """The constraints on ξ."""
        constraints = self.constraints
        return constraints.original if self.shape is None else constraints.moving_reference

    @property
    def surfaces(self) -> Boundary:
        """The constraints as the domain is now. They are found when they are first needed."""
        return self.constraints.of(self.shape)

    @property
    def base(self) -> Reals:
        """The vertices of the mesh on which the metric builds."""
        if self.shape is None or self.shape.base is None:
            return self.first.x
        return self._mesh.at_vertices(self.shape.base)

    def distortion(self, frame: Frame) -> float:
        """The greatest factor by which following the sides has stretched or squeezed any cell."""
        if self.shape is None:
            return 1.0
        grid, x = frame.grid, self.base if self.has_metric else frame.x
        squares = grid.squared_stretches(self.first.x, x)
        # A new mesh of as many cells would grow or shrink with the whole domain too.
        squares /= (grid.volume(x) / grid.volume(self.first.x)) ** (2 / grid.dim)
        return global_max(grid.comm, [squares[:, -1], 1 / np.maximum(squares[:, 0], 1e-300)]) ** 0.5

    @functools.cached_property
    def reader(self) -> DisplacementReader:
        """Reads ``displacement``."""
        held = self.constraints.original.held_nodes()
        return DisplacementReader(self._mesh, self.settings.facet_tags, held)

    def read(self, displacement: Any) -> Displacement | None:
        """The user's argument; None if it moves nothing."""
        if displacement is None:
            return None
        self.check_may_move()
        read = self.reader.read(displacement)
        return read if global_any(self._mesh.comm, read.steps) else None

    def settle_base(self) -> None:
        """Bring the base to rest. A time step leaves a little of that to the next."""
        if self.shape is not None and self.has_metric:
            relaxed = self.deformer.relax_base(self.base, self.surfaces, REST_TOLERANCE)
            if relaxed.steps > 1:
                self.shape = replace(self.shape, base=relaxed.frame.nodes)

    def check_may_move(self) -> None:
        """Refuse another shape, if the schedule cannot follow it."""
        if not self._may_move:
            raise InputError(
                "The domain has changed shape, which the published schedule cannot follow: leave "
                "out schedule, or make a new MeshMover."
            )

    def slides(self, displacement: Displacement) -> bool:
        """Whether any vertex that it moves may slide."""
        return self.constraints.slide_at(self._mesh.at_vertices(displacement.given))

    def relax(self, frame: Frame, tolerance: float) -> Extended:
        """Bring the cells nearer to their first shapes."""
        sides = self.constraints.moving_reference if self.shape is None else self.surfaces
        return self.deformer.relax(frame, sides, tolerance)

    def displace(self, frame: Frame, displacement: Displacement, *, like: Reals) -> Extended:
        """Give the domain a new shape, with cells as near as may be to those of ``like``."""
        mesh, held = self._mesh, self.reader.held
        self.check_periodic(frame, displacement)
        result = self.deformer.displace(frame, self.shape, displacement, held=held, like=like)
        after = result.frame
        if result.share < 1:
            thinness = after.volumes / self.first.volumes
            refuse(
                mesh.comm,
                thinness == -global_max(mesh.comm, -thinness),
                lambda: mesh.grid.cell_mean(after.x),
                f"No valid mesh can follow the displacement: after {result.share:.0%} of it, the "
                "cells at {where} are flat. Move less, let fixed sides beside it slide, or remesh.",
            )
        shape = self.reshaped(frame, displacement, after.nodes)
        if self.slides(displacement):
            shape = self._without_sliding(shape, frame, after, displacement)
            if shape.base is not None:
                base, sides = mesh.at_vertices(shape.base), self.constraints.of(shape)
                relaxed = self.deformer.relax_base(base, sides, STEP_TOLERANCE)
                shape = replace(shape, base=relaxed.frame.nodes)
        self.shape = shape
        return result

    def reshaped(self, before: Frame, displacement: Displacement, sides: Reals) -> Shape:
        """The shape with these sides, after a displacement that was read on the mesh ``before``."""
        mesh, walls, base = self._mesh, self.shape.walls if self.shape else None, None
        if self.constraints.slide_on_walls_at(mesh.at_vertices(displacement.steps).any(axis=1)):
            walls = sides
        if self.has_metric:
            given = mesh.at_vertices(displacement.given)
            points = np.where(given[:, None], self.base, before.x)
            steps = given[:, None] * self.reader.at_points(displacement, before, points)
            base = mesh.at_nodes(self.deformer.displace_base(self.base, self.shape, given, steps))
        return Shape(sides, walls, base)

    def _without_sliding(
        self, shape: Shape, before: Frame, after: Frame, displacement: Displacement
    ) -> Shape:
        """The same shape, with sides through points that follow the displacement and never slide.

        A surface that was fitted anew through vertices that have slid would wear away from step to
        step.
        """
        if self._mesh.cell.degree > 1:
            return shape
        comm, given = self._mesh.comm, displacement.given[:, None]
        points = np.where(given, self.shape.sides if self.shape else self.first.nodes, before.x)
        if not global_any(comm, points != before.x):
            return shape
        steps = self.reader.at_points(displacement, before, points)
        sides = np.where(given, points + steps, after.nodes)
        unslid = Shape(sides, sides if shape.walls is shape.sides else shape.walls, shape.base)
        # Those points can gather at a kink, or fold.
        surfaces = self.constraints.of(unslid)
        if not global_any(comm, surfaces.off_surface(after.x)):
            return unslid
        # A side that is nearly flat again allows no slack, yet the vertices bear that of its bends.
        snapped = after.moved(surfaces.snap(after.x[: after.grid.owned].copy()))
        is_slight = abs(snapped.volumes / after.volumes - 1) < SLIGHT
        return shape if global_any(comm, ~is_slight) else unslid

    def check_periodic(self, frame: Frame, displacement: Displacement) -> None:
        """Refuse a displacement that would part periodic partners."""
        if self._periodicity:
            comm, owned = self._mesh.comm, self._mesh.nodes.owned
            steps = displacement.steps[:owned]
            gaps = abs(self._periodicity.nodes.copy_to_followers(steps.copy()) - steps).max(axis=1)
            refuse(
                comm,
                gaps > AGREEING * global_max(comm, abs(steps)),
                lambda: frame.nodes,
                "The displacement differs between periodic partners, for one at {where}: make it "
                "periodic.",
            )
