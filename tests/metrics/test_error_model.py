"""`report.gain`, `error_indicators`, `moved`, and the choice of the best mesh."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.fem.petsc import LinearProblem
from harm.pairs import Pair, run
from scipy.interpolate import RegularGridInterpolator

import tracemesh
from support import (
    COMM,
    all_on_the_last_rank,
    box,
    from_arrays,
    front,
    function,
    integral,
    square,
    vertices,
)
from tracemesh import HessianMetric, InputError, MeshMover, PrescribedMetric
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.geometry.mesh import versions


def smooth(x):
    return np.exp(4 * x[0] + 3 * x[1])


def true_indicators(u, exact):
    space = dolfinx.fem.functionspace(u.function_space.mesh, ("DG", 0))
    squares = dolfinx.fem.form(ufl.inner(u - exact, u - exact) * ufl.TestFunction(space) * ufl.dx)
    vector = dolfinx.fem.assemble_vector(squares)
    vector.scatter_forward()
    return np.sqrt(vector.array)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("form", ["callable", "ufl"])
def test_the_indicators_of_a_formula_are_its_error_on_each_cell(dim, form):
    mesh = box(dim)
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.as_vector([x[0] ** 2 - 3 * x[0] * x[1], 2 * x[dim - 1] ** 2])

    def formula(x):
        return np.array([x[0] ** 2 - 3 * x[0] * x[1], 2 * x[dim - 1] ** 2])

    found = MeshMover(mesh, HessianMetric(exact if form == "ufl" else formula)).error_indicators()
    expected = true_indicators(function(mesh, ("P", 1, (2,)), formula), exact)
    np.testing.assert_allclose(found.x.array, expected, rtol=1e-10)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 3), (3, 1), (3, 2)])
def test_the_indicators_of_a_function_are_near_its_error(dim, degree):
    def wave(x):
        return 7 * np.sin(3 * x[0] + 2 * x[1] - x[2])

    mesh = square(16) if dim == 2 else dolfinx.mesh.create_unit_cube(COMM, 8, 8, 8)
    u = function(mesh, ("P", degree), wave)
    found = MeshMover(mesh, HessianMetric(u)).error_indicators().x.array
    expected = true_indicators(u, function(mesh, ("P", degree + 2), wave))
    # Recovery is one-sided at the boundary, which is near in the cube.
    gap, size = (COMM.allreduce(np.sum(a**2)) for a in (found - expected, expected))
    assert np.sqrt(gap / size) < (0.15 if dim == 2 else 0.3)


@pytest.mark.parametrize("schedule", [None, tracemesh.PublishedSchedule(epochs=3)])
@pytest.mark.parametrize("form", ["formula", "initial data"])
def test_the_gain_of_a_formula_is_the_true_one(schedule, form):
    mesh = square(16)
    before, u = interpolation_error(mesh, front), function(mesh, ("P", 1), lambda x: x[0])
    mover = MeshMover(mesh, HessianMetric(front if form == "formula" else u), schedule=schedule)
    assert not mover.moved
    report = mover.move(initial={} if form == "formula" else {u: front})
    assert mover.moved and f"gain {report.gain:.3g}" in str(report)
    assert report.gain == pytest.approx(before / interpolation_error(mesh, front), 0.01)


def test_a_prescribed_metric_has_no_model():
    prescribed = PrescribedMetric(lambda x: 1 + 9 * x[0])
    for metric in (prescribed, prescribed & HessianMetric(front)):
        mover = MeshMover(square(8), metric)
        assert mover.move().gain is None and mover.moved
        with pytest.raises(InputError, match="prescribed metric"):
            mover.error_indicators()


def test_the_fields_of_an_intersection_count_by_weight_and_not_by_their_units():
    def indicators(metric):
        return MeshMover(square(8), metric).error_indicators().x.array

    def rising(x):
        return 1e6 * x[0] ** 3

    both = indicators(HessianMetric(rising) & 3 * HessianMetric(lambda x: x[1] ** 4))
    parts = indicators(HessianMetric(rising)) / 1e6, indicators(HessianMetric(lambda x: x[1] ** 4))
    np.testing.assert_allclose(both, np.hypot(parts[0], 3 * parts[1]))


def test_a_mixed_function_is_served_at_each_of_its_degrees():
    mesh = square(16)
    parts = [basix.ufl.element("P", "triangle", degree) for degree in (2, 1)]
    both = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    formulas = [front, lambda x: np.tanh(20 * (x[0] - 0.3))]

    def errors():
        for index, formula in enumerate(formulas):
            both.sub(index).interpolate(formula)
        exact = [function(mesh, ("P", 5), formula) for formula in formulas]
        return np.sqrt([integral((both[i] - exact[i]) ** 2 * ufl.dx) for i in (0, 1)])

    before = errors()
    assert MeshMover(mesh, HessianMetric(both)).move().converged
    assert np.all(errors() < before / 1.5)


def test_the_best_mesh_is_returned_and_not_the_last():
    """From the fourth epoch on, the metric is that of another place."""
    mesh, shift, gains = square(16), [0.0], []

    def mislead(report):
        gains.append(report.gain)
        shift[0] = 0.3 * (report.epochs >= 3)

    class Misled(HessianMetric):
        def _tensors(self, field, degree, frame):
            return super()._tensors(field, degree, frame.moved(frame.x + shift[0]))

    before = interpolation_error(mesh, front)
    report = MeshMover(mesh, Misled(front)).move(tolerance=0, max_epochs=8, progress=mislead)
    assert report.gain == pytest.approx(gains[2], 0.01) and gains[2] > max(2, 1.5 * gains[-1])
    assert before / interpolation_error(mesh, front) == pytest.approx(report.gain, 0.01)


def test_where_no_mesh_is_better_nothing_moves():
    mesh = square(24)
    u, first = function(mesh, ("P", 2), front), mesh.geometry.x.copy()
    values, mover = u.x.array.copy(), MeshMover(mesh, HessianMetric(smooth, rounded=False))
    report = mover.move(carry=[u], conserve=True)
    assert (
        report.converged
        and "interpolation error does not decrease" in report.reason
        and report.gain == 1
    )
    assert np.array_equal(mesh.geometry.x, first) and np.array_equal(u.x.array, values)
    assert not mover.moved and report.q_geo == pytest.approx(1)


@pytest.mark.parametrize("options", [{"snes_max_it": 0}, {"snes_linesearch_damping": 1e-4}])
@pytest.mark.parametrize("tolerance", [0.05, 0.15])
def test_a_solver_that_gains_nothing_is_still_not_converged(options, tolerance):
    mesh = square(12)
    metric = HessianMetric(function(mesh, ("P", 1), front))
    mover = MeshMover(mesh, metric, petsc_options=options | {"snes_linesearch_type": "basic"})
    report = mover.move(max_epochs=14, tolerance=tolerance)
    assert not report.converged and "was not moved" in report.reason and not mover.moved


@pytest.mark.parametrize(
    "pair",
    [
        Pair(2, "refined", "smooth", "P1", 15),
        Pair(2, "bent", "layer", "P1", 19),
        Pair(2, "arc", "front", "P1", 304),  # the check keeps too little of the promise
    ],
    ids=str,
)
def test_a_mesh_that_would_interpolate_better_but_solve_worse_is_not_taken(pair):
    outcome = run(pair, COMM)
    assert (
        outcome.gain == pytest.approx(1) and "solution does not decrease" in outcome.report.reason
    )


def test_the_check_by_a_solve_runs_on_ranks_without_cells():
    alone = square(8, MPI.COMM_SELF)
    arrays = alone.geometry.x[:, :2].copy(), versions.cell_nodes(alone)
    gains = []
    for mesh in (from_arrays(*arrays, partitioner=all_on_the_last_rank), alone):
        mover = MeshMover(mesh, HessianMetric(function(mesh, ("P", 1), front)))
        gains.append([mover.move().gain, integral(mover.error_indicators() * ufl.dx)])
    assert 1.05 < gains[0][0] < 5 and gains[0] == pytest.approx(gains[1], 0.02)


def solved_constant(mesh):
    """What conjugate gradients make of Laplace's equation with 300 on the boundary."""
    space = dolfinx.fem.functionspace(mesh, ("P", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    sides = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] > -1)
    held = dolfinx.fem.dirichletbc(
        300.0, dolfinx.fem.locate_dofs_topological(space, 1, sides), space
    )
    return LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        dolfinx.fem.Constant(mesh, 0.0) * v * ufl.dx,
        bcs=[held],
        petsc_options_prefix="noise_",
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8},
    ).solve()


