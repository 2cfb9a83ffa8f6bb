"""The published schedule: BDF, the direct-secant solver, and the x-view."""

from mpi4py import MPI

import numpy as np
import pytest

from support import COMM, front, signed_volumes, square, vertices
from tracemesh import HessianMetric, MeshMover, PublishedSchedule
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.flow.published.secant import CompactTangent
from tracemesh.studies import paper, quality
from tracemesh.studies.workspace import Workspace

SIZE = 12
MINE = np.array_split(np.arange(SIZE), COMM.size)[COMM.rank]


def whole(part):
    return np.concatenate(COMM.allgather(part), axis=-1)


@pytest.mark.parametrize("rank", [1, 2])
def test_secant_equation_and_compact_direction(rank):
    random = np.random.default_rng(0)
    B = base = 5 * np.eye(SIZE) + random.normal(size=(SIZE, SIZE))
    tangent = CompactTangent(COMM, lambda b: np.linalg.solve(base, whole(b))[MINE], len(MINE))
    for count in range(1, 4):
        s, t, residual = random.normal(size=(3, SIZE))
        if rank == 1:  # no curvature along s, so the rank-two update is not admissible
            t -= s * (s @ t) / (s @ s)
        tangent.update(s[MINE], t[MINE], (B @ s)[MINE])
        B = base + whole(tangent.C).T @ whole(tangent.D)
        assert len(tangent.C) == rank * count
        np.testing.assert_allclose(B @ s, t, atol=1e-10)
        direction = whole(tangent.direction(residual[MINE]))
        np.testing.assert_allclose(direction, -np.linalg.solve(B, residual), atol=1e-8)


def run(comm=COMM, n=8, options=None, **settings):
    mesh = square(n, comm)
    schedule = PublishedSchedule(**settings)
    return mesh, MeshMover(
        mesh, HessianMetric(front), schedule=schedule, petsc_options=options
    ).move()


@pytest.mark.long
def test_bdf_is_of_second_order():
    tight = {"snes_rtol": 1e-10, "snes_atol": 1e-13}
    ends = [vertices(run(options=tight, epochs=1, tau=10, steps=s)[0]) for s in (8, 16, 32)]
    gaps = np.linalg.norm(np.diff(ends, axis=0), axis=(1, 2))
    assert np.log2(gaps[0] / gaps[1]) == pytest.approx(2, abs=0.2)


def test_energy_falls_within_each_epoch():
    _, report = run(epochs=3, tau=0.1)
    assert report.epochs == 3 and not report.stalled
    assert all(len(steps) >= 5 and np.all(np.diff(steps) < 0) for steps in report.energy_steps)


def test_direct_secant_gives_the_same_mesh_on_any_ranks():
    meshes = [vertices(run(comm, epochs=3)[0]) for comm in (COMM, MPI.COMM_SELF)]
    assert abs(meshes[0] - vertices(square(8))).max() > 0.05
    np.testing.assert_allclose(*meshes, atol=1e-8)


@pytest.mark.parametrize("solver", ["qn", "newtonls"])
def test_petsc_solvers_agree_with_direct_secant(solver):
    meshes = [vertices(run(epochs=2, tau=0.1, solver=s)[0]) for s in (solver, "direct-secant")]
    np.testing.assert_allclose(*meshes, atol=1e-4)


def test_quasi_newton_begins_each_stage_without_the_last_ones_secants(monkeypatch):
    fresh = run(epochs=3, solver="qn")[1].iterations
    monkeypatch.setattr("tracemesh.flow.core.problem.Problem._forget_secants", lambda _: None)
    assert fresh < 0.9 * run(epochs=3, solver="qn")[1].iterations


@pytest.mark.long
def test_the_x_view_adapts():
    mesh, report = run(n=12, epochs=4, tau=0.1, view="x")
    assert not report.stalled and min(report.min_volume) > 0
    assert interpolation_error(mesh, front) < 0.7 * interpolation_error(square(12), front)


@pytest.mark.long
def test_failed_stages_are_retried_with_shorter_steps():
    _, report = run(options={"snes_max_it": 4}, epochs=1, steps=1)
    assert report.details[0]["rejections"] > 0 and not report.stalled


@pytest.mark.parametrize(
    "limit, words", [({"least_step": 0.01}, "least_step"), ({"attempts": 3}, "3 attempts")]
)
def test_a_stall_is_reported_and_leaves_a_valid_mesh(limit, words):
    mesh, report = run(options={"snes_max_it": 1}, **limit)
    assert report.stalled and not report.converged and words in report.reason
    assert np.array_equal(signed_volumes(mesh), signed_volumes(square(8)))


def test_a_slow_flow_is_not_reported_as_converged():
    assert not run(epochs=2, tau=1e4)[1].converged


@pytest.mark.serial
@pytest.mark.parametrize("density", ["trace-log", "huang"])
@pytest.mark.parametrize("cells", [1600, 6400, pytest.param(25600, marks=pytest.mark.slow)])
def test_the_papers_sine_rows(folder, density, cells):
    key = ("sine", density, cells)
    summary = Workspace(folder, COMM, False).run("row", "sine", quality.published_settings(*key))
    theirs = dict(zip(quality.MEASURES, paper.QUALITY[key], strict=False))
    for measure, tolerance in quality.TOLERANCES.items():
        assert summary[measure] == pytest.approx(theirs[measure], tolerance)


@pytest.mark.serial
@pytest.mark.parametrize(
    "junctions, compression",
    [
        pytest.param(*case, marks=[pytest.mark.slow] * (case != (2, 192)))
        for case in [*paper.COMPLETION, (3, 1024)]
    ],
)
def test_the_default_schedule_on_the_woven_metric(folder, junctions, compression):
    settings = {"woven.junctions": junctions, "woven.compression": compression}
    summary = Workspace(folder, COMM, False).run("woven", "woven", settings)
    report = summary["report"]
    assert min(report["min_volume"]) > 0 and (summary["q_eq"] <= 1.5 or compression == 1024)
    assert report["converged"] and not report["stalled"]
