"""The shape of the domain: its constraints as it is now, and how it gets to another shape."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.errors import InputError
from tracemesh.flow.deforming.extension import FOR_MOVE, FOR_STEP, Extended, Extension, Patience
from tracemesh.flow.deforming.newton import ShapeNewton
from tracemesh.geometry.boundary.constraints import Boundary, BoundarySettings
from tracemesh.geometry.boundary.displacement import AGREEING, Displacement, DisplacementReader
from tracemesh.geometry.boundary.displacing import Displacing
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.periodic import Periodicity
from tracemesh.mover.report import Report
from tracemesh.parallel import global_any, global_max, refuse


class Domain:
    """Every method is collective.

    Args:
        first: The first mesh, which must be in place.
        settings: What keeps its shape.
        periodicity: What is periodic.
        may_move: False refuses any other shape.

    Attributes:
        original: The constraints of the first mesh.
        shape: Nodes whose held facets describe the domain now, or None if it has never moved.
    """

    def __init__(
        self,
        first: Frame,
        settings: BoundarySettings,
        periodicity: Periodicity | None,
        *,
        may_move: bool,
    ) -> None:
        self._first, self._mesh, self._periodicity = first, first.mesh, periodicity
        self._find = functools.partial(
            Boundary, self._mesh, settings, first.resolution.unstretching, periodicity
        )
        self._facet_tags, self._may_move = settings.facet_tags, may_move
        self.original = self._found = self._find()
        self._round_off = 1e-12 * first.grid.extent(first.x)
        self.shape: Reals | None = None
        self._found_for: Reals | None = None
        self._extensions: dict[str, Extension] = {}

    def close(self) -> None:
        """Free the solvers."""
        for extension in self._extensions.values():
            extension.newton.close()

    def forget_factors(self) -> None:
        """Make the next steps depend on the state alone."""
        for extension in self._extensions.values():
            extension.newton.is_stale = True

    def _constraints_at(self, nodes: Reals, **how: Any) -> Boundary:
        """Those that a mesh with these nodes has."""
        with self._mesh.placed(nodes):
            return self._find(**how)

    @functools.cached_property
    def moving_reference(self) -> Boundary:
        """The constraints on the first mesh, once the domain has moved."""
        if self.original.walls is None:
            return self.original
        return self._constraints_at(self._first.nodes, original=self.original)

    @property
    def reference(self) -> Boundary:
        """The constraints on ξ."""
        return self.original if self.shape is None else self.moving_reference

    @property
    def surfaces(self) -> Boundary:
        """The constraints as the domain is now. They are found when they are first needed."""
        if self.shape is None:
            return self.original
        if self._found_for is not self.shape:
            self._found = self._constraints_at(self.shape, original=self.original)
            self._found_for = self.shape
        return self._found

    @functools.cached_property
    def reader(self) -> DisplacementReader:
        """Reads ``displacement``."""
        return DisplacementReader(self._mesh, self._facet_tags, self.original.held_nodes())

    def read(self, displacement: Any) -> Displacement | None:
        """The user's argument; None if it moves nothing."""
        if displacement is None:
            return None
        self._check_may_move()
        told = self.reader.read(displacement)
        return told if global_any(self._mesh.comm, told.steps) else None

    def extend(self, frame: Frame, displacement: Displacement) -> Frame:
        """Move the domain, with cells as near as may be to what they are now."""
        return self._displace(frame, displacement, reference=frame.x, patience=FOR_STEP).frame

    def step(self, frame: Frame, displacement: Displacement | None) -> Frame:
        """A time step in which cells keep their first shapes."""
        if displacement:
            frame = self._displace(
                frame, displacement, reference=self._first.x, patience=FOR_STEP
            ).frame
            return self._relax(frame, FOR_STEP).frame if self._slides(displacement) else frame
        if not frame.differs_from(self._first):
            return frame
        relaxed = self._relax(frame, FOR_STEP)
        return frame if relaxed.change < FOR_MOVE.tolerance else relaxed.frame

    def move(self, frame: Frame, displacement: Displacement | None) -> tuple[Frame, Report]:
        """The same, until the mesh is at rest."""
        steps = 0
        if displacement:
            displaced = self._displace(
                frame, displacement, reference=self._first.x, patience=FOR_STEP
            )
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

    def adopt(self, frame: Frame, last: Frame, *, repair: bool) -> Reals:
        """Take over a mesh that the user has moved from ``last``, and return its nodes.

        With ``repair``, the inside follows a boundary that was moved across it.
        """
        comm, steps = self._mesh.comm, frame.nodes - last.nodes
        is_finite = not global_any(comm, ~np.isfinite(steps))
        if is_finite and global_any(comm, self.surfaces.off_surface(frame.x, strictly=True)):
            self._check_may_move()
            told = Displacement(steps.any(axis=1), steps)
            self._check_periodic(last, told)
            if repair and not global_any(comm, steps[~self.reader.held]) and not frame.is_valid():
                return self.extend(last, told).nodes
            self._mesh.check(frame.nodes)
            self.shape = frame.nodes
        else:
            self._mesh.check(frame.nodes)
        return frame.nodes

    @contextmanager
    def restored(self, frame: Frame, shape: Reals | None) -> Iterator[None]:
        """Take on the shape of a state with this mesh, unless the block fails."""
        comm, original = self._mesh.comm, self.original
        if shape is not None:
            self._check_may_move()
        elif global_any(comm, original.off_surface(frame.x)):
            # In states of format 1, a vertex may have slid off a crack, a shallow corner or the
            # like. It cannot jump back, so from such a state on, those vertices go on sliding.
            original = self._constraints_at(self._first.nodes, format_1=True)
            refuse(
                comm,
                original.off_surface(frame.x),
                lambda: frame.x,
                "The state is of another domain, for one at {where}: make the mover on the same "
                "first mesh, and with the same arguments, as the one that it came from.",
            )
        yield
        self.original, self.shape = original, shape
        self.forget_factors()

    def _check_may_move(self) -> None:
        if not self._may_move:
            raise InputError(
                "The domain has changed shape, which the published schedule cannot follow: leave "
                "out schedule, or make a new MeshMover."
            )

    def _extension(self, purpose: str, reference: Reals) -> Extension:
        """Each purpose has other constraints, and so a factorisation of its own."""
        if purpose not in self._extensions:
            newton = ShapeNewton(self._mesh.grid, self.original.nodes)
            self._extensions[purpose] = Extension(newton, self._first)
        self._extensions[purpose].newton.refer_to(reference)
        return self._extensions[purpose]

    def _slides(self, displacement: Displacement) -> bool:
        """Whether any vertex that it moves may slide."""
        given = self._mesh.at_vertices(displacement.given)[self.original.nodes]
        return global_any(self._mesh.comm, self.original.physical[given])

    def _displace(
        self, frame: Frame, displacement: Displacement, *, reference: Reals, patience: Patience
    ) -> Extended:
        """Give the domain a new shape, with cells as near as may be to those of ``reference``."""
        mesh = self._mesh
        self._check_periodic(frame, displacement)
        given, original = mesh.at_vertices(displacement.given), self.original
        others_slide = global_any(mesh.comm, original.physical[~given[original.nodes]])
        boundary = self.moving_reference
        if others_slide and self.shape is not None and not self._lie_as_at_first(frame, given):
            boundary = self.surfaces
        steps = mesh.at_vertices(displacement.steps)
        if others_slide:
            given = (
                given | original.beside_dragged(frame.x) | original.beside_dragged(frame.x + steps)
            )
        result = self._extension("displace", reference).run(
            frame,
            boundary=boundary,
            given=given,
            steps=steps,
            complete=Displacing(
                frame, boundary.walls if others_slide else None, self.reader.held, displacement
            ),
            patience=patience,
        )
        if result.share < 1:
            thinness = result.frame.volumes / self._first.volumes
            refuse(
                mesh.comm,
                thinness == -global_max(mesh.comm, -thinness),
                lambda: mesh.grid.cell_mean(result.frame.x),
                f"No valid mesh can follow the displacement: after {result.share:.0%} of it, the "
                "cells at {where} are flat. Move less, let fixed sides beside it slide, or remesh.",
            )
        self._reshape(frame, result.frame, displacement)
        return result

    def _reshape(self, before: Frame, after: Frame, displacement: Displacement) -> None:
        """Set :attr:`shape` after a displacement.

        A surface that was fitted anew through vertices that have slid would wear away from step to
        step. So it is fitted through points that follow the displacement and never slide.
        """
        mesh, earlier = self._mesh, self._first.nodes if self.shape is None else self.shape
        self.shape = after.nodes
        if mesh.cell.degree > 1 or not self._slides(displacement):
            return
        given = displacement.given[:, None]
        points = np.where(given, earlier, before.x)
        if global_any(mesh.comm, points != before.x):
            steps = self.reader.at_points(displacement, before, points)
            self.shape = np.where(given, points + steps, after.nodes)
            # Those points can gather at a kink, or fold.
            if global_any(mesh.comm, self.surfaces.off_surface(after.x)):
                self.shape = after.nodes

    def _lie_as_at_first(self, frame: Frame, given: Mask) -> bool:
        """Whether the sliding vertices that are not given are on their first, flat sides."""
        original = self.original
        others = original.physical.any(axis=(1, 2)) & ~given[original.nodes]
        slid = (frame.x - self._first.x)[original.nodes[others]]
        gaps = slid - np.einsum("nab,nb->na", original.physical[others], slid)
        return not (original.walls or global_any(self._mesh.comm, abs(gaps) > self._round_off))

    def _relax(self, frame: Frame, patience: Patience) -> Extended:
        """Bring the cells nearer to their first shapes, with vertices sliding where they may."""
        surfaces = self.moving_reference if self.shape is None else self.surfaces
        owned = self._mesh.grid.owned
        return self._extension("relax", self._first.x).run(
            frame,
            boundary=surfaces,
            given=np.zeros(len(frame.x), bool),
            steps=np.zeros_like(frame.x),
            complete=lambda last, x, _: last.moved(surfaces.snap(x[:owned])),
            patience=patience,
        )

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
