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
from tracemesh.geometry.boundary.arguments import read_arguments
from tracemesh.geometry.boundary.constraints import BoundarySettings
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.formulas import Source
from tracemesh.geometry.mesh.functions import SavedValues, cell_function
from tracemesh.geometry.mesh.tags import BoundaryRule, Pin
from tracemesh.metrics.base import Metric
from tracemesh.mover import lost_integral, methods
from tracemesh.mover.ale import Coefficients, refuse_double_counting
from tracemesh.mover.convergence import Request
from tracemesh.mover.followers import Followers
from tracemesh.mover.initial import Formulas
from tracemesh.mover.path import Path
from tracemesh.mover.report import Quality, Report, measure
from tracemesh.mover.state import State
from tracemesh.parallel import global_any, global_norm
from tracemesh.petsc import PREFIX, chosen_options, logged
from tracemesh.transfer.carry import Transfer
from tracemesh.transfer.levels import LAST_STEPS
from tracemesh.transfer.materials import warn_of_jumps

#: A vector field or a constant vector, or one of those for each of some facet tags.
type Displacements = Source | Sequence[float] | Mapping[int, Source | Sequence[float]]

#: Up to this distortion, the error around a rotating body stays below twice its initial value.
GREATEST_DISTORTION = 1.6


class MeshMover:
    """Adapts a mesh to a metric by moving its vertices in place.

    The topology is unchanged, so function spaces, forms, tags and the partition stay valid. The
    input mesh becomes the reference mesh: target sizes are relative to its cells, and vertices
    slide on its boundary. Use one mover for each mesh.

    Args:
        mesh: A mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra, of degree 1
            to 3. Or the ``MeshData`` from DOLFINx's Gmsh reader, whose tags are then used.
        metric: The target sizes and shapes of the cells, such as ``HessianMetric(u)``. Without a
            metric, cells keep their input shapes as far as possible while the domain moves.
        density: The energy density: ``TraceLog()`` (the default), ``Huang()`` or
            ``KolasinskiHuang()``. Or a UFL function ``T(A)`` with its minimum at the identity, or
            ``T(A, theta)`` with its minimum at ``theta I``.
        boundary: ``"slide"``, ``"fixed"``, or a dict of these by facet tag. Boundaries that are not
            listed slide.
        cell_tags: Subdomains. The interfaces between them keep their shape.
        facet_tags: Tagged interior facets keep their shape, and vertices where the tag changes are
            fixed.
        pinned: Vertices to fix: a predicate of ``x``, a facet tag, ``MeshTags``, a pair
            ``(MeshTags, tag)``, or a list of these.
        surfaces: The exact geometry of curved boundaries, by facet tag: a callable or a UFL
            expression of ``x`` that changes sign on that boundary. Vertices slide freely on these.
            On other curved boundaries they slide only while the geometric error does not grow.
        periodic: Translations, such as ``[(1, 0)]``. The two boundaries that a translation joins
            slide together.
        feature_angle: Facets that meet at this angle (degrees) or more form a corner or a ridge.
        volume_tolerance: The relative change that sliding on curved boundaries may cause in the
            volume of a subdomain, or in the area of one such boundary.
        reference: ``"initial"``, or ``"uniform"`` to compensate for the input mesh's grading, so
            that the metric alone sets the cell sizes.
        response_time: The relaxation time τ of :meth:`step`. By default the mesh lags its metric by
            about two time steps.
        velocity_order: The order of the backward difference in :attr:`velocity`, 1 or 2.
        schedule: A :class:`PublishedSchedule`, to replace the default algorithm by the paper's.
        petsc_options: Options for :attr:`solver`, without a prefix.
        petsc_options_prefix: The options prefix of :attr:`solver`. Options with this prefix in
            PETSc's database override ``petsc_options``.

    Raises:
        InputError: If an argument is invalid, or the mesh is tangled or of an unsupported type.

    Example:
        >>> with tracemesh.MeshMover(mesh, tracemesh.HessianMetric(u)) as mover:
        ...     report = mover.move(carry=[u])
        >>> report.converged
        True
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
        self._mesh, boundary_settings, periodicity = read_arguments(
            mesh, boundary_settings, periodic, volume_tolerance
        )
        self._method = methods.choose(settings)(
            self._mesh, settings, boundary_settings, periodicity
        )

        # The state, and what is derived from it. Only _commit changes these.
        self._state = self._method.initial_state
        self._undo: tuple[State, SavedValues] | None = None
        self._moved = self._needs_remesh = False
        self._coefficients = Coefficients(self._mesh, velocity_order, self._state.path)

        self._followers = Followers(self._mesh, self._state.path.end)
        self._is_closed = self._is_within_step = False
        # These detect the non-conservative ALE form with backward Euler, for a warning.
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
        """Adapt the mesh to the metric, iterating until it converges.

        If the metric has an error model, the mesh is moved only if the predicted error decreases.
        An iteration that does not converge ends on the mesh with the lowest predicted error. If an
        exception is raised, the mesh and the functions are unchanged.

        Args:
            carry: Functions to transfer to the new mesh. Any other function keeps its nodal values.
            conserve: Conserve the integral of each component of the carried functions, and give
                initial data the integral of their formula. With ``"bounded"``, functions of degree
                2 and higher also stay within their old bounds, as the others always do.
            initial: ``{u: formula}``, to adapt to initial data. ``u`` is interpolated from the
                callable or UFL expression on every intermediate mesh.
            tolerance: The iteration has converged when the root-mean-square strain to the target
                mesh is below this. This and the next two arguments are ignored if the mover has
                neither a metric nor ``reference="uniform"``.
            max_epochs: The maximum number of epochs (outer iterations). A
                :class:`PublishedSchedule` runs its own number instead, and accepts its last mesh
                regardless of the error.
            progress: Called on every rank after each epoch, with the report so far.
            displacement: A displacement of the boundary to apply first, as in :meth:`step`.

        Returns:
            A :class:`Report` with the convergence status and the predicted gain. Failure to
            converge is reported there, and raises no exception.

        Raises:
            InputError: If an argument, a PETSc option or the metric's field is invalid, or no valid
                mesh can follow the displacement.
            SolveError: If PETSc fails for another reason.

        Example:
            >>> mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(u))
            >>> report = mover.move(initial={u: lambda x: np.tanh(20 * (x[1] - 0.4))})
            >>> report.gain > 5
            True
        """
        self._check_ready("move")
        tolerance = checks.number("tolerance", tolerance, least=0)
        max_epochs = checks.number("max_epochs", max_epochs, least=1, whole=True)
        transfer = self._transfer(carry, conserve)
        data = Formulas(self._mesh, initial, "initial", self._followers.placed)
        warn_of_jumps(self._mesh, transfer.functions, self._state.domain.constraints.original.loose)
        request = Request(data, progress, tolerance, max_epochs)
        with SavedValues([*data.given, *transfer.functions, *self._followers.formulas]) as saved:
            before, start = self._present(repair=True)
            displaced = before.domain.read(displacement)
            state, frame, report = self._method.move(before, start, displaced, request)
            quality = self._quality(data.on(frame))
            report.q_eq, report.q_ali, report.q_geo = quality.q_eq, quality.q_ali, quality.q_geo
            steps = before.path.steps
            if frame.differs_from(start):
                transfer.carry(start, frame)
                data.on(frame)  # initial data win over carry
                if before.path.dt:  # the time levels are carried, and so their displacements too
                    steps = list(map(start.moved(frame.nodes).carried, steps))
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
        """Move the mesh for one time step, remap the old time levels, and update :attr:`velocity`.

        Call it before the solve of that step. The mesh becomes stationary if its metric does: see
        :attr:`moved`. If an exception is raised, the mesh and the functions are unchanged.

        Args:
            dt: The time step.
            carry: Functions to remap onto the new mesh, so that fixed-mesh forms remain correct.
                Any other function keeps its nodal values, as :meth:`time_derivative` assumes.
            conserve: Conserve the integrals of the carried functions, as in :meth:`move`.
            displacement: The displacement of boundaries and interfaces in this step: a vector
                field, or a dict of them by facet tag. Boundaries that are not listed keep their
                shape.

        Returns:
            True, unless the mesh could not follow the metric because a cell would degenerate or the
            mover's solver failed. The displacement is applied in either case.

        Raises:
            InputError: For the same reasons as in :meth:`move`, if ``carry`` is combined with
                ``displacement``, or if a carried function was also passed to
                :meth:`time_derivative`.
            SolveError: If PETSc fails for another reason.

        Example:
            >>> mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(u))
            >>> old = u.copy()
            >>> mover.step(0.01, carry=[old], conserve=True)  # then solve for u
            True
        """
        self._check_ready("step")
        dt = checks.number("dt", dt, above=0)
        transfer = self._transfer(carry, conserve)
        carried = transfer.functions
        refuse_double_counting(self._mesh.comm, carried, self._coefficients.time_levels)
        with SavedValues([*carried, *self._followers.formulas]) as saved:
            before, start = self._present(repair=True)
            displaced = before.domain.read(displacement)
            if displaced and carried:
                raise InputError(
                    "carry cannot be combined with displacement, since the old values do not "
                    "cover the new domain: omit carry, and use the ALE form, mover.time_derivative."
                )
            before = self._with_past(before)
            state = before if carried else self._with_loss(before, start)
            state, frame, has_followed = self._method.step(state, start, displaced, dt)
            is_stopping, nodes = not frame.differs_from(start), frame.nodes
            if carried and not is_stopping:
                transfer.carry(start, frame)
            elif is_stopping and has_followed and not carried:
                nodes = before.path.stopping()
            path = before.path.after_step(nodes, dt, is_stopping=is_stopping)
            at_start = [old.copy() for old, _ in self._coefficients.earlier_levels]
            state = replace(state, path=path, remapped=carried, at_start=at_start)
            self._commit(state, undo=(before, saved))
        return has_followed

    def undo(self) -> None:
        """Revert the last :meth:`move` or :meth:`step`.

        This restores the mesh, :attr:`velocity`, and all functions that were carried, initialised
        or followed. Other functions, such as a solution computed since, are not restored.
        :attr:`moved` is true now and after the next call, since a matrix may have been assembled on
        the reverted mesh.

        Raises:
            InputError: If there is no call to revert. Only one level of undo is stored.
        """
        self._check_ready("undo")
        if self._undo is None:
            raise InputError("There is nothing to undo: call undo once, after a move or a step.")
        state, saved = self._undo
        with SavedValues([*saved.values, *self._followers.formulas]):
            saved.restore()
            self._commit(state, is_restored=True, up_to_date=saved.values)

    @logged("remesh")
    def remesh(self, cells: int | None = None, *, error: float | None = None) -> MeshData:
        """Generate a new mesh of the current domain with MMG.

        It conforms to the metric, or without one has the input mesh's cell sizes. Tags, named
        groups, corners, pinned vertices, fixed boundaries and ``surfaces`` are preserved. The
        current mesh and this mover are not modified. Set the problem up on the new mesh with a new
        mover, and transfer its functions with :func:`carry`.

        Args:
            cells: Target number of cells, met to within 10%. Defaults to the current number.
            error: Target for :meth:`error_estimate` on the new mesh, in place of ``cells``.

        Returns:
            The new mesh with its tags, as ``MeshData``, distributed over the same ranks.

        Raises:
            InputError: If MMG is not installed, the mesh is periodic or not of straight triangles
                or tetrahedra, it has tagged edges inside a 3D region, or the new mesh would not fit
                in the memory of rank 0. Also if ``error`` is combined with ``cells``, or the metric
                has no error model.
            SolveError: If MMG fails or returns an invalid mesh.

        Example:
            >>> data = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(u)).remesh(1000)
            >>> 900 <= data.mesh.topology.index_map(2).size_global <= 1100
            True
        """
        from tracemesh.remeshing.remesher import remesh  # which loads the file formats

        self._check_not_within_step("remesh")
        state, frame = self._present()
        if error is not None:
            error = checks.number("error", error, above=0)
            if cells is not None:
                raise InputError("cells and error both set the size of the mesh: pass only one.")
            self._method.metric.required_model()
        constraints, metric = state.domain.constraints, self._method.remeshing_metric
        data = remesh(frame, constraints.original, constraints.settings, metric, cells, error)
        return data._replace(physical_groups=dict(self._groups))

    def follow(self, *followers: Mapping[dolfinx.fem.Function, Source] | dolfinx.mesh.Mesh) -> None:
        """Update functions and submeshes now, and after every :meth:`move` and :meth:`step`.

        Args:
            followers: Submeshes, which then move with the mesh, and dicts ``{g: formula}``. Each
                ``g`` is re-interpolated from its callable or UFL expression, as Dirichlet data and
                coefficients must be.

        Raises:
            InputError: If a formula does not have the shape of its function, or a function or
                submesh does not belong to this mesh.

        Example:
            >>> mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(u))
            >>> g = dolfinx.fem.Function(V)
            >>> mover.follow({g: lambda x: x[1] ** 2})
            >>> report = mover.move()
            >>> np.allclose(g.x.array, V.tabulate_dof_coordinates()[:, 1] ** 2)
            True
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
        """The DOLFINx mesh whose vertices are moved."""
        return self._mesh.dolfinx

    @property
    def reference_coordinates(self) -> Reals:
        """A copy of the input mesh's geometry node coordinates, of shape ``(nodes, d)``."""
        return self._state.domain.constraints.input_frame.nodes.copy()

    @property
    def solver(self) -> PETSc.SNES:
        """The PETSc SNES that minimises the energy in each epoch. It is always the same object."""
        return self._method.schedule.problem.snes

    @property
    def velocity(self) -> dolfinx.fem.Function:
        """The mesh velocity of the last :meth:`step`.

        It is always the same vector Function, of the geometry's degree, and is updated in place.
        """
        self._has_lent_velocity = True
        return self._coefficients.velocity.function

    @property
    def moved(self) -> bool:
        """Whether matrices must be reassembled after the last :meth:`move` or :meth:`step`.

        It is true on all ranks if that call moved a vertex, or changed :attr:`velocity` or a
        coefficient of :meth:`time_derivative`. Otherwise, a matrix that was valid before that call
        remains valid, with its factorisation.
        """
        return self._moved

    @property
    def needs_remesh(self) -> bool:
        """Whether the domain's motion has stretched or compressed a cell by a factor over 1.6.

        The factor is relative to the input mesh, in any direction. Adaptation to the metric and
        uniform growth of the domain are excluded. Changes that you make to the coordinates are
        included after the next :meth:`move` or :meth:`step`.
        """
        return self._needs_remesh

    def time_derivative(
        self, v: Expr, u: Expr, old: Expr, older: Expr | None = None, *, weight: Expr | None = None
    ) -> Expr:
        """Return the integrand of ``∫ ∂u/∂t v dx`` in conservative ALE form.

        It replaces ``(u - old)/dt * v``, conserves the integral of ``u``, and preserves constants.
        The scheme is backward Euler, or BDF2 if ``older`` is given. For Crank-Nicolson, solve
        inside ``with mover.at(0.5)``.

        No boundary flux is included. Where the boundary moves through the field, add
        ``-u * dot(mover.swept_velocity(), n) * v * ds``.

        Args:
            v: The test function, without a stabilisation term such as SUPG's.
            u: The unknown at the end of the step.
            old: Its value at the start of the step.
            older: Its value one step earlier.
            weight: A UFL expression of the coordinates, such as the radius in axisymmetry. The
                integrand is then that of ``∫ weight ∂u/∂t v dx``.

        Returns:
            A scalar UFL expression, whose coefficients are updated by every :meth:`step`.

        Raises:
            InputError: If the arguments differ in shape, ``v`` is stabilised, ``weight`` contains a
                Function, or a time level is also carried by :meth:`step`.

        Example:
            >>> mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(u))
            >>> old, v = u.copy(), ufl.TestFunction(V)
            >>> diffusion = ufl.dot(ufl.grad(u), ufl.grad(v))
            >>> F = (mover.time_derivative(v, u, old) + diffusion) * ufl.dx
        """
        levels = [u, old] if older is None else [u, old, older]
        return self._coefficients.time_derivative(v, levels, weight, self._state.remapped)

    def swept_velocity(self, order: int = 1, *, weight: Expr | None = None) -> Expr:
        """Return the mesh velocity of :meth:`time_derivative`, for use in facet fluxes.

        Args:
            order: 1, or 2 for BDF2.
            weight: As in :meth:`time_derivative`. The result then includes this factor.

        Returns:
            A vector UFL expression with a continuous normal component, which satisfies the discrete
            geometric conservation law.

        Raises:
            InputError: If ``order`` or ``weight`` is invalid.
        """
        checks.choice("order", order, [1, 2])
        return self._coefficients.swept_velocity(order, weight)

    @contextmanager
    def at(self, fraction: float) -> Iterator[None]:
        """Place the mesh at an intermediate time of the last step, inside a ``with`` block.

        Use it for Crank-Nicolson and for Runge-Kutta stages. Followed submeshes move too, but
        followed functions are not re-interpolated. After a :meth:`move`, it has no effect until the
        next step.

        Args:
            fraction: From 0, the start of the step, to 1, its end.

        Returns:
            A context manager, which restores the mesh on exit.

        Raises:
            InputError: If ``fraction`` is outside that range.
        """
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
        """Measure the current mesh in the current metric, relative to the reference mesh.

        Returns:
            The equidistribution, alignment and geometric measures, as a :class:`Quality`.

        Raises:
            InputError: If the metric's field is invalid, or the mesh is tangled.
        """
        return self._quality(self._present()[1])

    @logged("error_estimate")
    def error_estimate(self) -> float:
        """Estimate the interpolation error of the metric's field on the current mesh.

        Returns:
            The error in the metric's norm and the field's units. In an intersection of metrics,
            each field is divided by its range.

        Raises:
            InputError: If the mover has a prescribed metric or none, and so no error model.
        """
        indicators = self._method.metric.required_model().indicators(self._present()[1])
        return float(global_norm(self._mesh.comm, indicators))

    def error_indicators(self) -> dolfinx.fem.Function:
        """Estimate the interpolation error of the metric's field on each cell.

        Returns:
            A new DG0 Function. The Euclidean norm of its values is :meth:`error_estimate`.

        Raises:
            InputError: If the mover has a prescribed metric or none, and so no error model.
        """
        indicators = self._method.metric.required_model().indicators(self._present()[1])
        return cell_function(self._mesh, indicators, "error_indicators")

    def compression(self) -> Reals:
        """Compute the compression measures q_K and Π of Wang, Huang and Wei.

        Returns:
            An array of shape ``(owned cells, 2)``. After a stall of the published schedule, it
            refers to the last accepted ξ mesh.

        Raises:
            InputError: If the metric's field is invalid, or the mesh is tangled.
        """
        state, frame = self._present()
        energy, xi = self._method.schedule.energy, state.stalled_at
        energy.freeze(frame.x, self._method.metric.tensors(frame), normalise=False)
        simplices = energy.on_cells("compression", energy.reference if xi is None else xi)
        return self._mesh.by_cell(simplices).mean(axis=1)

    def metric_tensors(self) -> Reals:
        """Evaluate the metric at the geometry nodes of the current mesh.

        Returns:
            An array of shape ``(nodes, d, d)``, relative to the input mesh's cells: a multiple of
            the identity keeps their shape. A field's metric is expressed in the coordinates in
            which their mean is isotropic.

        Raises:
            InputError: If the metric's field is invalid, or the mesh is tangled.
        """
        return self._mesh.at_nodes(self._method.metric.tensors(self._present()[1]))

    def get_state(self) -> dict[str, Any]:
        """Export the state of the mover, for a restart with :meth:`set_state`.

        Returns:
            A dict of numbers, and of arrays with a row for each geometry node of this rank. It can
            be saved with ``numpy.savez``.

        Raises:
            InputError: If called inside ``with mover.at(...)``.
        """
        self._check_not_within_step("get_state")
        state = self._present()[0]
        state.domain.deformer.forget_factors()
        return state.stored()

    def set_state(self, state: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> None:
        """Restore the mesh and the mover from the result of :meth:`get_state`.

        This mover must have the same input mesh as the exporting one. :attr:`velocity` is valid
        after the next step. :attr:`moved` is true now and after the next call.

        Args:
            state: The state of this rank. If the partition has changed, pass a list of states on
                each rank, such that every saved state is in some rank's list.

        Raises:
            InputError: If the state is incomplete, or belongs to another mesh or domain.
        """
        self._check_ready("set_state")
        restored = self._state.restored(state)
        self._method.prepare(restored.domain)
        with SavedValues(self._followers.formulas):
            self._commit(restored, is_restored=True)
        restored.domain.deformer.forget_factors()

    def close(self) -> None:
        """Destroy the PETSc objects of the mover, which can then no longer move the mesh.

        The end of a ``with`` block does the same. A mover that is never closed is freed once it is
        unreferenced and another mover is created.
        """
        self._is_closed = True
        self._method.schedule.problem.close()
        self._state.domain.deformer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        if error_type is None:  # an error may be one rank's alone, which must not wait here
            self.close()
        self._is_closed = True

    def _check_ready(self, method: str) -> None:
        if self._is_closed:
            raise InputError("The mover is closed: create a new MeshMover, or close it later.")
        self._check_not_within_step(method)

    def _check_not_within_step(self, method: str) -> None:
        if self._is_within_step:
            raise InputError(
                f"{method}() cannot be called inside `with mover.at(...)`: leave the block."
            )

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
        """Before the first step, inherit the last step of the mesh that ``carry`` has read."""
        step, comm = LAST_STEPS.get(self.mesh), self._mesh.comm
        if state.path.dt or step is None or step.origin is None:
            return state
        if global_any(comm, step.end != state.path.end):
            return state
        state = replace(state, prediction=replace(state.prediction, drift=step.drift))
        if step.dt and step.is_continued_by(comm, self._coefficients.earlier_levels):
            path = Path(step.end, step.start, step.start, step.dt, steps_to_stop=2)
            return replace(state, path=path, at_start=step.at_start)
        return state

    def _with_loss(self, state: State, frame: Frame) -> State:
        """Add the last step's conservation error, for non-conservative ALE with Euler."""
        is_exempt = self._is_high_order or self._coefficients.orders or state.domain.shape
        if is_exempt or not global_any(self._mesh.comm, self._has_lent_velocity):
            return state
        step = self._mesh.at_vertices(state.path.continued.steps[0])
        fixed = state.domain.constraints.input_frame.nodes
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
            self._coefficients.write(state.path)  # a followed formula may contain the velocity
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
