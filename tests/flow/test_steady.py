"""The parts of the default schedule, and PETSc's options for it."""

import re

import numpy as np
import pytest

from support import (
    COMM,
    annulus_arrays,
    execute,
    from_arrays,
    front,
    signed_volumes,
    square,
    vertices,
)
from tracemesh import HessianMetric, MeshMover
from tracemesh.flow.core.penalty import SlidingPenalty
from tracemesh.flow.steady.relaxation import Aitken
from tracemesh.geometry.boundary.constraints import Boundary, BoundarySettings
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.locate import Locator
from tracemesh.geometry.mesh.user_mesh import UserMesh


def iterate(update, start, epochs):
    """The fixed-point iteration ``x += length * update(x)``, with x spread over the ranks."""
    x, rule = np.array(start, float) / COMM.size**0.5, Aitken(COMM)
    lengths = []
    for _ in range(epochs):
        lengths.append(rule.step_length(update(x)))
        x += lengths[-1] * update(x)
    return np.linalg.norm(x), lengths


def test_a_contraction_takes_whole_steps():
    assert iterate(lambda x: -0.3 * x, [1, 0], 30)[1] == [1] * 30


def test_an_iteration_that_overshoots_is_damped():
    assert iterate(lambda x: -2.5 * x, [1, 0], 30)[0] < 1e-4


def test_an_iteration_that_circles_is_damped():
    turn = np.array([[0.5, -(0.75**0.5)], [0.75**0.5, 0.5]])  # whole steps go round for ever
    assert iterate(lambda x: turn @ x - x, [0.1, 0], 40)[0] < 1e-2


def test_the_penalty_tightens_against_uneven_sliding_and_is_released_again():
    mesh = UserMesh(from_arrays(*annulus_arrays()))
    frame = Frame(Locator(mesh), mesh.coordinates())
    walls = SlidingPenalty(Boundary(mesh, BoundarySettings(), np.eye(2)), volume_tolerance=0.005)
    ones = np.ones(mesh.grid.owned)

    def turned(by):
        z = frame.x @ [1, 1j]
        z *= np.exp(1j * by(np.angle(z)))
        return frame.moved(np.column_stack([z.real, z.imag]))

    assert walls.accept_or_tighten(frame, turned(lambda angle: 0.05), 0) and not walls.springs(
        ones, 1
    )
    penalties = []
    for attempt in range(3):
        assert not walls.accept_or_tighten(
            frame, turned(lambda angle: 0.5 * np.sin(angle)), attempt
        )
        penalties.append(walls.on_error)
    assert 0 < penalties[0] < penalties[1] < penalties[2]
    held = walls.springs(ones, 1).stiffness.any(axis=(1, 2))
    assert np.array_equal(held, mesh.grid.outer[: mesh.grid.owned])
    for _ in range(200):
        walls.release()
    assert walls.springs(ones, 0) is None


def moved(**options):
    mesh = square(24)
    return MeshMover(mesh, HessianMetric(front), petsc_options=options).move(), vertices(mesh)


@pytest.mark.parametrize(
    "options",
    [{"snes_error_if_not_converged": True}, {"snes_tpyo": 1}, {"ksp_type": "cg"}],
    ids=str,
)
def test_an_option_that_changes_nothing_leaves_the_solver_as_it_is(options):
    (report, mesh), (plain, expected) = moved(**options), moved()
    assert report.converged and report.secant_updates == plain.secant_updates > 0
    np.testing.assert_allclose(mesh, expected, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "gmres"},
        {"ksp_type": "minres"},
        {"pc_type": "jacobi"},
        {"snes_type": "newtonls"},
        {"snes_type": "ksponly"},
        {"snes_convergence_test": "skip"},
        {"snes_convergence_test": "default"},
    ],
    ids=str,
)
def test_another_sound_solver_finds_as_good_a_mesh(options):
    report = moved(**options)[0]
    assert report.converged and report.gain == pytest.approx(moved()[0].gain, rel=0.05)


@pytest.mark.serial
def test_every_solve_ends_for_a_true_reason(capfd):
    mover = MeshMover(
        square(24),
        HessianMetric(lambda x: np.tanh(100 * (x[1] - x[0] ** 2))),
        petsc_options={"snes_converged_reason": None, "snes_monitor": None},
    )
    assert mover.step(0.1) and mover.move().converged
    solves = re.findall(r"((?: +\d SNES .*\n)+).* due to (\w+)", capfd.readouterr().out)
    for lines, reason in solves:
        norms = [float(line.split()[-1]) for line in lines.splitlines()]
        has_fallen = norms[-1] <= 0.25 * norms[0]
        assert reason == ("CONVERGED_FNORM_RELATIVE" if has_fallen else "CONVERGED_ITS")
        assert has_fallen or len(norms) == 3
    assert len({reason for _, reason in solves}) == 2


@pytest.mark.serial
@pytest.mark.parametrize("scaling", ["jacobian", "scalar"])
def test_each_epoch_has_the_chosen_matrix_and_only_its_own_secant_pairs(capfd, scaling):
    options = {"snes_qn_scale_type": scaling, "qn_mat_type": "lmvmdfp", "snes_max_it": 2}
    mover = MeshMover(square(12), HessianMetric(front), petsc_options=options | {"snes_view": None})
    report, output = mover.move(tolerance=0, max_epochs=3), capfd.readouterr().out
    assert re.findall(r"type: (lmvm\w+)", output) == ["lmvmdfp"] * 3
    assert re.findall(r"Number of updates: (\d+)", output) == ["1"] * report.secant_updates


@pytest.mark.serial
def test_only_an_unused_option_is_listed_as_left():
    code = """
from mpi4py import MPI
import dolfinx, tracemesh
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 8)
mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(lambda x: x[0] ** 8))
assert mover.move(max_epochs=1).iterations == 3
"""
    options = "-tracemesh_snes_max_it 3 -tracemesh_snes_tpyo -options_left"
    result = execute(1, "-c", code, PETSC_OPTIONS=options)
    assert result.returncode == 0
    assert re.findall(r"Option left: name:-(tracemesh\w+)", result.stdout) == [
        "tracemesh_snes_tpyo"
    ]


def test_a_mesh_settles_round_a_small_obstacle():
    """The cells grow from the obstacle's size to 10,000 times that, as round an aerofoil."""
    points, cells = annulus_arrays(32, 48, inner=0.5)
    radii = np.linalg.norm(points, axis=1, keepdims=True)
    mesh = from_arrays(points / radii * 1e-4 ** (2 - 2 * radii), cells)
    before = signed_volumes(mesh)
    metric = HessianMetric(lambda x: np.tanh(8 * (x[0] + 0.6 * x[1] - 0.1)))
    report = MeshMover(mesh, metric).move()
    assert report.reason == "converged" and report.epochs <= 15 and report.gain > 1.8
    assert np.all(signed_volumes(mesh) / before > 0.02)
