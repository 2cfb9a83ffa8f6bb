"""The domain at one time, and its deformation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.flow.deforming.deformer import Completion, Deformer
from tracemesh.flow.deforming.extension import MOVE_TOLERANCE, STEP_TOLERANCE, Extended, Extension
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
        """The domain of the input mesh."""
        return replace(
            self, shape=None, base=None if self.base is None else self.constraints.input_frame.x
        )

    def with_relaxed_base(self) -> "Domain":
        """The domain with its base fully relaxed. A time step relaxes it only approximately."""
        if self.shape is None or self.base is None:
            return self
        relaxed = self.deformer.relax_base(self.base, self.surfaces, MOVE_TOLERANCE)
        return replace(self, base=relaxed.frame.x) if relaxed.steps > 1 else self

    def relaxed(self, frame: Frame, tolerance: float) -> Extended:
        """A mesh of this domain, with its cells closer to their reference shapes."""
        boundary = self.constraints.moving_reference if self.shape is None else self.surfaces
        return self.deformer.relax(frame, boundary, tolerance)

    def distortion(self, nodes: Reals) -> float:
        """The greatest factor by which the domain's motion has stretched or compressed a cell."""
        if self.shape is None:
            return 1.0
        input_frame = self.constraints.input_frame
        grid, x = (
            input_frame.grid,
            input_frame.mesh.at_vertices(nodes) if self.base is None else self.base,
        )
        squares = grid.squared_stretches(input_frame.x, x)
        # A new mesh of as many cells would grow or shrink with the whole domain too.
        squares /= (grid.volume(x) / grid.volume(input_frame.x)) ** (2 / grid.dim)
        return global_max(grid.comm, [squares[:, -1], 1 / np.maximum(squares[:, 0], 1e-300)]) ** 0.5

    def read(self, displacement: Any) -> Displacement | None:
        """The user's argument; None if it moves nothing."""
        if displacement is None:
            return None
        read = self.constraints.reader.read(displacement)
        return read if global_any(self.constraints.input_frame.grid.comm, read.steps) else None

    def slides(self, displacement: Displacement) -> bool:
        """Whether any vertex that it moves may slide."""
        return self.constraints.slide_at(
            self.constraints.input_frame.mesh.at_vertices(displacement.given)
        )

    @logged("deform")
    def displaced(self, frame: Frame, by: Displacement, like: Reals) -> tuple["Domain", Extended]:
        """The displaced domain and mesh, with cells as close as possible to those of ``like``."""
        mesh, constraints = frame.mesh, self.constraints
        self._check_periodic(frame, by)
        given, steps = mesh.at_vertices(by.given), mesh.at_vertices(by.steps)
        boundary = constraints.beside(self.shape, frame, given)
        complete = Displacing(frame, boundary, constraints.reader.held, by)
        extension = self.deformer.extension("displace", like)
        result = self._follow(extension, frame, given, steps, boundary, complete)
        after = result.frame
        if result.fraction < 1:
            thinness = after.volumes / constraints.input_frame.volumes
            refuse(
                mesh.comm,
                thinness == -global_max(mesh.comm, -thinness),
                lambda: mesh.grid.cell_mean(after.x),
                f"No valid mesh can follow the displacement: after {result.fraction:.0%} of it, "
                "the cells at {where} are flat. Reduce it, let adjacent fixed boundaries slide, or "
                "remesh.",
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
        of_boundary = Displacement(moved.given & held, steps * held[:, None])
        shape, base = self._reshaped(last, of_boundary, frame.nodes)
        return replace(self, shape=shape, base=base).with_relaxed_base(), frame

    def _reshaped(
        self, before: Frame, by: Displacement, boundary_nodes: Reals
    ) -> tuple[Shape, Reals | None]:
        """The shape with this boundary, and its base, after a displacement of ``before``."""
        mesh, constraints = before.mesh, self.constraints
        curved_nodes = self.shape.curved_nodes if self.shape else None
        if constraints.slide_on_curved_at(mesh.at_vertices(by.steps).any(axis=1)):
            curved_nodes = boundary_nodes
        if self.base is None:
            return Shape(boundary_nodes, curved_nodes), None
        base, given = self.deformer.straight(self.base), mesh.at_vertices(by.given)
        points = np.where(given[:, None], base.x, before.x)
        steps = given[:, None] * constraints.reader.at_points(by, before, points)
        beside = constraints.beside(self.shape, base, given)

        def complete(_: Frame, x: Reals, fraction: float) -> Frame:
            if beside:
                beside.snap_to_curved(x[: mesh.grid.owned])
            x = mesh.grid.fill_ghosts(x[: mesh.grid.owned])
            return self.deformer.straight(np.where(given[:, None], base.x + fraction * steps, x))

        # The base is usable even if it cannot follow the whole displacement.
        extension = self.deformer.extension("displace base", constraints.input_frame.x)
        followed = self._follow(extension, base, given, steps, beside, complete)
        return Shape(boundary_nodes, curved_nodes), followed.frame.x

    def _follow(
        self,
        extension: Extension,
        frame: Frame,
        given: Mask,
        steps: Reals,
        boundary: Boundary | None,
        complete: Completion,
    ) -> Extended:
        if boundary:
            dragged = self.constraints.original.beside_dragged
            given = given | dragged(frame.x) | dragged(frame.x + steps)
        return extension.run(
            frame,
            boundary=boundary or self.constraints.moving_reference,
            given=given,
            steps=steps,
            complete=complete,
            tolerance=STEP_TOLERANCE,
        )

    def _without_sliding(
        self, shape: Shape, before: Frame, after: Frame, by: Displacement
    ) -> Shape:
        """The same shape, defined by material points, which are displaced but never slide.

        Refitting a surface through vertices that have slid would accumulate error in every step.
        """
        comm, given, constraints = before.grid.comm, by.given[:, None], self.constraints
        if before.mesh.cell.degree > 1:
            return shape
        last_nodes = self.shape.boundary_nodes if self.shape else constraints.input_frame.nodes
        points = np.where(given, last_nodes, before.x)
        if not global_any(comm, points != before.x):
            return shape
        boundary_nodes = np.where(
            given, points + constraints.reader.at_points(by, before, points), after.nodes
        )
        unslid = Shape(
            boundary_nodes,
            boundary_nodes if shape.curved_nodes is shape.boundary_nodes else shape.curved_nodes,
        )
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
        """Refuse a displacement that would separate periodic partners."""
        if periodicity := self.constraints.periodicity:
            comm, steps = frame.grid.comm, displacement.steps[: frame.mesh.nodes.owned]
            differences = abs(periodicity.nodes.copy_to_followers(steps.copy()) - steps).max(axis=1)
            refuse(
                comm,
                differences > AGREEING * global_max(comm, abs(steps)),
                lambda: frame.nodes,
                "The displacement differs between periodic partners, for example at {where}: make "
                "it periodic.",
            )
