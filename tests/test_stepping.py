"""`step`, the mesh velocity, and Burgers' equation."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl

from support import COMM, front, function, square, vertices
from tracemesh import HessianMetric, MeshMover
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.models.adaptivity import Adaptivity, MetricSettings
from tracemesh.models.burgers import Burgers, BurgersSettings
from tracemesh.studies import paper
from tracemesh.studies.workspace import Workspace, column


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


class Waving(Adaptivity):
    """A mover whose metric jumps about, whatever the solution does."""

    def follow(self, mesh, source, degree=None, **more):
        random = np.random.default_rng(0)
        return MeshMover(
            mesh, HessianMetric(lambda x: front(x + random.uniform(-0.3, 0.3))), **more
        )


class Swaying(Adaptivity):
    """A mover whose path is a given smooth function of time."""

    def follow(self, mesh, source, degree=None, **more):
        mover = MeshMover(mesh, HessianMetric(lambda x: x[0]), **more)
        home, steps = mover.reference_coordinates, []

        def step(dt):
            steps.append(dt)
            x = home + 0.06 * np.sin(4 * sum(steps)) * np.sin(2 * np.pi * home) * np.cos(
                home[:, ::-1]
            )
            mover._motion.advance(mesh.geometry.x[:, :2].copy(), x, dt)
            mesh.geometry.x[:, :2] = x

        mover.step = step
        return mover


def advance(model, steps, end):
    for n in range(steps):
        if model.mover:
            model.mover.step(end / steps)
        model.solve(n * end / steps, end / steps, afresh=False)
    return model.measure(end)


def burgers(adaptivity, steps, end, n=8, comm=COMM, kind=Burgers, **settings):
    model = kind(square(n, comm), BurgersSettings(**settings), adaptivity)
    model.start()
    return model, advance(model, steps, end)


@pytest.mark.long
def test_second_order_in_time_on_a_moving_mesh():
    ends = [
        burgers(Swaying(), steps, 0.5, reynolds=8, degree=2)[0].u.x.array for steps in (10, 20, 40)
    ]
    gaps = np.sqrt(COMM.allreduce(np.sum(np.diff(ends, axis=0) ** 2, axis=1)))
    assert np.log2(gaps[0] / gaps[1]) == pytest.approx(2, abs=0.25)


def test_a_constant_state_is_kept_under_any_motion():
    class Constant(Burgers):
        exact = staticmethod(lambda x, t, reynolds: 0.7 + 1e-300 * ufl.sin(x[0]))

    model, errors = burgers(Waving(), 10, 0.5, kind=Constant)
    assert abs(model.mover.velocity.x.array).max() > 0.1 and errors["h1_error"] < 1e-13


def test_ranks_agree_and_moving_pays():
    direct = Adaptivity(petsc={"pc_type": "lu"})
    ours, alone = (burgers(direct, 40, 0.2, 12, comm)[1] for comm in (COMM, MPI.COMM_SELF))
    assert ours == pytest.approx(alone, 1e-5)
    fixed = burgers(Adaptivity(MetricSettings("none")), 40, 0.2, 12)[1]
    assert ours["l2_error"] < fixed["l2_error"] / 3


@pytest.mark.slow
def test_burgers_beats_the_papers_best_row(folder):
    summary = Workspace(folder, COMM, False).run("burgers", "burgers", {})
    for key, theirs in paper.BURGERS["trace-log", "hessian"].items():
        ours = np.interp(paper.BURGERS_TIMES, column(summary, "t"), column(summary, key))
        assert np.all((ours <= theirs)[key == "h1_error" :])