@pytest.mark.parametrize("kind", [HessianMetric, tracemesh.ArcLengthMetric, tracemesh.EigenMetric])
def test_noise_moves_nothing(kind):
    mesh, random = square(24), np.random.default_rng(COMM.rank)
    first = mesh.geometry.x.copy()

    def noisy(degree, clean, size):
        u = function(
            mesh, ("P", degree), lambda x: clean(x) + size * random.normal(size=x.shape[1])
        )
        u.x.scatter_forward()
        return u

    fields = [
        solved_constant(mesh),
        noisy(1, lambda x: 300, 1e-10),
        noisy(2, lambda x: 300, 1e-3),
        noisy(1, lambda x: 0, 1e-14),
    ]
    if kind is HessianMetric:
        fields += [noisy(1, lambda x: x[0], 1e-12), noisy(2, lambda x: x[1] * (1 - x[1]), 1e-13)]
    for u in fields:
        mover = MeshMover(mesh, kind(u))
        report = mover.move()
        assert report.converged and "up to noise" in report.reason and not mover.moved
        assert mover.step(0.1) and not mover.moved
        assert np.array_equal(mesh.geometry.x, first)


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: 300 + 1e-4 * front(x),
        lambda x: 1e-30 * front(x),
        lambda x: np.hypot(*x[:2] - 0.5) < 1e-6,
    ],
    ids=["on an offset", "tiny", "one spike"],
)
def test_a_faint_signal_is_no_noise(formula):
    mesh = square(24)
    mover = MeshMover(mesh, HessianMetric(function(mesh, ("P", 1), lambda x: 1.0 * formula(x))))
    assert all(mover.step(0.1) and mover.moved for _ in range(3))
    assert abs(vertices(mesh) - vertices(square(24))).max() > 0.01


