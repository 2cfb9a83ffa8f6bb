"""Boundaries that MMG treats badly unless it is told otherwise."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl

from support import (
    COMM,
    annulus_arrays,
    cube,
    from_arrays,
    integral,
    read_again,
    square,
    tags,
    volume,
)
from tracemesh import HessianMetric, MeshMover
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.geometry.mesh import versions


@pytest.mark.parametrize("dim, cells, gain", [(2, 800, 10), (3, 3000, 1.8)])
def test_a_layer_on_a_fixed_boundary_is_resolved(dim, cells, gain):
    def layer(x):
        return np.exp(-x[1] / 0.01)

    first = mesh = square(12) if dim == 2 else cube(6)
    for _ in range(2):
        mesh = MeshMover(mesh, HessianMetric(layer), boundary="fixed").remesh(cells).mesh
    assert interpolation_error(first, layer) > gain * interpolation_error(mesh, layer)


def test_a_crack_in_three_dimensions_stays_open():
    whole = cube(4, comm=MPI.COMM_SELF)
    x, cells = whole.geometry.x, versions.cell_nodes(whole).copy()
    split = np.flatnonzero(np.isclose(x[:, 2], 0.5) & (x[:, 1] > 0.3))
    numbers, is_above = np.arange(len(x)), x[cells, 2].mean(axis=1) > 0.5
    numbers[split] = len(x) + np.arange(len(split))
    cells[is_above] = numbers[cells[is_above]]
    mesh = from_arrays(np.vstack([x, x[split]]), cells)
    new = MeshMover(mesh, HessianMetric(lambda x: np.tanh(20 * (x[1] - 0.6)))).remesh(1500).mesh
    assert integral(1 * ufl.ds(new)) == pytest.approx(6 + 2 * 0.75)
    assert volume(new) == pytest.approx(1)


@pytest.mark.parametrize("metric", [None, HessianMetric(lambda x: np.log(np.hypot(x[0], x[1])))])
def test_a_body_that_turns_does_not_wear(metric):
    def turn(x):
        shift = (x[0] + 1j * x[1]) * (np.exp(0.3j) - 1)
        return shift.real, shift.imag

    def perimeter():
        return integral(1 * ufl.ds(1, domain=mesh, subdomain_data=marks))

    points, cells = annulus_arrays(24, 5)
    points[:24, 1] *= 0.7
    mesh = from_arrays(points, cells)
    marks = tags(mesh, 1, lambda x: np.hypot(x[0], x[1] / 0.7) < 0.401)
    lengths = []
    for _ in range(8):
        mover = MeshMover(mesh, metric, facet_tags=marks)
        mover.step(1, displacement={1: turn})
        lengths.append(perimeter())
        mesh, _, marks, *_ = mover.remesh()
    assert min(lengths) > lengths[0] * (1 - 1e-4)


def test_the_stretched_cells_of_an_adapted_file_are_not_taken_for_a_stretched_problem():
    metric = HessianMetric(lambda x: np.tanh(40 * (x[0] - 0.5)))
    adapted = read_again(MeshMover(square(20), metric).remesh().mesh)
    new = MeshMover(adapted, metric.limited(anisotropy=2)).remesh().mesh
    edges = np.diff(new.geometry.x[versions.cell_nodes(new), :2], axis=1)
    across, along = np.concatenate(COMM.allgather(abs(edges))).mean(axis=(0, 1))
    assert along / across < 2.5
