"""The domain as it is now, and how it gets to another shape."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.flow.deforming.extension import FOR_MOVE, FOR_STEP, Extended, Patience
from tracemesh.geometry.boundary.constraints import Boundary, BoundarySettings
from tracemesh.geometry.boundary.displacement import AGREEING, Displacement, DisplacementReader
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.periodic import Periodicity
from tracemesh.mover.deformer import Deformer
from tracemesh.mover.report import Report
from tracemesh.mover.shape import Constraints, Shape
from tracemesh.parallel import global_any, global_max, refuse

#: Vertices are still on their sides, if putting them there changes no cell's volume by this share.
SLIGHT = 0.1


class Domain:
    """Every method is collective.

    Args:
        first: The first mesh, which must be in place.
        settings: What keeps its shape.
        periodicity: What is periodic.
        may_move: False refuses any other shape.
        has_metric: Whether the mesh adapts, and so is not its own base.

    Attributes:
        shape: The domain now, or None if it has never moved.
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
        self._first, self._mesh, self._periodicity = first, first.mesh, periodicity
        self._facet_tags, self._may_move = settings.facet_tags, may_move
        self._has_metric = has_metric
        self._constraints = Constraints(first, settings, periodicity)
        self.deformer = Deformer(first, self._constraints)
        self.shape: Shape | None = None

    @property
    def reference(self) -> Boundary:
        """The constraints on ξ."""
        constraints = self._constraints
        return constraints.original if self.shape is None else constraints.moving_reference

    @property
    def surfaces(self) -> Boundary:
        """The constraints as the domain is now. They are found when they are first needed."""
        return self._constraints.of(self.shape)

    @property
    def base(self) -> Reals:
        """The vertices of the mesh on which the metric builds."""
        if self.shape is None or self.shape.base is None:
            return self._first.x
        return self._mesh.at_vertices(self.shape.base)

    @functools.cached_property
    def reader(self) -> DisplacementReader:
        """Reads ``displacement``."""
        held = self._constraints.original.held_nodes()
        return DisplacementReader(self._mesh, self._facet_tags, held)

    def read(self, displacement: Any) -> Displacement | None:
        """The user's argument; None if it moves nothing."""
        if displacement is None:
            return None
        self._check_may_move()
        told = self.reader.read(displacement)
        return told if global_any(self._mesh.comm, told.steps) else None

    def extend(self, frame: Frame, displacement: Displacement) -> Frame:
        """Move the domain, with cells as near as may be to what they are now."""
        return self._displace(frame, displacement, like=frame.x).frame

    def step(self, frame: Frame, displacement: Displacement | None) -> Frame:
        """A time step in which cells keep their first shapes."""
        if displacement:
            frame = self._displace(frame, displacement, like=self._first.x).frame
            return self._relax(frame, FOR_STEP).frame if self._slides(displacement) else frame
        if not frame.differs_from(self._first):
            return frame
        relaxed = self._relax(frame, FOR_STEP)
        return frame if relaxed.change < FOR_MOVE.tolerance else relaxed.frame

    def move(self, frame: Frame, displacement: Displacement | None) -> tuple[Frame, Report]:
        """The same, until the mesh is at rest."""
        steps = 0
        if displacement:
            displaced = self._displace(frame, displacement, like=self._first.x)
            frame, steps = displaced.frame, displaced.steps
        relaxed = self._relax(frame, FOR_MOVE)
        converged = relaxed.change < FOR_MOVE.tolerance
        stalled = not converged and relaxed.steps < FOR_MOVE.steps
        reason = "stalled (any further move would flatten a cell)" if stalled else "not settled"
        report = Report(
            converged,
            stalled,
            "converged" if converged else reason,
            iterations=steps + relaxed.steps,
        )
        return (frame if converged and relaxed.steps == 1 else relaxed.frame), report

    def settle_base(self) -> None:
        """Bring the base to rest. A time step leaves a little of that to the next."""
        if self.shape is not None and self._has_metric:
            relaxed = self.deformer.relax_base(self.base, self.surfaces, FOR_MOVE)
            if relaxed.steps > 1:
                self.shape = replace(self.shape, base=relaxed.frame.nodes)

    def adopt(self, frame: Frame, last: Frame, *, repair: bool) -> Reals:
        """Take over a mesh that the user has moved from ``last``, and return its nodes.

        With ``repair``, the inside follows a boundary that was moved across it.
        """
        comm, steps = self._mesh.comm, frame.nodes - last.nodes
        is_finite = not global_any(comm, ~np.isfinite(steps))
        if is_finite and global_any(comm, self.surfaces.off_surface(frame.x, strictly=True)):
            self._check_may_move()
            told, held = Displacement(steps.any(axis=1), steps), self.reader.held
            self._check_periodic(last, told)
            if repair and not global_any(comm, steps[~held]) and not frame.is_valid():
                return self.extend(last, told).nodes
            self._mesh.check(frame.nodes)
            of_sides = Displacement(told.given & held, steps * held[:, None])
            self.shape = self._reshaped(last, of_sides, frame.nodes)
            self.settle_base()
        else:
            self._mesh.check(frame.nodes)
        return frame.nodes

    @contextmanager
    def restored(self, frame: Frame, shape: Shape | None) -> Iterator[None]:
        """Take on the shape of a state with this mesh, unless the block fails."""
        comm, original = self._mesh.comm, self._constraints.original
        if shape is not None:
            self._check_may_move()
        elif global_any(comm, original.off_surface(frame.x)):
            # In states of format 1, a vertex may have slid off a crack, a shallow corner or the
            # like. It cannot jump back, so from such a state on, those vertices go on sliding.
            original = self._constraints.at(self._first.nodes, format_1=True)
            refuse(
                comm,
                original.off_surface(frame.x),
                lambda: frame.x,
                "The state is of another domain, for one at {where}: make the mover on the same "
                "first mesh, and with the same arguments, as the one that it came from.",
            )
        yield
        self._constraints.original, self.shape = original, shape
        if shape is not None and (shape.base is not None) != self._has_metric:
            # Format 2 has no base, but any valid mesh relaxes to it.
            self.shape = replace(shape, base=frame.nodes if self._has_metric else None)
            self.settle_base()
        self.deformer.forget_factors()

    def _check_may_move(self) -> None:
        if not self._may_move:
            raise InputError(
                "The domain has changed shape, which the published schedule cannot follow: leave "
                "out schedule, or make a new MeshMover."
            )

    def _slides(self, displacement: Displacement) -> bool:
        """Whether any vertex that it moves may slide."""
        return self._constraints.slide_at(self._mesh.at_vertices(displacement.given))

    def _relax(self, frame: Frame, patience: Patience) -> Extended:
        sides = self._constraints.moving_reference if self.shape is None else self.surfaces
        return self.deformer.relax(frame, sides, patience)

    def _displace(self, frame: Frame, displacement: Displacement, *, like: Reals) -> Extended:
        """Give the domain a new shape, with cells as near as may be to those of ``like``."""
        mesh, held = self._mesh, self.reader.held
        self._check_periodic(frame, displacement)
        result = self.deformer.displace(frame, self.shape, displacement, held=held, like=like)
        after = result.frame
        if result.share < 1:
            thinness = after.volumes / self._first.volumes
            refuse(
                mesh.comm,
                thinness == -global_max(mesh.comm, -thinness),
                lambda: mesh.grid.cell_mean(after.x),
                f"No valid mesh can follow the displacement: after {result.share:.0%} of it, the "
                "cells at {where} are flat. Move less, let fixed sides beside it slide, or remesh.",
            )
        shape = self._reshaped(frame, displacement, after.nodes)
        if self._slides(displacement):
            shape = self._without_sliding(shape, frame, after, displacement)
            if shape.base is not None:
                base, sides = mesh.at_vertices(shape.base), self._constraints.of(shape)
                relaxed = self.deformer.relax_base(base, sides, FOR_STEP)
                shape = replace(shape, base=relaxed.frame.nodes)
        self.shape = shape
        return result

    def _reshaped(self, before: Frame, displacement: Displacement, sides: Reals) -> Shape:
        """The shape with these sides, after a displacement that was read on the mesh ``before``."""
        mesh, walls, base = self._mesh, self.shape.walls if self.shape else None, None
        if self._constraints.slide_on_walls_at(mesh.at_vertices(displacement.steps).any(axis=1)):
            walls = sides
        if self._has_metric:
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
        points = np.where(given, self.shape.sides if self.shape else self._first.nodes, before.x)
        if not global_any(comm, points != before.x):
            return shape
        steps = self.reader.at_points(displacement, before, points)
        sides = np.where(given, points + steps, after.nodes)
        unslid = Shape(sides, sides if shape.walls is shape.sides else shape.walls, shape.base)
        # Those points can gather at a kink, or fold.
        surfaces = self._constraints.of(unslid)
        if not global_any(comm, surfaces.off_surface(after.x)):
            return unslid
        # A side that is nearly flat again allows no slack, yet the vertices bear that of its bends.
        snapped = after.moved(surfaces.snap(after.x[: after.grid.owned].copy()))
        is_slight = abs(snapped.volumes / after.volumes - 1) < SLIGHT
        return shape if global_any(comm, ~is_slight) else unslid

    def _check_periodic(self, frame: Frame, displacement: Displacement) -> None:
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
