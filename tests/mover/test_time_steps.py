"""The default time step: it follows the flow, skips epochs at no cost, rests, and warns."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from payoff import transient
from payoff.evolutions import PROGRAMS, nagumo

from support import COMM, front, function, square, vertices
from tracemesh import HessianMetric, InputError, MeshMover
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.flow.steady.schedule import SteadySchedule
from tracemesh.mover import integrator, prediction

WIDTH = 1 / 60
GAUSSIAN = replace(PROGRAMS["spreading Gaussian"], steps=50, order=1, samples=1)


def wave(t):
    return lambda x: np.tanh((x[0] + 0.15 * np.sin(3 * x[1]) - 0.2 - t) / WIDTH)


def follower(n=16, **more):
    u = function(square(n), ("P", 1), wave(0))
    mover = MeshMover(u.function_space.mesh, HessianMetric(u), **more)
    mover.move(initial={u: wave(0)})
    return mover, u


def gain(program, n=0):
    fixed, moved = (transient.run(program, COMM, how, n).error for how in ("uniform", "moved"))
    return fixed / moved


@pytest.fixture
def epochs(monkeypatch):
    """A list that grows with each epoch of a time step."""
    calls, step = [], SteadySchedule.epoch
    monkeypatch.setattr(SteadySchedule, "epoch", lambda *args: calls.append(0) or step(*args))
    return calls


@pytest.mark.long
@pytest.mark.parametrize(("widths", "least_gain"), [(0.5, 2), (3, 1)])
def test_the_mesh_holds_a_fast_front_at_both_ends_of_a_step(widths, least_gain):
    (mover, u), fixed = follower(), square(16)
    for step, t in enumerate(widths * WIDTH * np.arange(9)):
        u.interpolate(wave(t))
        assert mover.step(1.0)
        for field in (wave(t), wave(t + widths * WIDTH))[: 1 + (step > 0)]:
            moved = interpolation_error(mover.mesh, field)
            assert moved < interpolation_error(fixed, field) / least_gain


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "changes", "least_gain"),
    [
        ("porous medium, 2D", {"steps": 100}, 1.5),
        # At any one time, the error depends on where the kink lies within its cell.
        ("porous medium, 1D", {"order": 1, "samples": 10}, 1.5),
        ("one peak fades, another appears", {"order": 1, "size": 20}, 1.5),
        ("blow-up", {"steps": 100, "size": 24}, 2),
        ("Nagumo, 2D", {"adapts_first": False, "size": 24, "steps": 200}, 2),
    ],
)
def test_a_field_that_changes_its_shape_gains(name, changes, least_gain):
    assert gain(replace(PROGRAMS[name], **{"samples": 1} | changes)) > least_gain


@pytest.mark.long
@pytest.mark.parametrize("adapt", [False, True])
def test_long_euler_steps_of_a_spreading_gaussian_are_not_harmed(adapt, recwarn):
    assert gain(replace(GAUSSIAN, adapts_first=adapt)) > 1 / 1.1
    assert not [each for each in recwarn if each.category is UserWarning]


@pytest.mark.long
def test_the_plain_form_warns_once_where_it_does_harm():
    with pytest.warns(UserWarning, match="time_derivative.*shorter time steps") as caught:
        assert gain(replace(GAUSSIAN, is_plain=True), 30) < 0.5
    assert [each.filename.endswith("schemes.py") for each in caught] == [True]


@pytest.mark.long
@pytest.mark.parametrize("name", ["merging shocks, 1D", "porous medium, 1D"])
def test_the_plain_form_is_silent_where_it_gains(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert gain(replace(PROGRAMS[name], is_plain=True, order=1, steps=100)) > 1.2


@pytest.mark.long
def test_a_reaction_front_gains_as_much_with_few_epochs(epochs, monkeypatch):
    program = nagumo(2, 0.02, end=0.1, steps=80, size=16, samples=1)
    skipping = gain(program)
    assert skipping > 5 and len(epochs) < program.steps / 3
    monkeypatch.setattr(integrator, "LONGEST", 1)
    assert gain(program) < 1.1 * skipping


@pytest.mark.serial
def test_an_unknown_that_answers_the_motion_does_not_keep_the_mesh_swinging(monkeypatch):
    """The metric sees Cahn-Hilliard's chemical potential."""
    program = replace(PROGRAMS["Cahn-Hilliard"], end=0.015, steps=150, size=32, reference=96)
    reference = transient.reference_solution(program, COMM)

    def error(how):
        return transient.run(program, COMM, how, reference=reference).error

    damped = error("moved")
    assert damped < error("uniform") / 2
    monkeypatch.setattr(prediction, "RECOVERY", 2)  # which undoes each halving at once
    assert error("moved") > 2 * damped


