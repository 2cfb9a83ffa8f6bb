"""The mesh mover."""

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Self

import dolfinx
import numpy as np

from tracemesh import checks
from tracemesh.errors import InputError
from tracemesh.flow.densities import Density, TraceLog
from tracemesh.flow.energy import Energy
from tracemesh.flow.petsc import chosen_options
from tracemesh.flow.published import PublishedFlow, PublishedSchedule
from tracemesh.flow.settle import Settling
from tracemesh.geometry.boundary import Boundary
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.grid import Grid
from tracemesh.geometry.locate import Locator
from tracemesh.geometry.tags import BoundaryRule, Pin
from tracemesh.metrics.base import Metric
from tracemesh.metrics.fields import Source
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.mover.best import BestMesh
from tracemesh.mover.initial import InitialData
from tracemesh.mover.motion import Motion
from tracemesh.mover.report import Quality, Report, measure
from tracemesh.parallel import Array, anywhere, least, refuse, together
from tracemesh.transfer.carry import Cargo

#: Without a response time, a time step takes the mesh this share of the way to the metric.
STEP_SHARE = 0.5


class MeshMover:
    """Moves the vertices of a mesh, in place, to where a metric wants them.

    The topology stays, so spaces, forms, tags and the partition stay valid. The mesh as it is
    now becomes the reference: its grading is built on, and its boundary is the one that vertices
    slide on. Every method is collective. :meth:`close`, or the end of a ``with`` block, frees the
    solver at once; a mover that is simply dropped is freed by the time the next one is made.

    Args:
        mesh: Triangles or tetrahedra, with straight sides.
        metric: Such as ``HessianMetric(u)``.
        density: ``TraceLog()``, ``Huang()``, ``KolasinskiHuang()``, or a UFL function
            ``T(A)`` that is least at the identity (or ``T(A, theta)``, at ``theta I``).
        boundary: ``"slide"``, ``"fixed"``, or a dict of these by facet tag (the rest slides).
        cell_tags: Interfaces between different tags keep their shape.
        facet_tags: Tagged inner facets keep their shape; where a tag changes, vertices stay.
        pinned: Vertices that stay: a predicate of ``x``, a facet tag, ``MeshTags``, a pair
            ``(MeshTags, tag)``, or a list of these.
        surfaces: The true shapes of curved sides, by facet tag: each a callable or a UFL
            expression of ``x`` that is zero on its side. Vertices slide freely on these. On other
            curved sides they slide only as far as the side's own error does not grow.
        feature_angle: Facets that meet at this angle (degrees) or more form a corner or ridge.
        volume_tolerance: How much sliding on curved sides may change a region's volume, or the
            area of one such side.
        reference: ``"initial"``, or ``"uniform"`` to let the metric alone decide the sizes.
        response_time: The time in which :meth:`step` closes all but 1/e of the gap to the
            metric. By default each step closes half of it.
        velocity_order: 1, or 2 for the BDF2 :attr:`velocity`.
        schedule: A ``PublishedSchedule``, in place of the default one.
        petsc_options: For the SNES, without a prefix. ``-tracemesh_…`` on the command line or
            in ``PETSC_OPTIONS`` overrules them.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        metric: Metric,
        *,
        density: Density | None = None,
        boundary: BoundaryRule = "slide",
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        pinned: Pin | Sequence[Pin] | None = None,
        surfaces: Mapping[int, Source] | None = None,
        feature_angle: float = 30.0,
        volume_tolerance: float = 0.005,
        reference: str = "initial",
        response_time: float | None = None,
        velocity_order: int = 1,
        schedule: PublishedSchedule | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(metric, Metric):
            raise InputError(
                f"metric must be a metric, such as HessianMetric(u), not a {type(metric).__name__}."
            )
        if schedule is not None and not isinstance(schedule, PublishedSchedule):
            raise InputError(f"schedule must be None or a PublishedSchedule, not {schedule!r}.")
        checks.number("feature_angle", feature_angle, least=0, most=90)
        checks.number("volume_tolerance", volume_tolerance, least=1e-9)
        checks.choice("reference", reference, ["initial", "uniform"])
        checks.choice("velocity_order", velocity_order, [1, 2])
        if response_time is not None:
            checks.number("response_time", response_time, least=0)
        options = chosen_options(petsc_options)

        self._grid = grid = Grid(mesh)
        self._response_time = response_time
        sampler, published = metric._bind(grid), schedule is not None
        self._model = sampler.model
        self._metric = RelativeMetric(
            grid, sampler, uniform=reference == "uniform", published=published
        )
        self._locator, self._motion = Locator(grid), Motion(grid, velocity_order)
        self._moved = self._closed = False
        self._find_boundary = functools.partial(
            Boundary,
            grid,
            boundary,
            cell_tags=cell_tags,
            facet_tags=facet_tags,
            pinned=pinned,
            feature_angle=feature_angle,
            surfaces=surfaces,
            unstretching=self._metric.resolution.unstretching,
        )
        self._flow_settings = (
            TraceLog() if density is None else density,
            schedule,
            options,
            volume_tolerance,
        )
        self._prepare_flow(self._find_boundary())

    def _prepare_flow(self, boundary: Boundary) -> None:
        density, schedule, options, volume_tolerance = self._flow_settings
        self._boundary, self._energy = boundary, Energy(self._grid, boundary, density)
        self._metric.keep_fine_at(boundary.curved)
        self._flow = (
            Settling(self._energy, options, volume_tolerance)
            if schedule is None
            else PublishedFlow(self._energy, schedule, options, volume_tolerance)
        )

    def close(self) -> None:
        """Free the solver. The mesh stays as it is, and can no longer be moved by this mover."""
        self._closed = True
        self._flow.problem.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        if error_type is None:  # an error may be one rank's alone, which must not wait here
            self.close()
        self._closed = True

    def _check_open(self) -> None:
        if self._closed:
            raise InputError("The mover is closed: make a new MeshMover, or close this one later.")

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh that is moved."""
        return self._grid.mesh

    @property
    def reference_coordinates(self) -> Array:
        """Where the geometry nodes were when the mover was made, of shape ``(nodes, d)``."""
        return self._boundary.home.copy()

    @property
    def velocity(self) -> dolfinx.fem.Function:
        """The mesh velocity of the last :meth:`step`: one vector P1 Function, kept up to date."""
        return self._motion.velocity

    @property
    def moved(self) -> bool:
        """Whether the last :meth:`move` or :meth:`step` moved any vertex, on any rank."""
        return self._moved

    def _frame(self) -> Frame:
        """The mesh as it is now, checked if someone else has moved it."""
        grid, x = self._grid, self._grid.coordinates()
        if anywhere(grid.comm, x != self._motion.end):
            self._check(x)
            self._motion.rest(x)
        return Frame(self._locator, x, self._metric.resolution)

    def _check(self, x: Array) -> None:
        grid = self._grid
        grid.check(x)
        refuse(
            grid.comm,
            self._boundary.strays(x),
            lambda: x,
            "The domain has changed shape since the mover was made, for one at {where}: "
            "make a new MeshMover.",
        )

    def _place(self, x: Array) -> None:
        self.mesh.geometry.x[:, : self._grid.dim] = x

    def move(
        self,
        *,
        carry: Sequence[dolfinx.fem.Function] = (),
        conserve: bool = False,
        initial: Mapping[dolfinx.fem.Function, Source] | None = None,
        tolerance: float = 0.05,
        max_epochs: int = 100,
        progress: Callable[[Report], None] | None = None,
    ) -> Report:
        """Move the mesh until it settles. If this raises, mesh and functions are as they were.

        With the metric of a field, the result is the mesh with the least error that was seen on
        the way. If that is the one that was given, nothing moves.

        Args:
            carry: Lagrange or DG functions that shall hold the same fields afterwards. Any
                other function keeps its dof values, and so is dragged along.
            conserve: Also keep the integral of each component of the carried functions.
            initial: ``{u: formula}``: ``u`` is interpolated anew from a callable or a UFL
                expression as the mesh moves. This adapts to initial data.
            tolerance: The mesh has settled when the metric asks for less strain than this,
                in the root mean square over the cells.
            max_epochs: Stop after so many epochs, settled or not.
            progress: Called on every rank after each epoch, with the report so far.
        """
        self._check_open()
        checks.number("tolerance", tolerance, least=0)
        checks.number("max_epochs", max_epochs, least=1, whole=True)
        cargo = Cargo(self._locator, self._boundary.regions, carry)
        first, report = self._frame(), Report()
        with InitialData(self._grid, initial) as data:
            frame = self._settle(data.on(first), data, report, tolerance, max_epochs, progress)
            quality = measure(self._energy, frame.x, self._metric.tensors(data.on(frame)))
            report.q_eq, report.q_ali, report.q_geo = quality.q_eq, quality.q_ali, quality.q_geo
            moved = anywhere(self._grid.comm, frame.x != first.x)
            if moved:
                cargo.carry(first.x, frame.x, conserve=conserve)
            data.on(frame)  # it wins over carry
        self._place(frame.x)
        self._motion.rest(frame.x)
        self._moved = moved
        return report

    def _settle(
        self,
        first: Frame,
        data: InitialData,
        report: Report,
        tolerance: float,
        max_epochs: int,
        progress: Callable[[Report], None] | None,
    ) -> Frame:
        """Run the epochs of a move, fill in its report, and return the mesh to end on."""
        comm, model, fixed = self._grid.comm, self._model, self._flow.epochs
        frame, metric = first, self._metric.tensors(first)
        best = model and BestMesh(model, first, self._boundary.walls)
        self._flow.begin()
        while True:
            epoch = self._flow.epoch(frame, metric)
            frame = data.on(epoch.frame)
            report.record(epoch, least(comm, frame.volumes), tolerance)
            if best:
                best.consider(frame)
                report.gain = best.last_gain if fixed else best.gain
                if best.has_levelled and not (fixed or epoch.fell_short):
                    report.level_off(tolerance, in_vain=best.gain == 1)
            if progress:
                with together(comm):
                    progress(report)
            if report.stalled or report.epochs == (fixed or max_epochs):
                break
            if report.converged and not fixed:
                break
            metric = self._metric.tensors(frame)
        if not best or fixed:
            return frame
        verdict = best.verdict(settled=report.converged)
        report.conclude(verdict.gain, verdict.objection)
        return verdict.frame

    def step(self, dt: float) -> bool:
        """Move the mesh for one time step of length ``dt``, and set :attr:`velocity`.

        Functions keep their dof values, as an ALE scheme wants.

        Returns:
            False if the mesh had to stay where it was, since any move would flatten a cell.
        """
        self._check_open()
        checks.number("dt", dt, above=0)
        frame, time = self._frame(), self._response_time
        self._flow.begin(STEP_SHARE if time is None else -np.expm1(-dt / time) if time else 1.0)
        epoch = self._flow.epoch(frame, self._metric.tensors(frame))
        self._motion.advance(frame.x, epoch.frame.x, dt)
        self._place(epoch.frame.x)
        self._moved = anywhere(self._grid.comm, epoch.frame.x != frame.x)
        return not epoch.failure

    def at(self, fraction: float) -> AbstractContextManager[None]:
        """Within a ``with`` block, the mesh is where it was after ``fraction`` of the last step."""
        checks.number("fraction", fraction, least=0, most=1)
        return self._grid.placed(self._motion.at(fraction))

    def quality(self) -> Quality:
        """Measure the mesh as it is now, under the metric as it is now."""
        frame = self._frame()
        return measure(self._energy, frame.x, self._metric.tensors(frame))

    def error_indicators(self) -> dolfinx.fem.Function:
        """The modelled L2 error of the metric's field on each cell, as a new DG0 Function.

        The root of the sum of their squares is the error over the domain.
        """
        if self._model is None:
            raise InputError(
                "A prescribed metric says nothing of an error, so there are no indicators: use a "
                "HessianMetric, ArcLengthMetric or EigenMetric, or an intersection of these alone."
            )
        frame, space = self._frame(), dolfinx.fem.functionspace(self.mesh, ("DG", 0))
        squares = self._model.squares(frame, frame)
        indicators = dolfinx.fem.Function(space, name="error_indicators")
        indicators.x.array[space.dofmap.list[: len(squares), 0]] = np.sqrt(squares)
        indicators.x.scatter_forward()
        return indicators

    def compression(self) -> Array:
        """The paper's q_K and Π on each owned cell, of shape ``(cells, 2)``.

        After a stall of the published schedule, they are those of its last accepted ξ mesh.
        """
        frame, energy, xi = self._frame(), self._energy, self._flow.stalled_at
        energy.freeze(frame.x, self._metric.tensors(frame), normalise=False)
        return energy.on_cells("compression", energy.reference if xi is None else xi)

    def metric_tensors(self) -> Array:
        """The metric at the mesh's geometry nodes, of shape ``(nodes, d, d)``.

        It is relative to the reference cells: a multiple of I asks for their shape. A field's
        metric is stated in the coordinates in which the mean of those cells is round.
        """
        return self._metric.tensors(self._frame())

    def get_state(self) -> dict[str, Any]:
        """What a restart needs: numbers, and arrays with a row for each of the mesh's nodes."""
        x, motion = self._frame().x, self._motion
        arrays = {"x": x, "start": motion.start.copy(), "shift": self._flow.shift.copy()}
        numbers = {"dt": motion.dt, "tether": self._flow.hold.tether}
        if self._boundary.walls:
            numbers["wall_tether"] = self._flow.hold.wall_tether
        return arrays | numbers

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Go on from :meth:`get_state`, with a mover that was made on the same first mesh.

        The mesh moves there. :attr:`velocity` is valid again after the next step.
        """
        with together(self._grid.comm):
            x, start, shift = (
                np.array(state.get(key, ()), float, order="C") for key in ("x", "start", "shift")
            )
            if not x.shape == start.shape == shift.shape == self._motion.end.shape:
                raise InputError("The state is not from get_state() on this mesh and partition.")
            dt, tether = float(state["dt"]), float(state["tether"])
            wall_tether = float(state.get("wall_tether", 0.0))
        self._admit_older_state(x)
        self._check(x)
        self._motion.rest(x)
        self._motion.start, self._motion.dt = start, dt
        self._flow.hold.tether, self._flow.hold.wall_tether = tether, wall_tether
        self._flow.shift = shift
        self._place(x)

    def _admit_older_state(self, x: Array) -> None:
        """In states of format 1, a vertex may have slid off a seam, a shallow corner or the like.

        It cannot jump back, so from such a state on, those vertices go on sliding.
        """
        grid = self._grid
        grid.check(x)
        if anywhere(grid.comm, self._boundary.strays(x)):
            with grid.placed(self._boundary.home):
                older = self._find_boundary(format_1=True)
            if not anywhere(grid.comm, older.strays(x)):
                self._prepare_flow(older)
