"""The mesh mover."""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import dolfinx
from dolfinx.io.gmsh import MeshData
from petsc4py import PETSc
from ufl.core.expr import Expr

from tracemesh import checks
from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.flow.core.densities import Density, TraceLog
from tracemesh.flow.published.schedule import PublishedSchedule
from tracemesh.geometry.boundary.constraints import BoundarySettings
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.formulas import Source
from tracemesh.geometry.mesh.functions import SavedValues, cell_function
from tracemesh.geometry.mesh.tags import BoundaryRule, Pin, of_cells
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.geometry.periodic import find_periodicity
from tracemesh.metrics.base import Metric
from tracemesh.mover import lost_integral, methods
from tracemesh.mover.ale import Coefficients, refuse_double_counting
from tracemesh.mover.followers import Followers
from tracemesh.mover.initial import Formulas
from tracemesh.mover.path import Path
from tracemesh.mover.report import Quality, Report, measure
from tracemesh.mover.settle import Request
from tracemesh.mover.state import State
from tracemesh.parallel import global_any, global_norm
from tracemesh.petsc import PREFIX, chosen_options, logged
from tracemesh.transfer.carry import Transfer
from tracemesh.transfer.levels import LAST_STEPS
from tracemesh.transfer.materials import warn_of_jumps

#: A vector field or a constant vector, or one of those for each of some facet tags.
type Displacements = Source | Sequence[float] | Mapping[int, Source | Sequence[float]]

#: Up to this distortion, the error round a body that turns stays below twice its first value.
GREATEST_DISTORTION = 1.6


