"""`step`, the mesh velocity, and Burgers' equation."""

import numpy as np
import pytest

from support import front, function, square, vertices
from tracemesh import HessianMetric, MeshMover
from tracemesh.cases.accuracy import interpolation_error


def nodal_coordinates(mover):
    return mover.velocity.function_space.tabulate_dof_coordinates()[:, :2].ravel()


@pytest.mark.parametrize("order", [1, 2])
def test_velocity_and_stage_coordinates(order):
    mover = MeshMover(square(8), HessianMetric(front), velocity_order=order)
    velocity, places = mover.velocity, [nodal_coordinates(mover)]
    for _ in range(2):
        assert mover.step(0.1)
        places.append(nodal_coordinates(mover))
    weights = [0, -1, 1] if order == 1 else [0.5, -2, 1.5]
    assert abs(velocity.x.array).max() > 0.01
    np.testing.assert_allclose(velocity.x.array, weights @ np.array(places) / 0.1, atol=1e-12)
    with mover.at(0.25):
        np.testing.assert_allclose(
            nodal_coordinates(mover), 0.75 * places[1] + 0.25 * places[2], atol=1e-14
        )
    np.testing.assert_array_equal(nodal_coordinates(mover), places[2])


def test_the_response_time_sets_the_speed():
    def travel(response_time, steps):
        mover = MeshMover(square(10), HessianMetric(front), response_time=response_time)
        assert all(mover.step(0.1 / steps) for _ in range(steps))
        return np.linalg.norm(vertices(mover.mesh) - vertices(square(10)))

    assert travel(2, 4) == pytest.approx(travel(2, 16), 0.05)
    assert travel(2, 4) == pytest.approx(2 * travel(4, 4), 0.05)


def test_initial_data_are_interpolated_anew():
    mesh = square(16)
    u, before = function(mesh, ("P", 1), front), interpolation_error(mesh, front)
    assert MeshMover(mesh, HessianMetric(u)).move(initial={u: front}).converged
    np.testing.assert_allclose(u.x.array, function(mesh, ("P", 1), front).x.array, atol=1e-13)
    assert interpolation_error(mesh, front) < before / 3
