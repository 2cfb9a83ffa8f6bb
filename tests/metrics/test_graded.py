"""Graded, thin and refined meshes: the metrics build on what the first mesh resolves."""

import statistics

import dolfinx
import numpy as np
import pytest
from harm.pairs import Pair, every_pair, run, summary

from support import COMM, box, front, function, vertices
from tracemesh import ArcLengthMetric, EigenMetric, HessianMetric, MeshMover
from tracemesh.cases.accuracy import interpolation_error


def check(outcomes):
    figures = summary(outcomes)
    assert figures["least gain"] > 1 / 1.02
    assert figures["not converged"] <= 0.01 * len(outcomes)
    assert figures["least thin gain over uniform"] > 0.9
    assert figures["fraction of those predicted within 2"] >= 0.9


def mean_gain(outcomes, mesh):
    return statistics.geometric_mean(
        o.gain for o in outcomes if (o.pair.dim, o.pair.mesh) == (2, mesh)
    )


@pytest.mark.long
def test_a_sample_of_the_study():
    """Strides that are prime to the numbers of kinds, so that each kind comes up."""
    pairs = every_pair()
    sample = [p for p in pairs if p.dim == 2][::13] + [p for p in pairs if p.dim == 3][::22]
    twins = [Pair(2, mesh, "front", "P1", 0) for mesh in ("uniform", "thin")]
    outcomes = [run(pair, COMM) for pair in sample + twins]
    check(outcomes)
    assert statistics.geometric_mean(outcome.gain for outcome in outcomes) > 4


@pytest.mark.slow
def test_the_whole_study():
    outcomes = [run(pair, COMM) for pair in every_pair()]
    check(outcomes)
    assert mean_gain(outcomes, "graded") >= 4 and mean_gain(outcomes, "refined") >= 8


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("kind", "degree"),
    [(HessianMetric, None), (HessianMetric, 2), (ArcLengthMetric, 1), (EigenMetric, None)],
)
def test_a_linear_map_of_the_problem_gives_the_mapped_mesh(dim, kind, degree):
    def moved(matrix):
        def formula(x):
            return front(np.pad(np.linalg.solve(matrix, x[:dim]), [(0, 3 - dim), (0, 0)]))

        mesh = box(dim)
        mesh.geometry.x[:, :dim] = mesh.geometry.x[:, :dim] ** 1.5 @ matrix.T
        field = function(mesh, ("P", degree), formula) if degree else formula
        mover = MeshMover(mesh, kind(field), response_time=1.5, petsc_options={"pc_type": "lu"})
        assert all(mover.step(1) for _ in range(3))
        return np.linalg.solve(matrix, vertices(mesh).T).T

    turns = np.linalg.qr(np.random.default_rng(1).normal(size=(2, dim, dim)))[0]
    plain = moved(np.eye(dim))
    assert abs(plain - vertices(box(dim)) ** 1.5).max() > 0.01
    flattened_and_sheared = turns[0] * [1, 1e-2, 0.3][:dim] @ turns[1]
    np.testing.assert_allclose(moved(flattened_and_sheared), plain, atol=1e-6)


def graded_square():
    mesh = dolfinx.mesh.create_unit_square(COMM, 24, 24)
    mesh.geometry.x[:, 1] = np.expm1(5 * mesh.geometry.x[:, 1]) / np.expm1(5)
    return mesh


def refined_square():
    mesh = dolfinx.mesh.create_unit_square(COMM, 24, 24)
    for reach in (0.25, 0.15, 0.08):
        mesh.topology.create_entities(1)
        near = dolfinx.mesh.locate_entities(mesh, 1, lambda x, r=reach: np.hypot(*x[:2] - 0.5) < r)
        mesh = dolfinx.mesh.refine(mesh, near)[0]
    return mesh


def layer(x):
    return np.exp(-30 * x[1]) * (2 + np.sin(3 * x[0]))


def peak(x):
    return np.exp(-300 * np.hypot(*x[:2] - 0.5) ** 2)


@pytest.mark.parametrize(("make", "formula"), [(graded_square, layer), (refined_square, peak)])
@pytest.mark.parametrize("reference", ["initial", "uniform"])
def test_a_mesh_that_is_fine_at_the_feature_gains_still(make, formula, reference):
    before = interpolation_error(mesh := make(), formula)
    assert MeshMover(mesh, HessianMetric(formula), reference=reference).move().converged
    assert interpolation_error(mesh, formula) < before / (1.3 if reference == "initial" else 1.1)


@pytest.mark.parametrize("make", [graded_square, refined_square])
@pytest.mark.parametrize("kind", [HessianMetric, ArcLengthMetric, EigenMetric])
@pytest.mark.parametrize("reference", ["initial", "uniform"])
def test_every_field_metric_settles_and_gains_on_a_graded_mesh(make, kind, reference):
    before = interpolation_error(mesh := make(), front)
    assert MeshMover(mesh, kind(front), reference=reference).move().converged
    assert interpolation_error(mesh, front) < before / 1.5


@pytest.mark.parametrize("kind", [ArcLengthMetric, EigenMetric])
def test_slopes_that_underflow_do_no_harm(kind):
    def spike(x):
        return np.exp(-1500 * np.hypot(*x[:2] - 0.5) ** 2)

    assert MeshMover(graded_square(), kind(spike)).move().converged