def test_a_formula_need_be_finite_only_at_the_vertices():
    def patchy(x):
        return np.where(np.isclose(x[0], 0, atol=1e-9) | (x[0] > 0.03), front(x), np.nan)

    mover = MeshMover(square(8), HessianMetric(patchy), pinned=lambda x: x[0] < 0.2)
    assert mover.move().gain > 1.2


def test_the_mesh_stands_still_while_a_callable_is_read():
    mesh = square(8)
    first = mesh.geometry.x.copy()

    def formula(x):
        assert np.array_equal(mesh.geometry.x, first)
        return front(x)

    assert MeshMover(mesh, HessianMetric(formula)).move().gain > 1.2


@pytest.mark.parametrize("degree", [1, 3])
def test_a_table_of_data_is_read_within_its_bounds(degree):
    mesh, ticks = square(10), np.linspace(0, 1, 101)
    table = RegularGridInterpolator((ticks, ticks), np.tanh(20 * (ticks[:, None] - 0.4 * ticks)))
    assert MeshMover(mesh, HessianMetric(lambda x: table(x[:2].T), degree=degree)).move().converged


def test_constant_components_neither_fail_nor_hide_the_others():
    mesh = square(12)
    u = function(mesh, ("P", 2), front)
    beside = function(mesh, ("P", 2, (2,)), lambda x: np.array([1e-3 * front(x), 1e5 + 0 * x[0]]))
    alone = MeshMover(mesh, HessianMetric(u)).error_indicators().x.array
    for field, scale in [(ufl.as_vector([u, 0, 1.0]), 1), (beside, 1e-3)]:
        found = MeshMover(mesh, HessianMetric(field)).error_indicators().x.array
        np.testing.assert_allclose(found, scale * alone, atol=1e-3 * scale * alone.max())


def test_a_short_wave_is_no_noise():
    u = function(square(12), ("P", 3), lambda x: np.sin(20 * x[0]) * np.sin(20 * x[1]))
    mover = MeshMover(u.function_space.mesh, HessianMetric(u))
    assert integral(mover.error_indicators() * ufl.dx) > 1e-5


def test_a_peak_that_hides_between_the_samples_is_no_gain():
    """Its cells are many times longer than it is wide, and the mesh does not come to rest."""
    outcome = run(Pair(2, "curved_boxes", "peak", "formula", 0), COMM)
    assert outcome.gain >= 1 and outcome.report.gain == pytest.approx(outcome.gain, rel=0.15)
