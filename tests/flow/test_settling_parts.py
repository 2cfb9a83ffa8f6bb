"""The parts of the default schedule, each alone."""

import numpy as np
import pytest

from support import COMM, annulus_arrays, from_arrays
from tracemesh.flow.settling import budget, hold, relaxation, stopping
from tracemesh.geometry.boundary.constraints import Boundary, BoundarySettings
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.locate import Locator
from tracemesh.geometry.mesh.user_mesh import UserMesh


def iterate(update, start, epochs):
    """The fixed-point iteration ``x += length * update(x)``, with x spread over the ranks."""
    x, rule = np.array(start, float) / COMM.size**0.5, relaxation.Relaxation(COMM)
    lengths = []
    for _ in range(epochs):
        rule.update(update(x))
        x += rule.length * update(x)
        lengths.append(rule.length)
    return np.linalg.norm(x), lengths


def test_a_contraction_takes_whole_steps():
    assert iterate(lambda x: -0.3 * x, [1, 0], 30)[1] == [1] * 30


def test_an_iteration_that_overshoots_is_damped():
    assert iterate(lambda x: -2.5 * x, [1, 0], 30)[0] < 1e-4


def test_an_iteration_that_circles_is_damped():
    turn = np.array([[0.5, -(0.75**0.5)], [0.75**0.5, 0.5]])  # whole steps go round for ever
    assert iterate(lambda x: turn @ x - x, [0.1, 0], 40)[0] < 1e-2


def test_a_short_step_does_not_look_settled():
    weak = stopping.Strain(found=0.01, progress=0.02)
    assert weak.remaining == pytest.approx(0.5) and weak.fell_short
    assert stopping.Strain(found=0.01, progress=0).remaining == np.inf
    assert stopping.Strain(found=0.01, progress=0.9, control=0.3).remaining == 0.3
    assert not stopping.Strain(found=0.01, progress=0.9).fell_short


def test_solves_are_rough_only_far_from_rest_and_not_for_ever():
    guess = np.ones((3, 2))
    rough = budget.Budget.for_move(guess, epoch=2, last_strain=1.0)
    assert rough.cycles > 0 and rough.guess is guess
    assert budget.Budget.for_move(guess, epoch=2, last_strain=0.01).cycles == 0
    assert budget.Budget.for_move(guess, epoch=50, last_strain=1.0).cycles == 0


def test_the_hold_tightens_against_uneven_sliding_and_slackens_again():
    mesh = UserMesh(from_arrays(*annulus_arrays()))
    frame = Frame(Locator(mesh), mesh.coordinates())
    walls = hold.Hold(Boundary(mesh, BoundarySettings(), np.eye(2)), volume_tolerance=0.005)

    def turned(by):
        z = frame.x @ [1, 1j]
        z *= np.exp(1j * by(np.angle(z)))
        return frame.moved(np.column_stack([z.real, z.imag]))

    assert walls.allows(frame, turned(lambda angle: 0.05), 0) and walls.springs(frame, 1) is None
    penalties = []
    for attempt in range(3):
        assert not walls.allows(frame, turned(lambda angle: 0.5 * np.sin(angle)), attempt)
        penalties.append(walls.wall_penalty)
    assert 0 < penalties[0] < penalties[1] < penalties[2]
    held = walls.springs(frame, 1).stiffness.any(axis=(1, 2))
    assert np.array_equal(held, mesh.grid.outer[: mesh.grid.owned])
    for _ in range(200):
        walls.slacken()
    assert walls.springs(frame, 0) is None