class MeshMover:
    """Moves the vertices of a mesh, in place, to where a metric wants them.

    The topology stays, so spaces, forms, tags and the partition stay valid. The mesh as it is
    now becomes the reference: its grading is built on, and its boundary is the one that vertices
    slide on. Every method is collective, and no property is. :meth:`close`, or the end of a
    ``with`` block, frees the solver; a dropped mover is freed by the time the next one is made.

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
        petsc_options: Options for :attr:`solver`, without a prefix.
        petsc_options_prefix: The solver's prefix. Options that have it, in PETSc's database or on
            the command line, overrule ``petsc_options``.
    """

    @logged("set_up")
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
        petsc_options_prefix: str = PREFIX,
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
        settings = methods.Settings(
            metric=metric,
            is_uniform=reference == "uniform",
            density=TraceLog() if density is None else density,
            schedule=schedule,
            petsc_options=chosen_options(petsc_options, petsc_options_prefix),
            prefix=petsc_options_prefix,
            volume_tolerance=volume_tolerance,
            response_time=response_time,
        )
        self._groups = mesh.physical_groups if isinstance(mesh, MeshData) else {}
        boundary_settings = BoundarySettings(
            rule=boundary,
            cell_tags=cell_tags,
            facet_tags=facet_tags,
            pinned=pinned,
            surfaces=surfaces,
            feature_angle=feature_angle,
        )
        if isinstance(mesh, MeshData):
            boundary_settings = boundary_settings.with_tags_of(mesh)
            mesh = mesh.mesh
        plain = UserMesh(mesh)
        periodicity = find_periodicity(plain, periodic)
        regions = of_cells(plain, boundary_settings.cell_tags)
        self._mesh = plain.with_interfaces(regions, periodicity)
        self._method = methods.choose(settings)(
            self._mesh, settings, boundary_settings, periodicity
        )

        # The state, and what is derived from it. Only _commit changes these.
        self._state = self._method.first_state
        self._undo: tuple[State, SavedValues] | None = None
        self._moved = self._needs_remesh = False
        self._coefficients = Coefficients(self._mesh, velocity_order, self._state.path)

        self._followers = Followers(self._mesh, self._state.path.end)
        self._is_closed = self._is_within_step = False
        # What tells the plain ALE form with Euler's method from other schemes, for a warning.
        self._has_lent_velocity, self._is_high_order = False, velocity_order > 1

    @logged("move")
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
            conserve: Also conserve the integral of each component of the carried functions.
                Initial data on the mesh itself get that of their formula. With ``"bounded"``,
                values of degree 2 and higher stay within their old bounds too, as others do.
            initial: ``{u: formula}``: ``u`` is interpolated anew from a callable or a UFL
                expression as the mesh moves. This adapts to initial data.
            tolerance: The mesh has settled when the metric asks for less strain than this,
                in the root mean square over the cells.
            max_epochs: Stop after so many epochs, settled or not.
            progress: Called on every rank after each epoch, with the report so far.
            displacement: First move the domain, as in :meth:`step`.
        """
        self._check_ready()
        tolerance = checks.number("tolerance", tolerance, least=0)
        max_epochs = checks.number("max_epochs", max_epochs, least=1, whole=True)
        transfer = self._transfer(carry, conserve)
        data = Formulas(self._mesh, initial, "initial", self._followers.placed)
        warn_of_jumps(self._mesh, transfer.functions, self._state.domain.constraints.original.loose)
        request = Request(data, progress, tolerance, max_epochs)
        with SavedValues([*data.given, *transfer.functions, *self._followers.formulas]) as saved:
            before, first = self._present(repair=True)
            displaced = before.domain.read(displacement)
            state, frame, report = self._method.move(before, first, displaced, request)
            quality = self._quality(data.on(frame))
            report.q_eq, report.q_ali, report.q_geo = quality.q_eq, quality.q_ali, quality.q_geo
            steps = before.path.steps
            if frame.differs_from(first):
                transfer.carry(first, frame)
                data.on(frame)  # initial data win over carry
                if before.path.dt:  # the time levels are carried, and so their displacements too
                    steps = list(map(first.moved(frame.nodes).carried, steps))
            transfer.match_integrals(data.given, frame)
            self._commit(state.interrupted(frame.nodes, steps), undo=(before, saved))
        return report

    @logged("step")
    def step(
        self,
        dt: float,
        *,
        carry: Sequence[dolfinx.fem.Function] = (),
        conserve: bool | str = False,
        displacement: Displacements | None = None,
    ) -> bool:
        """Move the mesh for one time step, remap the old time levels, and set :attr:`velocity`.

        The mesh follows its metric, and becomes stationary if that does: see :attr:`moved`.

        Args:
            dt: The length of the step.
            carry: Functions to remap onto the new mesh, so that fixed-mesh forms hold as they are.
                Any other function keeps its nodal values, as :meth:`time_derivative` assumes.
            conserve: Also conserve the integral of each component of those, as in :meth:`move`.
            displacement: How far boundaries and interfaces move in it: one vector field, or a
                dict of them by facet tag, where the other boundaries keep their shapes.

        Returns:
            False if the mesh could not follow its metric, since any move would flatten a cell or
            the mover's own solver failed. It has followed the displacement all the same.

        Raises:
            InputError: If no valid mesh can follow the displacement; if ``carry`` comes with a
                displacement; or if it has a function that :meth:`time_derivative` was given.
                Nothing has changed then.
        """
        self._check_ready()
        dt = checks.number("dt", dt, above=0)
        transfer = self._transfer(carry, conserve)
        carried = transfer.functions
        refuse_double_counting(self._mesh.comm, carried, self._coefficients.time_levels)
        with SavedValues([*carried, *self._followers.formulas]) as saved:
            before, first = self._present(repair=True)
            displaced = before.domain.read(displacement)
            if displaced and carried:
                raise InputError(
                    "carry cannot go with a displacement, since the old values do not cover the "
                    "new domain: leave out carry, and use the ALE form, mover.time_derivative."
                )
            before = self._with_past(before)
            state = before if carried else self._with_loss(before, first)
            state, frame, has_followed = self._method.step(state, first, displaced, dt)
            is_stopping, nodes = not frame.differs_from(first), frame.nodes
            if carried and not is_stopping:
                transfer.carry(first, frame)
            elif is_stopping and has_followed and not carried:
                nodes = before.path.stopping()
            path = before.path.after_step(nodes, dt, is_stopping=is_stopping)
            at_start = [old.copy() for old, _ in self._coefficients.earlier_levels]
            state = replace(state, path=path, remapped=carried, at_start=at_start)
            self._commit(state, undo=(before, saved))
        return has_followed

    def undo(self) -> None:
        """Take back the last :meth:`move` or :meth:`step`, once.

        The mesh, its domain, :attr:`velocity`, and the functions that were carried, initialised or
        followed are as they were before it. Any other function, such as one that you have solved
        for since, is yours to restore. :attr:`moved` is true now and after the next call, since a
        matrix may have been assembled on the mesh that was taken back.
        """
        self._check_ready()
        if self._undo is None:
            raise InputError("There is nothing to undo: call undo once, after a move or a step.")
        state, saved = self._undo
        with SavedValues([*saved.values, *self._followers.formulas]):
            saved.restore()
            self._commit(state, is_restored=True, up_to_date=saved.values)

    @logged("remesh")
    def remesh(self, cells: int | None = None, *, error: float | None = None) -> MeshData:
        """Generate a new mesh of the current domain with MMG.

        It suits the metric, or without one has the input mesh's sizes. Tags, named groups, corners,
        pinned vertices, fixed boundaries and ``surfaces`` are kept. The current mesh and this mover
        are not modified. Set the problem up on the new mesh with a new mover, and transfer its
        functions with :func:`carry`.

        Args:
            cells: Target number of cells, met to within 10%. Defaults to the current number.
            error: Target for :meth:`error_estimate` on the new mesh, in place of ``cells``.

        Returns:
            The new mesh with its tags, distributed over the same ranks.

        Raises:
            InputError: If the new mesh would not fit in the memory of rank 0.
            SolveError: If MMG fails or returns an invalid mesh.
        """
        from tracemesh.remeshing.remesher import remesh  # which loads the file formats

        self._check_not_within_step()
        state, frame = self._present()
        if error is not None:
            error = checks.number("error", error, above=0)
            if cells is not None:
                raise InputError("The error decides the number of cells: pass cells or error.")
            self._method.metric.required_model()
        constraints, metric = state.domain.constraints, self._method.remeshing_metric
        data = remesh(frame, constraints.original, constraints.settings, metric, cells, error)
        return data._replace(physical_groups=dict(self._groups))

    def follow(self, *followers: Mapping[dolfinx.fem.Function, Source] | dolfinx.mesh.Mesh) -> None:
        """Bring things up to date now, and after every move and step.

        Args:
            followers: Dicts ``{g: formula}``, whose functions are interpolated anew from a callable
                or a UFL expression, as boundary values and coefficients must be. And submeshes,
                which move with the mesh.
        """
        extended, nodes = self._followers.extended(followers), self._mesh.coordinates()
        known = self._followers.formulas
        new = [f for f, formula in extended.formulas.items() if formula is not known.get(f)]
        loose = self._state.domain.constraints.original.loose
        with SavedValues(extended.formulas):
            extended.interpolate(self._state.path.end if self._is_within_step else nodes)
            warn_of_jumps(self._mesh, new, loose, are_formulas=True)
        extended.place(nodes)
        self._followers = extended

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh that is moved."""
        return self._mesh.dolfinx

    @property
    def reference_coordinates(self) -> Reals:
        """Where the geometry nodes were when the mover was made, of shape ``(nodes, d)``."""
        return self._state.domain.constraints.first.nodes.copy()

    @property
    def solver(self) -> PETSc.SNES:
        """The PETSc SNES that minimises the energy in each epoch. It is always the same object."""
        return self._method.schedule.problem.snes

    @property
    def velocity(self) -> dolfinx.fem.Function:
        """The mesh velocity of the last :meth:`step`, as one vector Function, kept up to date.

        It has the degree of the geometry.
        """
        self._has_lent_velocity = True
        return self._coefficients.velocity.function

    @property
    def moved(self) -> bool:
        """Whether the last call that moves the mesh has made assembled matrices stale, on any rank.

        That is so if it moved a vertex, or changed :attr:`velocity` or the coefficients within
        :meth:`time_derivative`. So if it is false, the last matrix that was assembled while it was
        true still holds, with its factors.
        """
        return self._moved

    @property
    def needs_remesh(self) -> bool:
        """Whether the domain's motion has stretched or squeezed any cell by a factor over 1.6.

        Lengths count in every direction, against the cell's first ones. What the metric has done
        does not count, nor does growth that the whole domain shares. Your own changes to the
        coordinates count from the next :meth:`move` or :meth:`step` on.
        """
        return self._needs_remesh

    def time_derivative(
        self, v: Expr, u: Expr, old: Expr, older: Expr | None = None, *, weight: Expr | None = None
    ) -> Expr:
        """The integrand of ``∫ ∂u/∂t v dx``, in a form that keeps integrals and constants.

        It takes the place of ``(u - old)/dt * v``, and holds all that the mesh's motion adds. It is
        backward Euler's; within ``at(0.5)``, Crank-Nicolson's; and with ``older``, BDF2's.
        Nothing passes a side. Where a side moves through the field, add the flux
        ``-u * dot(swept_velocity(), n) * v * ds``.

        Args:
            v: The test function, without a stabilising part such as SUPG's.
            u: The unknown at the end of the step.
            old: Its value at the start.
            older: Its value a step before that.
            weight: UFL of the coordinates, such as the radius in axisymmetry. The integrand is then
                that of ``∫ weight ∂u/∂t v dx``, and the integral of ``weight * u`` is kept.
        """
        levels = [u, old] if older is None else [u, old, older]
        return self._coefficients.time_derivative(v, levels, weight, self._state.remapped)

    def swept_velocity(self, order: int = 1, *, weight: Expr | None = None) -> Expr:
        """The mesh velocity within :meth:`time_derivative`, for fluxes through facets.

        Its normal part is continuous. Use ``order=2`` with BDF2. With ``weight`` it stands for
        the velocity times that weight.
        """
        checks.choice("order", order, [1, 2])
        return self._coefficients.swept_velocity(order, weight)

    @contextmanager
    def at(self, fraction: float) -> Iterator[None]:
        """Within a ``with`` block, the mesh is where it was after ``fraction`` of the last step."""
        fraction = checks.number("fraction", fraction, least=0, most=1)
        path, constant = self._state.path, self._coefficients.fraction
        nodes, last_fraction = self._mesh.coordinates(), constant.value.copy()
        was_within = self._is_within_step
        self._is_within_step = self._is_high_order = True
        try:
            self._followers.place(path.at(fraction))
            constant.value = 1 if path.is_interrupted else fraction
            yield
        finally:
            self._followers.place(nodes)
            self._is_within_step, constant.value = was_within, last_fraction

    def quality(self) -> Quality:
        """Measure the mesh as it is now, under the metric as it is now."""
        return self._quality(self._present()[1])

    @logged("error_estimate")
    def error_estimate(self) -> float:
        """Return the modelled interpolation error of the metric's field, in the metric's norm.

        That of one field is in its own units. In an intersection, each field is divided by its
        range. The cost is a fraction of a time step's.
        """
        indicators = self._method.metric.required_model().indicators(self._present()[1])
        return float(global_norm(self._mesh.comm, indicators))

    def error_indicators(self) -> dolfinx.fem.Function:
        """Return the modelled error on each cell, as a new DG0 Function.

        The root of the sum of their squares is :meth:`error_estimate`.
        """
        indicators = self._method.metric.required_model().indicators(self._present()[1])
        return cell_function(self._mesh, indicators, "error_indicators")

    def compression(self) -> Reals:
        """The paper's q_K and Π on each owned cell, of shape ``(cells, 2)``.

        After a stall of the published schedule, they are those of its last accepted ξ mesh.
        """
        state, frame = self._present()
        energy, xi = self._method.schedule.energy, state.stalled_at
        energy.freeze(frame.x, self._method.metric.tensors(frame), normalise=False)
        simplices = energy.on_cells("compression", energy.reference if xi is None else xi)
        return self._mesh.by_cell(simplices).mean(axis=1)

    def metric_tensors(self) -> Reals:
        """The metric at the mesh's geometry nodes, of shape ``(nodes, d, d)``.

        It is relative to the reference cells: a multiple of I asks for their shape. A field's
        metric is stated in the coordinates in which the mean of those cells is round.
        """
        return self._mesh.at_nodes(self._method.metric.tensors(self._present()[1]))

    def get_state(self) -> dict[str, Any]:
        """What a restart needs: numbers, and arrays with a row for each of this rank's nodes."""
        self._check_not_within_step()
        state = self._present()[0]
        state.domain.deformer.forget_factors()
        return state.stored()

    def set_state(self, state: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> None:
        """Go on from :meth:`get_state`, with a mover that was made on the same first mesh.

        The mesh moves there, in the shape that the domain had. :attr:`velocity` is valid again
        after the next step. :attr:`moved` is true now and after the next call.

        Args:
            state: This rank's own. Or, for any number of ranks, a list of the states of some of
                the earlier ranks, such that each of those is in some rank's list.
        """
        self._check_ready()
        restored = self._state.restored(state)
        self._method.prepare(restored.domain)
        with SavedValues(self._followers.formulas):
            self._commit(restored, is_restored=True)
        restored.domain.deformer.forget_factors()

    def close(self) -> None:
        """Free the solver. The mesh stays as it is, and can no longer be moved by this mover."""
        self._is_closed = True
        self._method.schedule.problem.close()
        self._state.domain.deformer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        if error_type is None:  # an error may be one rank's alone, which must not wait here
            self.close()
        self._is_closed = True

    def _check_ready(self) -> None:
        if self._is_closed:
            raise InputError("The mover is closed: make a new MeshMover, or close this one later.")
        self._check_not_within_step()

    def _check_not_within_step(self) -> None:
        if self._is_within_step:
            raise InputError("This cannot be called inside `with mover.at(...)`: leave the block.")

    def _transfer(self, carry: Any, conserve: bool | str) -> Transfer:
        boundary = self._state.domain.constraints.original
        return Transfer(self._mesh, boundary.regions, carry, conserve=conserve)

    def _quality(self, frame: Frame) -> Quality:
        return measure(self._method.schedule.energy, frame, self._method.metric.tensors(frame))

    def _present(self, *, repair: bool = False) -> tuple[State, Frame]:
        """The state and the mesh with any changes that the user has made. Nothing is committed."""
        state, nodes, method = self._state, self._mesh.coordinates(), self._method
        method.prepare(state.domain)
        if not self._is_within_step and global_any(self._mesh.comm, nodes != state.path.end):
            last, frame = method.frame(state.path.end), method.frame(nodes)
            domain, frame = state.domain.edited(last, frame, repair=repair)
            method.prepare(domain)
            nodes = frame.nodes
            state = replace(state, domain=domain).interrupted(nodes, state.path.steps)
        return state, method.frame(nodes)

    def _with_past(self, state: State) -> State:
        """Before the first step, take over the last one of the mesh that ``carry`` has read."""
        step, comm = LAST_STEPS.get(self.mesh), self._mesh.comm
        if state.path.dt or step is None or step.origin is None:
            return state
        if global_any(comm, step.end != state.path.end):
            return state
        state = replace(state, prediction=replace(state.prediction, drift=step.drift))
        if step.dt and step.is_continued_by(comm, self._coefficients.earlier_levels):
            path = Path(step.end, step.start, step.start, step.dt, landing=2)
            return replace(state, path=path, at_start=step.at_start)
        return state

    def _with_loss(self, state: State, frame: Frame) -> State:
        """Add what the last step has lost, if the scheme is plain ALE with Euler's method."""
        is_exempt = self._is_high_order or self._coefficients.orders or state.domain.shape
        if is_exempt or not global_any(self._mesh.comm, self._has_lent_velocity):
            return state
        step = self._mesh.at_vertices(state.path.continued.steps[0])
        fixed = state.domain.constraints.first.nodes
        loss = lost_integral.observed(state.loss, self._method.metric, frame, step, fixed)
        return replace(state, loss=loss)

    def _commit(
        self,
        state: State,
        *,
        undo: tuple[State, SavedValues] | None = None,
        is_restored: bool = False,
        up_to_date: Container[dolfinx.fem.Function] = (),
    ) -> None:
        """Make this the mover's state, and bring the mesh and all that follows it up to date.

        If a followed formula fails, the caller has only the followed functions to restore.
        """
        last, nodes = self._state, state.path.end
        is_stale = is_restored or last.is_restored or state.breaks_with(last)
        is_stale = is_stale or (nodes != last.path.end).any()
        moved = global_any(self._mesh.comm, is_stale or self._coefficients.would_change(state.path))
        needs_remesh = state.domain.distortion(nodes) > GREATEST_DISTORTION
        try:
            self._coefficients.write(state.path)  # a followed formula may hold the velocity
            self._followers.interpolate(nodes, up_to_date)
        except BaseException:
            self._coefficients.write(last.path)
            raise
        self._followers.place(nodes)
        self._state, self._undo = replace(state, is_restored=is_restored), undo
        self._moved, self._needs_remesh = moved, needs_remesh
        LAST_STEPS[self.mesh] = self._coefficients.last_step(state.prediction.drift, state.at_start)


def physical_metric(mover: MeshMover) -> Reals:
    """:meth:`MeshMover.metric_tensors` in the physical coordinates, as a picture needs them."""
    tensors, unstretching = mover.metric_tensors(), mover._method.metric.resolution.unstretching
    return unstretching @ tensors @ unstretching
