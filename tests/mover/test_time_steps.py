"""The default time step: it keeps up, does no harm, rests, and says when it has."""

import numpy as np
import pytest
from payoff import transient
from payoff.evolutions import PROGRAMS, nagumo

from support import COMM, front, function, square, vertices
from tracemesh import HessianMetric, MeshMover
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.mover.tracking import Tracker

WIDTH = 1 / 60


def wave(t):
    return lambda x: np.tanh((x[0] + 0.15 * np.sin(3 * x[1]) - 0.2 - t) / WIDTH)


def follower(n=16, **more):
    u = function(square(n), ("P", 1), wave(0))
    mover = MeshMover(u.function_space.mesh, HessianMetric(u), **more)
    mover.move(initial={u: wave(0)})
    return mover, u


@pytest.mark.long
@pytest.mark.parametrize("widths", [0.5, 3])
def test_the_mesh_holds_a_fast_front_at_both_ends_of_a_step(widths):
    (mover, u), fixed = follower(), square(16)
    for t in widths * WIDTH * np.arange(1, 9):
        u.interpolate(wave(t))
        assert mover.step(1.0)
        for field in (wave(t), wave(t + widths * WIDTH)):
            assert interpolation_error(mover.mesh, field) < interpolation_error(fixed, field) / 2


@pytest.mark.long
@pytest.mark.parametrize("adapt", [False, True])
def test_long_euler_steps_of_a_spreading_gaussian_are_not_harmed(adapt):
    program = PROGRAMS["the same, 50 Euler steps"]
    fixed, moved = (
        transient.run(program, COMM, how, 50, adapt=adapt)[0] for how in ("uniform", "moved")
    )
    assert transient.error(program, moved) < 1.1 * transient.error(program, fixed)


@pytest.mark.long
def test_a_reaction_front_gains_with_few_epochs(monkeypatch):
    looks, look = [], Tracker._look
    monkeypatch.setattr(Tracker, "_look", lambda *args: looks.append(0) or look(*args))
    program = nagumo(2, 0.02, end=0.1, steps=80, size=16)
    fixed, moved = (transient.run(program, COMM, how, 16)[0] for how in ("uniform", "moved"))
    assert transient.error(program, moved) < transient.error(program, fixed) / 5
    assert len(looks) < program.steps / 3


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


def test_an_adapted_mesh_stays_when_its_field_dies_away():
    mover, u = follower(8)
    first, random = vertices(mover.mesh), np.random.default_rng(0)
    for _ in range(4):
        u.x.array[:] = 1 + 1e-9 * random.random(len(u.x.array))
        u.x.scatter_forward()
        assert mover.step(0.1) and not mover.moved
    assert np.array_equal(vertices(mover.mesh), first)


def test_a_sudden_change_is_answered_at_once():
    mover, u = follower(10)
    for _ in range(12):
        u.interpolate(wave(0))
        mover.step(1.0)
    first = vertices(mover.mesh)
    u.interpolate(wave(0.4))
    assert mover.step(1.0) and abs(vertices(mover.mesh) - first).max() > 0.05


def test_a_state_from_between_two_epochs_repeats_the_steps():
    (first, u), (second, v) = follower(10), follower(10)
    for step in range(14):
        if step == 6:
            assert first.get_state()["remaining"] > 0
            second.set_state(first.get_state())
        for mover, field in [(first, u), (second, v)][: 1 + (step >= 6)]:
            field.interpolate(wave(0.002 * step))
            mover.step(1.0)
    assert second.moved
    np.testing.assert_allclose(vertices(first.mesh), vertices(second.mesh), atol=1e-11)