def test_a_slow_field_is_followed_without_a_stop():
    mover, u = follower(10)
    for step in range(1, 41):
        u.interpolate(wave(2e-4 * step))
        assert mover.step(1.0) and mover.moved


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.long
def test_a_steady_field_is_reached_and_a_still_step_changes_no_matrix(order):
    mesh = square(10)
    u, before = function(mesh, ("P", 1), front), interpolation_error(mesh, front)
    mover = MeshMover(mesh, HessianMetric(u), velocity_order=order)
    for _ in range(40):
        x, velocity = mesh.geometry.x.copy(), mover.velocity.x.array.copy()
        u.interpolate(front)
        assert mover.step(0.1)
        if not mover.moved:
            break
    assert not mover.moved and np.array_equal(x, mesh.geometry.x)
    np.testing.assert_allclose(mover.velocity.x.array, velocity, atol=1e-9)
    assert interpolation_error(mesh, front) < before / 2


@pytest.mark.parametrize("response_time", [None, 2.0])
def test_noise_on_a_steady_field_moves_nothing_and_costs_no_epoch(epochs, response_time):
    mesh, random = square(10), np.random.default_rng(0)

    def noisy(x):  # the second component is noise alone
        return np.array([front(x), 0 * x[0]]) + 1e-9 * random.random((2, x.shape[1]))

    u = function(mesh, ("P", 1, (2,)), noisy)
    mover = MeshMover(mesh, HessianMetric(u), response_time=response_time)
    mover.move(initial={u: noisy})
    for step in range(50):
        if step == 30:
            epochs.clear()
        u.interpolate(noisy)
        u.x.scatter_forward()
        assert mover.step(1.0) and not (step >= 30 and mover.moved)
    assert not epochs


def test_an_adapted_mesh_stays_when_its_field_dies_away():
    mover, u = follower(8)
    first, random = vertices(mover.mesh), np.random.default_rng(0)
    for _ in range(4):
        u.x.array[:] = 1 + 1e-9 * random.random(len(u.x.array))
        u.x.scatter_forward()
        assert mover.step(0.1) and not mover.moved
    assert np.array_equal(vertices(mover.mesh), first)


@pytest.mark.parametrize("speed", [0, 2e-4])
def test_a_sudden_change_is_answered_at_once(speed):
    mover, u = follower(10)
    for step in range(12):
        u.interpolate(wave(speed * step))
        mover.step(1.0)
    first = vertices(mover.mesh)
    u.interpolate(wave(0.4))
    assert mover.step(1.0) and abs(vertices(mover.mesh) - first).max() > 0.05


def test_steps_of_any_length_keep_up_with_a_front():
    (mover, u), t = follower(), 0.0
    for dt in np.repeat([1e-3, 1e-6, 8e-3, 1e-4, 4e-3], 9):
        u.interpolate(wave(t))
        assert mover.step(dt)
        t += dt
    fixed = interpolation_error(square(16), wave(t))
    assert interpolation_error(mover.mesh, wave(t)) < fixed / 5


def test_a_state_from_between_two_epochs_repeats_the_steps():
    (first, u), (second, v) = follower(10), follower(10)
    has_resumed = False
    for step in range(22):
        if 10 <= step < 16 and not has_resumed and first.get_state()["remaining"] > 0:
            second.set_state(first.get_state())
            has_resumed = True
        for mover, field in [(first, u), (second, v)][: 1 + has_resumed]:
            field.interpolate(wave(0.001 * step))
            mover.step(1.0)
    assert second.moved
    np.testing.assert_allclose(vertices(first.mesh), vertices(second.mesh), atol=1e-11)


def test_a_state_of_format_2_goes_on_toward_its_goal():
    mover, u = follower(10)
    now = mover.get_state()
    x, way = now["x"], 0.03 * (mover.reference_coordinates - now["x"])
    state = {key: now[key] for key in ("x", "start", "dt", "landing", "shift", "tether")}
    state |= {"goal": x + way, "origin": x, "target": x + 2 * way, "drift": 0 * x}
    state |= {"values": wave(0)(x.T)[:, None], "elapsed": 1.0, "remaining": 3.0, "age": 5.0}
    state |= {"is_near": 1.0, "is_still": 0.0, "is_steady": 0.0}
    with pytest.raises(InputError, match="lacks some of its entries"):
        mover.set_state({key: value for key, value in state.items() if key != "target"})
    mover.set_state(state)
    assert mover.step(1.0)
    np.testing.assert_allclose(mover.mesh.geometry.x[:, :2], x + way / 3, atol=1e-12)
