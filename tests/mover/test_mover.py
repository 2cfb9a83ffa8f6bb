"""`MeshMover.move` with the default schedule."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import tracemesh
from support import (
    COMM,
    all_on_the_last_rank,
    box,
    cube,
    from_arrays,
    front,
    function,
    signed_volumes,
    square,
    vertices,
    volume,
)
from tracemesh import HessianMetric, InputError, MeshMover, PrescribedMetric
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.cases.case import load
from tracemesh.geometry.mesh import versions
from tracemesh.io.expression import parse
from tracemesh.studies import paper

DIRECT = {"pc_type": "lu"}


def adapted_error(name, n):
    case = load(name, [f"mesh.n={n}"])
    mesh, f = case["mesh"].build(COMM), parse(case["function"].expression)
    before = interpolation_error(mesh, f)
    assert MeshMover(mesh, HessianMetric(f)).move().converged
    return before, interpolation_error(mesh, f)


@pytest.mark.serial
def test_defaults_beat_the_paper():
    gains = [
        paper.QUALITY[name, "trace-log", 4 * n * n][3] / adapted_error(name, n)[1]
        for name in ("sine", "cross")
        for n in (20, 40, 80)
    ]
    assert min(gains) >= 1 and np.prod(gains) ** (1 / 6) >= 1.6


@pytest.mark.serial
def test_sphere_beats_the_uniform_mesh():
    before, after = adapted_error("sphere", 24)
    assert before == pytest.approx(2.8e-2, 0.02) and before / after >= 1.9


def test_error_does_not_depend_on_the_ranks():
    errors = []
    for comm in (COMM, MPI.COMM_SELF):
        MeshMover(mesh := square(24, comm), HessianMetric(front)).move()
        errors.append(interpolation_error(mesh, front))
    assert errors[0] == pytest.approx(errors[1], 0.02)
    assert errors[0] < interpolation_error(square(24), front) / 3


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [None, 1, 2])
def test_direct_solves_give_the_same_vertices_on_any_ranks(dim, degree):
    results = []
    for comm in (COMM, MPI.COMM_SELF):
        mesh = box(dim, comm)
        field = function(mesh, ("P", degree), front) if degree else front
        MeshMover(mesh, HessianMetric(field), petsc_options=DIRECT).move(tolerance=0, max_epochs=4)
        results.append(vertices(mesh))
    assert abs(results[0] - vertices(box(dim))).max() > 0.02
    np.testing.assert_allclose(*results, atol=1e-8)


@pytest.mark.parametrize("schedule", [None, tracemesh.PublishedSchedule(epochs=2)])
def test_ranks_without_cells(schedule):
    alone = square(8, MPI.COMM_SELF)
    arrays = alone.geometry.x[:, :2].copy(), versions.cell_nodes(alone)
    mesh = from_arrays(*arrays, partitioner=all_on_the_last_rank)
    assert (mesh.topology.index_map(2).size_local > 0) == (COMM.rank == COMM.size - 1)
    errors = []
    for each in (mesh, alone):
        u = function(each, ("P", 2), front)
        metric = HessianMetric(u) & tracemesh.EigenMetric(front).limited(size_ratio=3)
        mover = MeshMover(each, metric, schedule=schedule)
        mover.move(carry=[u], conserve=True)
        assert mover.step(0.1)
        errors.append(interpolation_error(each, front))
    assert errors[0] == pytest.approx(errors[1], 0.02)


def test_a_mesh_with_nothing_to_move():
    mesh = dolfinx.mesh.create_unit_square(COMM, 1, 1)
    before = vertices(mesh)
    assert MeshMover(mesh, HessianMetric(front)).move().converged
    assert np.array_equal(vertices(mesh), before)


@pytest.mark.parametrize("dim", [2, 3])
def test_constant_metrics_and_linear_fields_move_nothing(dim):
    mesh = box(dim)
    mesh.geometry.x[:] = (mesh.geometry.x + mesh.geometry.x**2) / 2  # graded
    before = mesh.geometry.x.copy()
    linear = function(mesh, ("P", 1), lambda x: 1e3 + 3 * x[0] - x[1])
    for metric in (
        PrescribedMetric(7.0),
        PrescribedMetric(np.diag([1.0, 50, 3][:dim])),
        HessianMetric(lambda x: 0 * x[0]),
        HessianMetric(linear),
        tracemesh.ArcLengthMetric(linear),
        tracemesh.EigenMetric(linear),
    ):
        assert MeshMover(mesh, metric).move().converged
        assert np.array_equal(mesh.geometry.x, before)


@pytest.mark.parametrize(
    "kind", [HessianMetric, tracemesh.ArcLengthMetric, tracemesh.EigenMetric, PrescribedMetric]
)
def test_units_do_not_matter(kind):
    def moved(length, size):
        mesh = square(10)
        mesh.geometry.x[:] *= length
        metric = kind(lambda x: size * (1.1 + front(x / length)))
        MeshMover(mesh, metric).move()
        return vertices(mesh) / length

    plain = moved(1, 1)
    assert abs(plain - vertices(square(10))).max() > 0.02
    for scales in [(1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)]:
        np.testing.assert_allclose(moved(*scales), plain, atol=1e-8)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(5))
def test_random_metrics_invert_nothing(dim, seed):
    random = np.random.default_rng(seed)
    waves, phases = random.normal(0, 5, (dim, dim, 3)), random.uniform(0, 6, (dim, dim, 1))

    def metric(x):
        root = np.exp(3 * np.sin(waves @ x + phases)) * np.cos(waves @ x)
        return np.einsum("abn,cbn->acn", root, root) + 1e-2 * np.eye(dim)[:, :, None]

    mesh = box(dim)
    turn = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    mesh.geometry.x[:, :dim] = mesh.geometry.x[:, :dim] @ turn
    signs, first = np.sign(signed_volumes(mesh)), vertices(mesh) @ turn.T
    report = MeshMover(mesh, PrescribedMetric(metric, smoothing=seed % 2)).move(max_epochs=15)
    assert np.all(signed_volumes(mesh) * signs > 0) and min(report.min_volume) > 0
    assert volume(mesh) == pytest.approx(1, 1e-12)
    last, on_side = vertices(mesh) @ turn.T, abs(abs(first - 0.5) - 0.5) < 1e-12
    np.testing.assert_allclose(last[on_side], first[on_side], atol=1e-13)
    assert abs(last - first)[on_side.any(axis=1)].max() > 1e-3


def test_report():
    seen = []
    mover = MeshMover(square(24), HessianMetric(front))
    short = mover.move(max_epochs=1)
    assert not short.converged and "not converged" in short.reason
    assert short.secant_updates == 1 and short.iterations == 2
    report = mover.move(progress=lambda so_far: seen.append(so_far.epochs))
    assert report.converged and seen == list(range(1, report.epochs + 1))
    assert len(report.energy) == len(report.min_volume) == report.epochs == report.tangents
    assert report.secant_updates == report.iterations - report.tangents
    assert all(after < before for before, after in report.energy_steps)
    assert report.min_volume[-1] == pytest.approx(
        COMM.allreduce(abs(signed_volumes(mover.mesh)).min(), min)
    )
    assert 1 < report.q_eq < 1.3 and 1 < report.q_ali < report.q_geo == mover.quality().q_geo


@pytest.mark.parametrize(
    "options",
    [
        {"snes_max_it": 0},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"snes_type": "nrichardson"},
        {"snes_linesearch_type": "basic", "snes_linesearch_damping": 1e-4},
    ],
)
def test_a_weak_solver_is_not_reported_as_converged(options):
    report = MeshMover(square(24), HessianMetric(front), petsc_options=options).move(
        max_epochs=4, tolerance=0.2
    )
    assert not report.converged


@pytest.mark.serial
def test_petsc_options_reach_the_snes(capfd, monkeypatch):
    MeshMover(plain := square(6), HessianMetric(front)).move()
    monkeypatch.setattr("sys.argv", ["script.py", "-tracemesh_snes_monitor"])
    MeshMover(watched := square(6), HessianMetric(front), petsc_options={"snes_view": None}).move()
    output = capfd.readouterr().out
    assert "SNES Function norm" in output and "type: qn" in output
    np.testing.assert_allclose(vertices(watched), vertices(plain), atol=1e-12)
    with pytest.raises(InputError, match="PETSc"):
        MeshMover(plain, HessianMetric(front), petsc_options={"snes_type": "nothing"})


def own_density(A):
    return ufl.tr(A) ** 2 - 4 * ufl.ln(ufl.det(A))


@pytest.mark.parametrize("density", [tracemesh.Huang(), tracemesh.KolasinskiHuang(), own_density])
@pytest.mark.parametrize("schedule", [None, tracemesh.PublishedSchedule(epochs=6, steps=1)])
@pytest.mark.long
def test_every_density_runs_in_both_schedules(density, schedule):
    mesh = square(12)
    before = interpolation_error(mesh, front)
    report = MeshMover(mesh, HessianMetric(front), density=density, schedule=schedule).move()
    assert not report.stalled and interpolation_error(mesh, front) < before / 2


@pytest.mark.parametrize(
    "field, words",
    [
        (lambda x: np.where(x[0] > 0.95, np.nan, 1), "NaN"),
        (lambda x: 0.95 - x[0], "not positive definite"),
        (lambda x: -np.eye(2)[:, :, None] + 0 * x[0], "not positive definite"),
        (lambda x: np.array([[1, 2], [0, 1.0]])[:, :, None] + 0 * x[0], "not symmetric"),
        (lambda x: x, "3 components"),
        (lambda x: np.ones(2), "shape"),
    ],
)
def test_bad_metrics_are_refused(field, words):
    mesh = square(6)
    before = mesh.geometry.x.copy()
    with pytest.raises(InputError, match=words):
        MeshMover(mesh, PrescribedMetric(field)).move()
    assert np.array_equal(mesh.geometry.x, before)


def test_an_error_on_one_rank_reaches_all_and_loses_nothing():
    mesh, calls = square(6), []
    u = function(mesh, ("P", 1), front)
    before = mesh.geometry.x.copy(), u.x.array.copy()

    def field(x):
        calls.append(1)
        return front(x) * (1 // (len(calls) < 3 or COMM.rank > 0))

    with pytest.raises(ZeroDivisionError):
        MeshMover(mesh, HessianMetric(field)).move(carry=[u], tolerance=0)
    assert np.array_equal(mesh.geometry.x, before[0]) and np.array_equal(u.x.array, before[1])


@pytest.mark.parametrize(
    "shift, words", [(0.2, "tangled"), (0.125, "degenerate"), (np.nan, "not finite")]
)
def test_bad_meshes_are_refused(shift, words):
    mesh = square(4)
    x = mesh.geometry.x
    x[np.isclose(x[:, :2], 0.375).all(axis=1), 0] += shift
    with pytest.raises(InputError, match=words):
        MeshMover(mesh, HessianMetric(front))


@pytest.mark.parametrize(
    "arguments",
    [
        {"boundary": "free"},
        {"density": 3},
        {"density": lambda A: A},
        {"pinned": 1},
        {"feature_angle": -1},
        {"cell_tags": 1},
    ],
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(InputError):
        MeshMover(cube(2), HessianMetric(front), **arguments)


def test_constants_in_a_density_are_read_at_each_move():
    def moved(weight, later=None):
        def density(A):
            return ufl.tr(A) + ufl.tr(ufl.inv(A)) + k[0] * k[1] * (ufl.det(A) + 1 / ufl.det(A))

        k = weight(mesh := square(8))
        mover = MeshMover(mesh, HessianMetric(front), density=density)
        if later is not None:
            k[0].value[...] = later
        mover.move()
        return vertices(mesh)

    def constants(mesh):
        return [dolfinx.fem.Constant(mesh, 5.0), dolfinx.fem.Constant(mesh, [[7.0, 2.0]])[0, 1]]

    np.testing.assert_allclose(moved(constants), moved(lambda _: [5, 2]), atol=1e-9)
    np.testing.assert_allclose(moved(constants, 0.25), moved(lambda _: [0.25, 2]), atol=1e-9)
    assert abs(moved(constants, 0.25) - moved(constants)).max() > 0.01
    with pytest.raises(InputError, match="no Function"):
        moved(lambda mesh: [function(mesh, ("P", 1), front), 1])


@pytest.mark.serial
def test_a_fine_mesh_takes_no_more_epochs_than_a_coarse_one():
    def crossing(x):
        return np.tanh(100 * (1 - x[0] - x[1])) - np.tanh(100 * (x[0] - x[1]))

    coarse, fine = (MeshMover(square(n), HessianMetric(crossing)).move() for n in (50, 160))
    assert fine.converged and fine.epochs <= coarse.epochs + 1
