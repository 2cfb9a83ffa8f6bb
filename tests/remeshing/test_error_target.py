"""`error_estimate`, and `remesh(error=...)`."""

from unittest import mock

import numpy as np
import pytest
from payoff.transient import BAND

from support import COMM, count, cube, front, function, square
from tracemesh import (
    ArcLengthMetric,
    ErrorMetric,
    HessianMetric,
    InputError,
    MeshMover,
    PrescribedMetric,
    carry,
)
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.remeshing import mmg


def test_the_estimate_is_the_error_of_interpolation():
    mesh = square(40)
    true = interpolation_error(mesh, front)
    assert MeshMover(mesh, HessianMetric(front)).error_estimate() == pytest.approx(true, rel=0.02)
    mover = MeshMover(mesh, HessianMetric(function(mesh, ("P", 1), front)))
    assert mover.error_estimate() == pytest.approx(true, rel=0.35)


def peak(x):
    return 7 * np.exp(-40 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2 + x[2] ** 2))


def indicators(mesh):
    return MeshMover(mesh, HessianMetric(peak)).error_indicators()


METRICS = {
    "formula": lambda mesh: HessianMetric(front),
    "P2": lambda mesh: HessianMetric(function(mesh, ("P", 2), front)),
    "H1": lambda mesh: HessianMetric(function(mesh, ("P", 1), peak), norm="H1"),
    "vector": lambda mesh: HessianMetric(lambda x: (front(x), peak(x))),
    "arc length": lambda mesh: ArcLengthMetric(peak),
    "indicators": lambda mesh: ErrorMetric(indicators(mesh)),
    "intersection": lambda mesh: HessianMetric(front) & 2 * HessianMetric(peak, degree=2),
    "3D": lambda mesh: HessianMetric(function(mesh, ("P", 1), peak)),
}


@pytest.mark.parametrize("name", METRICS)
def test_the_target_is_met(name):
    mesh, metric = cube(7) if name == "3D" else square(14), METRICS[name]
    target = MeshMover(mesh, metric(mesh)).error_estimate() / 3
    for _ in range(3):
        mesh = MeshMover(mesh, metric(mesh)).remesh(error=target).mesh
    assert MeshMover(mesh, metric(mesh)).error_estimate() == pytest.approx(target, rel=0.3)


def ring(t):
    """It grows fourfold."""
    return lambda x: np.tanh((np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.1 - 0.3 * t) / 0.02)


def decaying(t):
    spread = 1 + 20 * t
    return lambda x: np.exp(-200 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / spread) / spread


@pytest.mark.long
@pytest.mark.parametrize(
    "field, target, least, most", [(ring, 4e-3, 1.5, 8), (decaying, 2e-4, 1 / 20, 1 / 2)]
)
def test_the_mesh_grows_and_shrinks_with_the_solution(field, target, least, most):
    def set_up(mesh):
        u = function(mesh, ("P", 1), field(0))
        return MeshMover(mesh, HessianMetric(u)), u

    mover, u = set_up(square(16))
    for _ in range(3):
        mover, u = set_up(mover.remesh(error=target).mesh)
    first, estimates, cells, remeshes = mover.error_estimate(), [], count(mover.mesh), 0
    with mock.patch.object(mmg, "run", wraps=mmg.run) as run:
        for t in np.linspace(0, 1, 101)[1:]:
            mover.step(0.01)
            u.interpolate(field(t))
            estimates.append(mover.error_estimate())
            if not first / BAND < estimates[-1] < first * BAND:
                last = u
                mover, u = set_up(mover.remesh(error=target).mesh)
                carry({u: last})
                first, remeshes = mover.error_estimate(), remeshes + 1
    assert target / 2 < min(estimates) and max(estimates) < 2 * target
    assert least < count(mover.mesh) / cells < most
    assert COMM.bcast(run.call_count) == remeshes < 30


def test_a_remesh_to_a_number_of_cells_normally_runs_mmg_once():
    mesh = square(20)
    for t in (0, 0):
        mesh = MeshMover(mesh, HessianMetric(ring(t))).remesh().mesh
    cells = count(mesh)
    with mock.patch.object(mmg, "run", wraps=mmg.run) as run:
        for t in np.linspace(0, 0.3, 10):
            mesh = MeshMover(mesh, HessianMetric(ring(t))).remesh().mesh
    assert COMM.bcast(run.call_count) <= 11 and count(mesh) == pytest.approx(cells, rel=0.1)


def test_a_field_without_an_error_keeps_the_sizes():
    mesh = square(8)
    mover = MeshMover(mesh, HessianMetric(function(mesh, ("P", 1), lambda x: x[0])))
    assert mover.error_estimate() == 0
    assert count(mover.remesh(error=1e-9).mesh) == pytest.approx(count(mesh), rel=0.1)


def test_any_mesh_meets_a_huge_target():
    assert count(MeshMover(square(8), HessianMetric(front)).remesh(error=1e30).mesh) < 100


@pytest.mark.parametrize(
    "metric, arguments, words",
    [
        (None, {"error": 1}, "no error model"),
        (PrescribedMetric(1), {"error": 1}, "no error model"),
        (HessianMetric(front), {"error": 1, "cells": 100}, "cells and error"),
        (HessianMetric(front), {"error": 0}, "error must be"),
        (HessianMetric(front), {"error": np.nan}, "error must be"),
        (HessianMetric(front), {"error": 1e-14}, "GB of memory"),
        (HessianMetric(front), {"error": 1e-300}, "GB of memory"),
        (None, {"cells": 10**11}, "GB of memory"),
    ],
)
def test_a_target_that_cannot_be_is_refused(metric, arguments, words):
    with pytest.raises(InputError, match=words):
        MeshMover(square(4), metric).remesh(**arguments)
