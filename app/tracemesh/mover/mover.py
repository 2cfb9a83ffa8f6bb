"""The mesh mover."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

import dolfinx
from dolfinx.io.gmsh import MeshData
from ufl.core.expr import Expr

from tracemesh import checks
from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.flow.core.densities import Density, TraceLog
from tracemesh.flow.published.schedule import PublishedSchedule
from tracemesh.flow.settings import FlowSettings
from tracemesh.geometry.boundary.constraints import Boundary, BoundarySettings
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.locate import Locator
from tracemesh.geometry.mesh.functions import cell_function
from tracemesh.geometry.mesh.tags import BoundaryRule, Pin
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.geometry.periodic import find_periodicity
from tracemesh.metrics.base import Metric
from tracemesh.metrics.fields import Source
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.mover.best import BestMesh
from tracemesh.mover.followers import Followers
from tracemesh.mover.initial import Formulas, undone_on_error
from tracemesh.mover.monitor import MoveMonitor
from tracemesh.mover.motion import Motion
from tracemesh.mover.report import Quality, Report, measure
from tracemesh.mover.state import checked_state, restored_course, stored_course
from tracemesh.mover.stepping import stepper
from tracemesh.parallel import collective_errors, global_any, refuse
from tracemesh.petsc import chosen_options
from tracemesh.transfer.carry import Transfer
from tracemesh.transfer.materials import warn_of_jumps


class MeshMover:
    """Moves the vertices of a mesh, in place, to where a metric wants them.

    The topology stays, so spaces, forms, tags and the partition stay valid. The mesh as it is
    now becomes the reference: its grading is built on, and its boundary is the one that vertices
    slide on. Every method is collective. :meth:`close`, or the end of a ``with`` block, frees the
    solver at once; a mover that is simply dropped is freed by the time the next one is made.

    Args:
        mesh: Intervals, triangles, quadrilaterals, tetrahedra or hexahedra, of degree 1 to 3. Or
            what DOLFINx's Gmsh reader returns, whose tags are then honoured.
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
        periodic: Translations, such as ``[(1, 0)]``. The sides that one joins slide together, and
            the metric is seen across them.
        feature_angle: Facets that meet at this angle (degrees) or more form a corner or ridge.
        volume_tolerance: How much sliding on curved sides may change a region's volume, or the
            area of one such side.
        reference: ``"initial"``, or ``"uniform"`` to let the metric alone decide the sizes.
        response_time: The time in which :meth:`step` closes all but 1/e of the gap to the
            metric, whatever that gains. By default it keeps up with the metric if that pays.
        velocity_order: 1, or 2 for the BDF2 :attr:`velocity`.
        schedule: A ``PublishedSchedule``, in place of the default one.
        petsc_options: For the SNES, without a prefix. ``-tracemesh_…`` on the command line or
            in ``PETSC_OPTIONS`` overrules them.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh | MeshData,
        metric: Metric,
        *,
        density: Density | None = None,
        boundary: BoundaryRule = "slide",
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        pinned: Pin | Sequence[Pin | None] | None = None,
        surfaces: Mapping[int, Source] | None = None,
        periodic: Sequence[Sequence[float]] | None = None,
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
        self._response_time, self._order = response_time, velocity_order
        self._flow_settings = FlowSettings(
            density=TraceLog() if density is None else density,
            schedule=schedule,
            petsc_options=chosen_options(petsc_options),
            volume_tolerance=volume_tolerance,
        )
        if isinstance(mesh, MeshData):
            cell_tags = mesh.cell_tags if cell_tags is None else cell_tags
            facet_tags = mesh.facet_tags if facet_tags is None else facet_tags
            mesh, pinned = mesh.mesh, [pinned, mesh.ridge_tags, mesh.peak_tags]
        self._boundary_settings = BoundarySettings(
            rule=boundary,
            cell_tags=cell_tags,
            facet_tags=facet_tags,
            pinned=pinned,
            surfaces=surfaces,
            feature_angle=feature_angle,
        )
        self._moved = self._closed = False

        # The method's parts: the mesh, what it should look like, what must stay, and the flow.
        self._mesh = UserMesh(mesh)
        self._periodicity = find_periodicity(self._mesh, periodic)
        self._locator = Locator(self._mesh)
        self._motion = Motion(self._mesh, velocity_order)
        self._metric = RelativeMetric(
            self._mesh, metric, uniform=reference == "uniform", published=schedule is not None
        )
        self._followers = Followers(self._mesh)
        self._build(self._find_boundary())

    def move(
        self,
        *,
        carry: Sequence[dolfinx.fem.Function] = (),
        conserve: bool | str = False,
        initial: Mapping[dolfinx.fem.Function, Source] | None = None,
        tolerance: float = 0.05,
        max_epochs: int = 100,
        progress: Callable[[Report], None] | None = None,
    ) -> Report:
        """Move the mesh until it settles. If this raises, mesh and functions are as they were.

        With the metric of a field, the result is the mesh with the least error that was seen on
        the way. If that is the one that was given, nothing moves.

        Args:
            carry: Functions that shall hold the same fields afterwards. Any
                other function keeps its dof values, and so is dragged along.
            conserve: Also keep the integral of each component of the carried functions.
                Initial data get that of their formula. With ``"bounded"``, carried values
                stay within their old bounds too.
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
        transfer = Transfer(self._locator, self._boundary.regions, carry, conserve=conserve)
        first, model = self._frame(), self._metric.model
        data = Formulas(self._mesh, initial, "initial")
        warn_of_jumps(self._mesh, transfer.functions, self._boundary.loose)
        with undone_on_error(data.given):
            frame = data.on(first)
            monitor = MoveMonitor(
                BestMesh(model, frame, self._boundary.walls) if model else None,
                tolerance=tolerance,
                max_epochs=max_epochs,
                fixed_epochs=self._flow.fixed_epochs,
            )
            run_epoch = self._flow.start_move()
            while not monitor.is_over:
                epoch = run_epoch(frame, self._metric.tensors(frame))
                frame = data.on(epoch.frame)
                monitor.record(epoch, frame)
                if progress:
                    with collective_errors(self._mesh.comm):
                        progress(monitor.report)
            frame = data.on(monitor.conclude(frame))
            monitor.record_quality(self._quality(frame))

            moved = frame.differs_from(first)
            with undone_on_error(transfer.functions):
                if moved:
                    transfer.carry(first, frame)
                data.on(frame)  # initial data win over carry
                transfer.match_integrals(data.given, frame)
                self._followers.place(frame.nodes)
        self._motion.rest(frame.nodes)
        self._moved = moved
        self._stepper.restart(frame)
        return monitor.report

    def step(self, dt: float) -> bool:
        """Move the mesh for one time step of length ``dt``, and set :attr:`velocity`.

        Functions keep their dof values, as an ALE scheme wants. The mesh stays still where a move
        would gain too little, or less than the motion adds to the error: see :attr:`moved`.

        Returns:
            False if the mesh had to stay where it was: any move would flatten a cell, or the
            mover's own solver failed.
        """
        self._check_open()
        checks.number("dt", dt, above=0)
        frame = self._frame()
        moved = self._stepper.step(frame, dt)
        try:
            self._followers.place((moved or frame).nodes)
        except BaseException:
            self._stepper.restart(frame)
            raise
        self._motion.advance((moved or frame).nodes, dt)
        self._moved = moved is not None and moved.differs_from(frame)
        return moved is not None

    def follow(self, *followers: Mapping[dolfinx.fem.Function, Source] | dolfinx.mesh.Mesh) -> None:
        """Bring things up to date now, and after every move and step.

        Args:
            followers: Dicts ``{g: formula}``, whose functions are interpolated anew from a callable
                or a UFL expression, as boundary values and coefficients must be. And submeshes,
                which move with the mesh.
        """
        warn_of_jumps(self._mesh, self._followers.add(followers), self._boundary.loose)

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh that is moved."""
        return self._mesh.dolfinx

    @property
    def reference_coordinates(self) -> Reals:
        """Where the geometry nodes were when the mover was made, of shape ``(nodes, d)``."""
        return self._boundary.first_nodes.copy()

    @property
    def velocity(self) -> dolfinx.fem.Function:
        """The mesh velocity of the last :meth:`step`: one vector Function, kept up to date.

        It has the degree of the geometry.
        """
        return self._motion.velocity.function

    @property
    def moved(self) -> bool:
        """Whether the last :meth:`move` or :meth:`step` moved any vertex, on any rank.

        If not, a matrix that was assembled after the step before still holds, with its factors.
        """
        return self._moved

    def time_derivative(self, v: Expr, u: Expr, old: Expr, older: Expr | None = None) -> Expr:
        """The integrand of ``∫ ∂u/∂t v dx``, in a form that keeps integrals and constants.

        It takes the place of ``(u - old)/dt * v``, and holds all that the mesh's motion adds. It is
        backward Euler's; within ``at(0.5)``, Crank-Nicolson's; and with ``older``, BDF2's.

        Args:
            v: The test function.
            u, old, older: The unknown at the end of the step, at its start, and a step before.
        """
        levels = [u, old] if older is None else [u, old, older]
        return self._motion.levels.derivative(v, levels)

    def swept_velocity(self, order: int = 1) -> Expr:
        """The mesh velocity within :meth:`time_derivative`, for fluxes through facets.

        Its normal part is continuous. Use ``order=2`` with BDF2.
        """
        checks.choice("order", order, [1, 2])
        return self._motion.levels.velocity(order)

    @contextmanager
    def at(self, fraction: float) -> Iterator[None]:
        """Within a ``with`` block, the mesh is where it was after ``fraction`` of the last step."""
        checks.number("fraction", fraction, least=0, most=1)
        with self._followers.placed(self._motion.at(fraction)), self._motion.within(fraction):
            yield

    def quality(self) -> Quality:
        """Measure the mesh as it is now, under the metric as it is now."""
        return self._quality(self._frame())

    def error_indicators(self) -> dolfinx.fem.Function:
        """The modelled L2 error of the metric's field on each cell, as a new DG0 Function.

        The root of the sum of their squares is the error over the domain.
        """
        if self._metric.model is None:
            raise InputError(
                "A prescribed metric says nothing of an error, so there are no indicators: use a "
                "metric with an error model, such as HessianMetric, or an intersection of such."
            )
        frame = self._frame()
        return cell_function(self._mesh, self._metric.model.indicators(frame), "error_indicators")

    def compression(self) -> Reals:
        """The paper's q_K and Π on each owned cell, of shape ``(cells, 2)``.

        After a stall of the published schedule, they are those of its last accepted ξ mesh.
        """
        frame, energy, xi = self._frame(), self._energy, self._flow.stalled_at
        energy.freeze(frame.x, self._metric.tensors(frame), normalise=False)
        simplices = energy.on_cells("compression", energy.reference if xi is None else xi)
        return self._mesh.by_cell(simplices).mean(axis=1)

    def metric_tensors(self) -> Reals:
        """The metric at the mesh's geometry nodes, of shape ``(nodes, d, d)``.

        It is relative to the reference cells: a multiple of I asks for their shape. A field's
        metric is stated in the coordinates in which the mean of those cells is round.
        """
        return self._mesh.at_nodes(self._metric.tensors(self._frame()))

    def get_state(self) -> dict[str, Any]:
        """What a restart needs: numbers, and arrays with a row for each of the mesh's nodes."""
        motion = {
            "x": self._frame().nodes,
            "start": self._motion.start.copy(),
            "dt": self._motion.dt,
        }
        flow = self._flow.get_state()
        flow["shift"] = self._mesh.at_nodes(flow["shift"])
        return motion | flow | stored_course(self._mesh, self._stepper.course)

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Go on from :meth:`get_state`, with a mover that was made on the same first mesh.

        The mesh moves there. :attr:`velocity` is valid again after the next step.
        """
        state = checked_state(self._mesh.comm, state, self._motion.end.shape)
        x = state["x"]
        self._mesh.check(x)
        self._admit_format_1(self._mesh.at_vertices(x))
        self._check_domain(self._mesh.at_vertices(x))
        self._followers.place(x)
        self._motion.resume(state["start"], x, state["dt"])
        self._stepper.restart(Frame(self._locator, x))
        self._stepper.course = restored_course(self._mesh, state) or self._stepper.course
        self._flow.set_state(state | {"shift": self._mesh.at_vertices(state["shift"])})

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

    def _build(self, boundary: Boundary) -> None:
        """Make the parts that depend on the constraints."""
        self._boundary = boundary
        self._energy, self._flow = self._flow_settings.build(self._mesh, boundary)
        self._metric.keep_fine_at(boundary.curved)
        self._stepper = stepper(self._flow, self._metric, self._response_time, self._order)

    def _find_boundary(self, *, format_1: bool = False) -> Boundary:
        unstretching = self._metric.resolution.unstretching
        return Boundary(
            self._mesh, self._boundary_settings, unstretching, self._periodicity, format_1=format_1
        )

    def _frame(self) -> Frame:
        """The mesh as it is now, checked if someone else has moved it."""
        x = self._mesh.coordinates()
        if global_any(self._mesh.comm, x != self._motion.end):
            self._mesh.check(x)
            self._check_domain(self._mesh.at_vertices(x))
            self._motion.rest(x)
            self._stepper.restart(Frame(self._locator, x))
        return Frame(self._locator, x, self._metric.resolution)

    def _check_domain(self, x: Reals) -> None:
        refuse(
            self._mesh.comm,
            self._boundary.off_surface(x),
            lambda: x,
            "The domain has changed shape since the mover was made, for one at {where}: "
            "make a new MeshMover.",
        )

    def _quality(self, frame: Frame) -> Quality:
        return measure(self._energy, frame, self._metric.tensors(frame))

    def _admit_format_1(self, x: Reals) -> None:
        """In states of format 1, a vertex may have slid off a crack, a shallow corner or the like.

        It cannot jump back, so from such a state on, those vertices go on sliding.
        """
        comm = self._mesh.comm
        if not global_any(comm, self._boundary.off_surface(x)):
            return
        with self._mesh.placed(self._boundary.first_nodes):
            looser = self._find_boundary(format_1=True)
        if not global_any(comm, looser.off_surface(x)):
            self._build(looser)


def physical_metric(mover: MeshMover) -> Reals:
    """:meth:`MeshMover.metric_tensors` in the physical coordinates, as a picture needs them."""
    unstretching = mover._metric.resolution.unstretching
    return unstretching @ mover.metric_tensors() @ unstretching
