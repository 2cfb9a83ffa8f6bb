"""The mesh mover."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData
from ufl.core.expr import Expr

from tracemesh import checks
from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.flow.core.densities import Density, TraceLog
from tracemesh.flow.published.schedule import PublishedSchedule
from tracemesh.flow.settings import FlowSettings
from tracemesh.geometry.boundary.constraints import BoundarySettings
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.locate import Locator
from tracemesh.geometry.mesh.formulas import Source
from tracemesh.geometry.mesh.functions import cell_function
from tracemesh.geometry.mesh.tags import BoundaryRule, Pin, of_cells
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.geometry.periodic import find_periodicity
from tracemesh.metrics.base import Metric
from tracemesh.metrics.prescribed import PrescribedMetric
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.mover.coupling import Coupling
from tracemesh.mover.domain import edits, no_metric
from tracemesh.mover.domain.moving import MovingDomain
from tracemesh.mover.followers import Followers
from tracemesh.mover.initial import Formulas
from tracemesh.mover.integrator import Integrator
from tracemesh.mover.lost_integral import LostIntegral
from tracemesh.mover.motion import Motion
from tracemesh.mover.report import Quality, Report, measure
from tracemesh.mover.settle import settle
from tracemesh.mover.snapshot import Snapshot
from tracemesh.mover.state import (
    NUMBERS,
    checked_state,
    repartitioned,
    restored_prediction,
    restored_shape,
    stored_prediction,
    stored_shape,
)
from tracemesh.parallel import global_any
from tracemesh.petsc import chosen_options
from tracemesh.transfer.carry import Transfer
from tracemesh.transfer.materials import warn_of_jumps

#: A vector field or a constant vector, or one of those for each of some facet tags.
type Displacements = Source | Sequence[float] | Mapping[int, Source | Sequence[float]]

#: Up to this distortion, the error round a body that turns stays below twice its first value.
GREATEST_DISTORTION = 1.6


class MeshMover:
    """Moves the vertices of a mesh, in place, to where a metric wants them.

    The topology stays, so spaces, forms, tags and the partition stay valid. The mesh as it is
    now becomes the reference: its grading is built on, and its boundary is the one that vertices
    slide on. Every method is collective. :meth:`close`, or the end of a ``with`` block, frees the
    solver at once; a mover that is simply dropped is freed by the time the next one is made.

    Args:
        mesh: Intervals, triangles, quadrilaterals, tetrahedra or hexahedra, of degree 1 to 3. Or
            what DOLFINx's Gmsh reader returns, whose tags are then honoured.
        metric: Such as ``HessianMetric(u)``. With none, cells keep their first shapes as well as
            they can when the domain moves.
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
            metric. By default it keeps within about two steps of the metric.
        velocity_order: 1, or 2 for the BDF2 :attr:`velocity`.
        schedule: A ``PublishedSchedule``, in place of the default one.
        petsc_options: For the SNES, without a prefix. ``-tracemesh_…`` on the command line or
            in ``PETSC_OPTIONS`` overrules them.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh | MeshData,
        metric: Metric | None = None,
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
        if not isinstance(metric, Metric | None):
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
            response_time = checks.number("response_time", response_time, least=0)
        flow_settings = FlowSettings(
            density=TraceLog() if density is None else density,
            schedule=schedule,
            petsc_options=chosen_options(petsc_options),
            volume_tolerance=volume_tolerance,
        )
        self._groups = mesh.physical_groups if isinstance(mesh, MeshData) else {}
        if isinstance(mesh, MeshData):
            cell_tags = mesh.cell_tags if cell_tags is None else cell_tags
            facet_tags = mesh.facet_tags if facet_tags is None else facet_tags
            mesh, pinned = mesh.mesh, [pinned, mesh.ridge_tags, mesh.peak_tags]
        boundary_settings = BoundarySettings(
            rule=boundary,
            cell_tags=cell_tags,
            facet_tags=facet_tags,
            pinned=pinned,
            surfaces=surfaces,
            feature_angle=feature_angle,
        )
        self._moved = self._closed = self._is_within_step = self._was_undone = False
        self._snapshot: Snapshot | None = None

        # The method's parts: the mesh, what it should look like, what must stay, and the flow.
        plain = UserMesh(mesh)
        periodicity = find_periodicity(plain, periodic)
        self._mesh = plain.with_interfaces(of_cells(plain, cell_tags), periodicity)
        self._locator = Locator(self._mesh)
        self._motion = Motion(self._mesh, velocity_order)
        self._metric = RelativeMetric(
            self._mesh,
            metric or PrescribedMetric(1.0, smoothing=0),
            uniform=reference == "uniform",
            published=schedule is not None,
        )
        self._followers = Followers(self._mesh)
        first = self._frame_at(self._motion.end)
        self._domain = MovingDomain(
            first,
            boundary_settings,
            periodicity,
            may_move=schedule is None,
            has_metric=not (metric is None and schedule is None and reference == "initial"),
        )
        self._coupling = Coupling(self._metric, self._domain, flow_settings)
        self._integrator = Integrator(self._metric, response_time, first.x)
        self._lost = LostIntegral(self._metric, self._motion.end)

    def move(
        self,
        *,
        carry: Sequence[dolfinx.fem.Function] = (),
        conserve: bool | str = False,
        initial: Mapping[dolfinx.fem.Function, Source] | None = None,
        tolerance: float = 0.05,
        max_epochs: int = 100,
        progress: Callable[[Report], None] | None = None,
        displacement: Displacements | None = None,
    ) -> Report:
        """Move the mesh until it settles. If this raises, mesh and functions are as they were.

        With the metric of a field, nothing moves unless the field's modelled error falls. A move
        that does not settle ends on the mesh with the least error that it saw. With no metric
        there are no epochs, so ``tolerance``, ``max_epochs`` and ``progress`` do not apply.

        Args:
            carry: Functions that shall hold the same fields afterwards. Any
                other function keeps its dof values, and so is dragged along.
            conserve: Also keep the integral of each component of the carried functions.
                Initial data on the mesh itself get that of their formula. With ``"bounded"``,
                carried values stay within their old bounds too.
            initial: ``{u: formula}``: ``u`` is interpolated anew from a callable or a UFL
                expression as the mesh moves. This adapts to initial data.
            tolerance: The mesh has settled when the metric asks for less strain than this,
                in the root mean square over the cells.
            max_epochs: Stop after so many epochs, settled or not.
            progress: Called on every rank after each epoch, with the report so far.
            displacement: First move the domain, as in :meth:`step`.
        """
        self._check_open()
        tolerance = checks.number("tolerance", tolerance, least=0)
        checks.number("max_epochs", max_epochs, least=1, whole=True)
        transfer = Transfer(
            self._locator, self._coupling.boundary.regions, carry, conserve=conserve
        )
        data = Formulas(self._mesh, initial, "initial", self._followers.placed)
        warn_of_jumps(self._mesh, transfer.functions, self._coupling.boundary.loose)
        with self._attempt([*data.given, *transfer.functions]) as first:
            displaced = self._domain.read(displacement)
            if self._domain.has_metric:
                frame, report = settle(
                    self._coupling.displace(first, displaced, in_move=True),
                    self._coupling.schedule,
                    self._metric,
                    initial=data,
                    progress=progress,
                    tolerance=tolerance,
                    max_epochs=max_epochs,
                )
            else:
                frame, report = no_metric.move(self._domain, first, displaced)
            quality = self._quality(frame)
            report.q_eq, report.q_ali, report.q_geo = quality.q_eq, quality.q_ali, quality.q_geo
            moved = global_any(self._mesh.comm, frame.nodes != self._mesh.coordinates())
            if frame.differs_from(first):
                transfer.carry(first, frame)
            data.on(frame)  # initial data win over carry
            transfer.match_integrals(data.given, frame)
            self._motion.rest(frame.nodes)
            self._followers.place(frame.nodes)
        self._moved, self._was_undone = moved or self._was_undone, False
        self._integrator.restart()
        return report

    def step(self, dt: float, *, displacement: Displacements | None = None) -> bool:
        """Move the mesh for one time step of length ``dt``, and set :attr:`velocity`.

        Functions keep their dof values, as an ALE scheme wants. Write its time derivative with
        :meth:`time_derivative`. The mesh follows its metric, and comes to rest if that stands
        still: see :attr:`moved`.

        Args:
            dt: The length of the step.
            displacement: How far boundaries and interfaces move in it: one vector field, or a
                dict of them by facet tag, where the other sides keep their shapes. If no valid
                mesh can follow, this raises ``InputError``, and nothing has changed.

        Returns:
            False if the mesh could not follow its metric, since any move would flatten a cell or
            the mover's own solver failed. It has followed the displacement all the same.
        """
        self._check_open()
        dt = checks.number("dt", dt, above=0)
        with self._attempt([]) as first:
            if self._motion.serves_plain_euler and self._domain.shape is None:
                self._lost.observe(first, self._mesh.at_vertices(first.nodes - self._motion.start))
            displaced = self._domain.read(displacement)
            if self._domain.has_metric:
                start = self._coupling.displace(first, displaced, in_move=False)
                adapted = self._integrator.advance(
                    self._coupling.schedule, start, dt, is_displaced=displaced is not None
                )
                frame, has_followed = adapted or start, adapted is not None
            else:
                frame, has_followed = no_metric.step(self._domain, first, displaced), True
            is_stopping = not frame.differs_from(first)
            nodes = self._motion.stopping() if is_stopping and has_followed else frame.nodes
            moved = global_any(self._mesh.comm, nodes != self._mesh.coordinates())
            self._motion.advance(nodes, dt, is_stopping=is_stopping)
            self._followers.place(nodes)  # their formulas may hold the velocity
        self._moved = moved or self._motion.changes_forms or self._was_undone
        self._was_undone = False
        return has_followed

    def undo(self) -> None:
        """Take back the last :meth:`move` or :meth:`step`, once.

        The mesh, its domain, :attr:`velocity`, and the functions that were carried, initialised or
        followed are as they were before it. Any other function, such as one that you have solved
        for since, is yours to restore. :attr:`moved` is true now and after the next call, since a
        matrix may have been assembled on the mesh that was taken back.
        """
        self._check_open()
        self._check_not_within_step()
        if self._snapshot is None:
            raise InputError("There is nothing to undo: call undo once, after a move or a step.")
        snapshot, self._snapshot = self._snapshot, None
        snapshot.restore()
        self._followers.place_meshes(snapshot.nodes)
        self._coupling.fit_domain()
        snapshot.restore_penalties()
        self._moved = self._was_undone = True

    def remesh(self, cells: int | None = None) -> MeshData:
        """A new mesh of the domain as it is now, made by MMG, on the same ranks.

        It suits the metric, or without one has the first mesh's sizes. Tags, named groups,
        corners, pinned vertices, fixed sides and ``surfaces`` are kept. This mesh and this mover
        stay as they are. Set your problem up on the new mesh, bring its functions over with
        :func:`carry`, and make a new mover.

        Args:
            cells: How many it shall have, within a tenth. By default as many as now.
        """
        from tracemesh.remeshing.remesher import remesh  # which loads the file formats

        self._check_not_within_step()
        frame, domain = self._frame(), self._domain
        metric = self._metric if domain.has_metric else None
        data = remesh(frame, domain.constraints.original, domain.settings, metric, cells)
        return data._replace(physical_groups=dict(self._groups))

    def follow(self, *followers: Mapping[dolfinx.fem.Function, Source] | dolfinx.mesh.Mesh) -> None:
        """Bring things up to date now, and after every move and step.

        Args:
            followers: Dicts ``{g: formula}``, whose functions are interpolated anew from a callable
                or a UFL expression, as boundary values and coefficients must be. And submeshes,
                which move with the mesh.
        """
        functions = self._followers.add(followers)
        warn_of_jumps(self._mesh, functions, self._coupling.boundary.loose, are_formulas=True)

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh that is moved."""
        return self._mesh.dolfinx

    @property
    def reference_coordinates(self) -> Reals:
        """Where the geometry nodes were when the mover was made, of shape ``(nodes, d)``."""
        return self._coupling.boundary.first_nodes.copy()

    @property
    def velocity(self) -> dolfinx.fem.Function:
        """The mesh velocity of the last :meth:`step`, as one vector Function, kept up to date.

        It has the degree of the geometry.
        """
        return self._motion.velocity.function

    @property
    def moved(self) -> bool:
        """Whether the last :meth:`move` or :meth:`step` moved any vertex, on any rank.

        It is also true after a step that changed :attr:`velocity` or the weights within
        :meth:`time_derivative`, as the first one and one of a new length do. So if it is false,
        the last matrix that was assembled while it was true still holds, with its factors.
        """
        return self._moved

    @property
    def needs_remesh(self) -> bool:
        """Whether the domain's motion has stretched or squeezed any cell by a factor over 1.6.

        Lengths count in every direction, against the cell's first ones. What the metric has done
        does not count, nor does growth that the whole domain shares.
        """
        return self._domain.distortion(self._frame()) > GREATEST_DISTORTION

    def time_derivative(
        self, v: Expr, u: Expr, old: Expr, older: Expr | None = None, *, weight: Expr | None = None
    ) -> Expr:
        """The integrand of ``∫ ∂u/∂t v dx``, in a form that keeps integrals and constants.

        It takes the place of ``(u - old)/dt * v``, and holds all that the mesh's motion adds. It is
        backward Euler's; within ``at(0.5)``, Crank-Nicolson's; and with ``older``, BDF2's.
        Nothing passes a side. Where a side moves through the field, add the flux
        ``-u * dot(swept_velocity(), n) * v * ds``.

        Args:
            v: The test function.
            u: The unknown at the end of the step.
            old: Its value at the start.
            older: Its value a step before that.
            weight: UFL of the coordinates, such as the radius in axisymmetry. The integrand is then
                that of ``∫ weight ∂u/∂t v dx``, and the integral of ``weight * u`` is kept.
        """
        levels = [u, old] if older is None else [u, old, older]
        return self._motion.levels.derivative(v, levels, weight)

    def swept_velocity(self, order: int = 1, *, weight: Expr | None = None) -> Expr:
        """The mesh velocity within :meth:`time_derivative`, for fluxes through facets.

        Its normal part is continuous. Use ``order=2`` with BDF2. With ``weight`` it stands for
        the velocity times that weight.
        """
        checks.choice("order", order, [1, 2])
        return self._motion.levels.velocity(order, weight)

    @contextmanager
    def at(self, fraction: float) -> Iterator[None]:
        """Within a ``with`` block, the mesh is where it was after ``fraction`` of the last step."""
        fraction = checks.number("fraction", fraction, least=0, most=1)
        was_within, self._is_within_step = self._is_within_step, True
        try:
            with self._followers.placed(self._motion.at(fraction)), self._motion.within(fraction):
                yield
        finally:
            self._is_within_step = was_within

    def quality(self) -> Quality:
        """Measure the mesh as it is now, under the metric as it is now."""
        return self._quality(self._frame())

    def error_indicators(self) -> dolfinx.fem.Function:
        """The modelled error of the metric's field on each cell, as a new DG0 Function.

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
        frame, schedule = self._frame(), self._coupling.schedule
        energy, xi = schedule.energy, schedule.stalled_at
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
        """What a restart needs: numbers, and arrays with a row for each of this rank's nodes."""
        self._check_not_within_step()
        x, motion, penalty = self._frame().nodes, self._motion, self._coupling.schedule.penalty
        self._domain.deformer.forget_factors()
        return {
            "x": x,
            "start": motion.start.copy(),
            "dt": motion.dt,
            "landing": motion.landing,
            "shift": np.zeros_like(x),  # only the stored format has it
            "tether": penalty.on_volume,
            "wall_tether": penalty.on_error,
            NUMBERS: self._mesh.nodes.input_numbers[:, None].astype(float),
            **stored_shape(self._domain.shape),
            **stored_prediction(self._mesh, self._integrator.prediction),
        }

    def set_state(self, state: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> None:
        """Go on from :meth:`get_state`, with a mover that was made on the same first mesh.

        The mesh moves there, in the shape that the domain had. :attr:`velocity` is valid again
        after the next step.

        Args:
            state: This rank's own. Or, for any number of ranks, a list of the states of some of
                the earlier ranks, such that each of those is in some rank's list.
        """
        self._check_open()
        self._check_not_within_step()
        whole = repartitioned(self._mesh, state) if isinstance(state, Sequence) else state
        state = checked_state(self._mesh.comm, whole, self._motion.end.shape)
        x = state["x"]
        self._mesh.check(x)
        with edits.restored(self._domain, self._frame_at(x), restored_shape(self._mesh, state)):
            self._followers.place(x)
        self._coupling.fit_domain()
        self._motion.resume(state["start"], x, state["dt"], state["landing"])
        self._integrator.prediction = restored_prediction(self._mesh, state)
        self._lost.forget_last_step()
        self._snapshot = None
        penalty = self._coupling.schedule.penalty
        penalty.on_volume, penalty.on_error = state["tether"], state["wall_tether"]

    def close(self) -> None:
        """Free the solver. The mesh stays as it is, and can no longer be moved by this mover."""
        self._closed = True
        self._coupling.schedule.problem.close()
        self._domain.deformer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        if error_type is None:  # an error may be one rank's alone, which must not wait here
            self.close()
        self._closed = True

    def _check_open(self) -> None:
        if self._closed:
            raise InputError("The mover is closed: make a new MeshMover, or close this one later.")

    def _check_not_within_step(self) -> None:
        if self._is_within_step:
            raise InputError("The mesh stands within its last step: leave the block of at() first.")

    def _quality(self, frame: Frame) -> Quality:
        return measure(self._coupling.schedule.energy, frame, self._metric.tensors(frame))

    def _frame_at(self, nodes: Reals) -> Frame:
        return Frame(self._locator, nodes, self._metric.resolution)

    def _frame(self, *, repair: bool = False) -> Frame:
        """The mesh as it is now, checked if someone else has moved it."""
        nodes = self._mesh.coordinates()
        if not self._is_within_step and global_any(self._mesh.comm, nodes != self._motion.end):
            last = self._frame_at(self._motion.end)
            nodes = edits.adopt(self._domain, self._frame_at(nodes), last, repair=repair)
            self._motion.rest(nodes)
            self._integrator.restart()
        self._coupling.fit_base()
        return self._frame_at(nodes)

    @contextmanager
    def _attempt(self, functions: Iterable[dolfinx.fem.Function]) -> Iterator[Frame]:
        """Gives the mesh as it is now. What the block changes is taken back if it fails."""
        self._check_not_within_step()
        frame = self._frame(repair=True)
        snapshot = Snapshot(
            [*functions, *self._followers.functions],
            motion=self._motion,
            domain=self._domain,
            coupling=self._coupling,
            integrator=self._integrator,
            lost=self._lost,
        )
        try:
            yield frame
        except BaseException:
            snapshot.restore()
            raise
        self._snapshot = snapshot


def physical_metric(mover: MeshMover) -> Reals:
    """:meth:`MeshMover.metric_tensors` in the physical coordinates, as a picture needs them."""
    tensors, unstretching = mover.metric_tensors(), mover._metric.resolution.unstretching
    return unstretching @ tensors @ unstretching
