"""The domain at one time, and how it gets to another shape."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.flow.deforming.deformer import Completion, Deformer
from tracemesh.flow.deforming.extension import REST_TOLERANCE, STEP_TOLERANCE, Extended, Extension
from tracemesh.geometry.base import Unadapted
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.boundary.displacement import AGREEING, Displacement
from tracemesh.geometry.boundary.displacing import Displacing
from tracemesh.geometry.boundary.domain_shape import Constraints, Shape
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_any, global_max, refuse
from tracemesh.petsc import logged

#: Vertices are still on their boundaries, if putting them there changes no cell's volume by this
#: fraction.
SLIGHT = 0.1


@dataclass(frozen=True)
class Domain:
    """A domain of one shape. Its methods are collective, and return other domains.

    Attributes:
        constraints: Those of any shape.
        deformer: What moves the interior. It holds solvers, which the mover closes.
        base: The vertices of the mesh that keeps its cells' shapes, on which a metric builds. None
            without a metric, where that is the user's mesh itself.
        shape: None if the domain has never moved.
        unadapted: The reference mesh, or None if that is the input mesh.
    """

    constraints: Constraints
    deformer: Deformer
    base: Reals | None
    shape: Shape | None = None
    unadapted: Unadapted | None = None

    @property
    def reference(self) -> Boundary:
        """The constraints on ξ. It can follow a curved boundary only from the input mesh."""
        is_original = self.shape is None and self.unadapted is None
        return self.constraints.original if is_original else self.constraints.moving_reference

    @property
    def surfaces(self) -> Boundary:
        """The constraints in this shape. They are found when they are first needed."""
        return self.constraints.of(self.shape)

    def unmoved(self) -> "Domain":
        """The domain of the reference mesh."""
        return replace(
            self, shape=None, base=None if self.base is None else self.constraints.first.x
        )

    def settled(self) -> "Domain":
        """The domain with its base fully relaxed. A time step leaves a little of that undone."""
        if self.shape is None or self.base is None:
            return self
        relaxed = self.deformer.relax_base(self.base, self.surfaces, REST_TOLERANCE)
        return replace(self, base=relaxed.frame.x) if relaxed.steps > 1 else self

    def relaxed(self, frame: Frame, tolerance: float) -> Extended:
        """A mesh of this domain, with its cells nearer to their reference shapes."""
        sides = self.constraints.moving_reference if self.shape is None else self.surfaces
        return self.deformer.relax(frame, sides, tolerance)

    def distortion(self, nodes: Reals) -> float:
        """The greatest factor by which the domain's motion has stretched or squeezed a cell."""
        if self.shape is None:
            return 1.0
        first = self.constraints.first
        grid, x = first.grid, first.mesh.at_vertices(nodes) if self.base is None else self.base
        squares = grid.squared_stretches(first.x, x)
        # A new mesh of as many cells would grow or shrink with the whole domain too.
        squares /= (grid.volume(x) / grid.volume(first.x)) ** (2 / grid.dim)
        return global_max(grid.comm, [squares[:, -1], 1 / np.maximum(squares[:, 0], 1e-300)]) ** 0.5

    def read(self, displacement: Any) -> Displacement | None:
        """The user's argument; None if it moves nothing."""
        if displacement is None:
            return None
        read = self.constraints.reader.read(displacement)
        return read if global_any(self.constraints.first.grid.comm, read.steps) else None

    def slides(self, displacement: Displacement) -> bool:
        """Whether any vertex that it moves may slide."""
        return self.constraints.slide_at(
            self.constraints.first.mesh.at_vertices(displacement.given)
        )

    @logged("deform")
    def displaced(self, frame: Frame, by: Displacement, like: Reals) -> tuple["Domain", Extended]:
        """The displaced domain and mesh, with cells as near as may be to those of ``like``."""
        mesh, constraints = frame.mesh, self.constraints
        self._check_periodic(frame, by)
        given, steps = mesh.at_vertices(by.given), mesh.at_vertices(by.steps)
        sides = constraints.beside(self.shape, frame, given)
        complete = Displacing(frame, sides, constraints.reader.held, by)
        extension = self.deformer.extension("displace", like)
        result = self._follow(extension, frame, given, steps, sides, complete)
        after = result.frame
        if result.share < 1:
            thinness = after.volumes / constraints.first.volumes
            refuse(
                mesh.comm,
                thinness == -global_max(mesh.comm, -thinness),
                lambda: mesh.grid.cell_mean(after.x),
                f"No valid mesh can follow the displacement: after {result.share:.0%} of it, the "
                "cells at {where} are flat. Move less, let fixed sides beside it slide, or remesh.",
            )
        shape, base = self._reshaped(frame, by, after.nodes)
        if self.slides(by):
            shape = self._without_sliding(shape, frame, after, by)
            if base is not None:
                base = self.deformer.relax_base(base, constraints.of(shape)).frame.x
        return replace(self, shape=shape, base=base), result

    def edited(self, last: Frame, frame: Frame, *, repair: bool) -> tuple["Domain", Frame]:
        """The domain and the mesh after the user has moved the nodes from ``last`` to ``frame``.

        With ``repair``, the interior follows a boundary that was moved across it.
        """
        mesh, steps = frame.mesh, frame.nodes - last.nodes
        is_finite = not global_any(mesh.comm, ~np.isfinite(steps))
        if not (
            is_finite and global_any(mesh.comm, self.surfaces.off_surface(frame.x, strictly=True))
        ):
            mesh.check(frame.nodes)
            return self, frame
        moved, held = Displacement(steps.any(axis=1), steps), self.constraints.reader.held
        self._check_periodic(last, moved)
        if repair and not global_any(mesh.comm, steps[~held]) and not frame.is_valid():
            domain, result = self.displaced(last, moved, last.x)
            return domain, result.frame
        mesh.check(frame.nodes)
        of_sides = Displacement(moved.given & held, steps * held[:, None])
        shape, base = self._reshaped(last, of_sides, frame.nodes)
        return replace(self, shape=shape, base=base).settled(), frame

    def _reshaped(
        self, before: Frame, by: Displacement, sides: Reals
    ) -> tuple[Shape, Reals | None]:
        """The shape with these sides and its base, for a displacement of the mesh ``before``."""
        mesh, constraints = before.mesh, self.constraints
        walls = self.shape.walls if self.shape else None
        if constraints.slide_on_walls_at(mesh.at_vertices(by.steps).any(axis=1)):
            walls = sides
        if self.base is None:
            return Shape(sides, walls), None
        base, given = self.deformer.straight(self.base), mesh.at_vertices(by.given)
        points = np.where(given[:, None], base.x, before.x)
        steps = given[:, None] * constraints.reader.at_points(by, before, points)
        beside = constraints.beside(self.shape, base, given)

        def complete(_: Frame, x: Reals, fraction: float) -> Frame:
            if beside:
                beside.snap_to_walls(x[: mesh.grid.owned])
            x = mesh.grid.fill_ghosts(x[: mesh.grid.owned])
            return self.deformer.straight(np.where(given[:, None], base.x + fraction * steps, x))

        # The base serves even if it cannot follow all the way.
        extension = self.deformer.extension("displace base", constraints.first.x)
        followed = self._follow(extension, base, given, steps, beside, complete)
        return Shape(sides, walls), followed.frame.x

    def _follow(
        self,
        extension: Extension,
        frame: Frame,
        given: Mask,
        steps: Reals,
        sides: Boundary | None,
        complete: Completion,
    ) -> Extended:
        if sides:
            dragged = self.constraints.original.beside_dragged
            given = given | dragged(frame.x) | dragged(frame.x + steps)
        return extension.run(
            frame,
            boundary=sides or self.constraints.moving_reference,
            given=given,
            steps=steps,
            complete=complete,
            tolerance=STEP_TOLERANCE,
        )

    def _without_sliding(
        self, shape: Shape, before: Frame, after: Frame, by: Displacement
    ) -> Shape:
        """The same shape, with sides through points that follow the displacement and never slide.

        A surface that was fitted anew through vertices that have slid would wear away from step to
        step.
        """
        comm, given, constraints = before.grid.comm, by.given[:, None], self.constraints
        if before.mesh.cell.degree > 1:
            return shape
        last_sides = self.shape.sides if self.shape else constraints.first.nodes
        points = np.where(given, last_sides, before.x)
        if not global_any(comm, points != before.x):
            return shape
        sides = np.where(
            given, points + constraints.reader.at_points(by, before, points), after.nodes
        )
        unslid = Shape(sides, sides if shape.walls is shape.sides else shape.walls)
        # Those points can gather at a kink, or fold.
        surfaces = constraints.of(unslid)
        if not global_any(comm, surfaces.off_surface(after.x)):
            return unslid
        # A boundary that is nearly flat again allows no slack, yet its vertices keep an offset from
        # when it was curved.
        snapped = after.moved(surfaces.snap(after.x[: after.grid.owned].copy()))
        is_slight = abs(snapped.volumes / after.volumes - 1) < SLIGHT
        return shape if global_any(comm, ~is_slight) else unslid

    def _check_periodic(self, frame: Frame, displacement: Displacement) -> None:
        """Refuse a displacement that would part periodic partners."""
        if periodicity := self.constraints.periodicity:
            comm, steps = frame.grid.comm, displacement.steps[: frame.mesh.nodes.owned]
            gaps = abs(periodicity.nodes.copy_to_followers(steps.copy()) - steps).max(axis=1)
            refuse(
                comm,
                gaps > AGREEING * global_max(comm, abs(steps)),
                lambda: frame.nodes,
                "The displacement differs between periodic partners, for example at {where}: make "
                "it periodic.",
            )
