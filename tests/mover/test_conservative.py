"""`time_derivative` keeps integrals and constants under any motion, at its scheme's order."""

from contextlib import nullcontext
from dataclasses import replace

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.fem.petsc import LinearProblem
from payoff.evolutions import PROGRAMS
from payoff.program import DIRECT
from payoff.schemes import scheme as scheme_of

from cells import block
from support import COMM, function, integral, square
from tracemesh import HessianMetric, InputError, MeshMover, PrescribedMetric

SCHEMES = ["Euler", "Crank-Nicolson", "BDF2"]


def transported(mesh, scheme, first, steps, end=0.4, degree=1):
    """In a swirl that passes no side, on a mesh that a swinging metric throws about."""
    x, t = ufl.SpatialCoordinate(mesh), dolfinx.fem.Constant(mesh, 0.0)
    metric = PrescribedMetric(
        ufl.exp(2 * ufl.sin(6 * t) * (x[0] + x[len(x) - 1] ** 2)), smoothing=0
    )
    mover = MeshMover(mesh, metric, response_time=0.05, petsc_options={"pc_type": "lu"})
    u, old, older = (function(mesh, ("P", degree), first) for _ in range(3))
    new, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    F = mover.time_derivative(v, new, old, older if scheme == "BDF2" else None) * ufl.dx
    if len(x) == 2 and mesh.topology.cell_name() == "triangle":
        swirl = ufl.curl(16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])) / 8
        F -= (
            ((new + old) / 2 if scheme == "Crank-Nicolson" else new)
            * ufl.dot(swirl, ufl.grad(v))
            * ufl.dx
        )
    problem = LinearProblem(*ufl.system(F), u=u, petsc_options_prefix="ale_", petsc_options=DIRECT)
    masses, farthest = [integral(u * ufl.dx)], 0
    for dt in steps / np.sum(steps) * end:
        older.x.array[:], old.x.array[:] = old.x.array, u.x.array
        t.value += dt
        assert mover.step(dt)
        with mover.at(0.5) if scheme == "Crank-Nicolson" else nullcontext():
            problem.solve()
        masses.append(integral(u * ufl.dx))
        farthest = max(
            farthest, abs(mesh.geometry.x[:, : len(x)] - mover.reference_coordinates).max(initial=0)
        )
    assert COMM.allreduce(farthest, max) > 0.05
    return u, np.array(masses)


@pytest.mark.parametrize(
    "cell, scheme",
    [("triangle", scheme) for scheme in SCHEMES]
    + [("interval", "Euler"), ("quadrilateral", "BDF2"), ("tetrahedron", "Crank-Nicolson")],
)
def test_mass_and_constants_are_kept(cell, scheme):
    steps = np.array([1, 2, 1, 3.0])
    _, masses = transported(block(cell, n=5), scheme, lambda x: np.tanh(9 * x[0] - 3), steps)
    assert np.ptp(masses) < 1e-13
    u, _ = transported(block(cell, n=5), scheme, lambda x: 3 + 0 * x[0], steps)
    np.testing.assert_allclose(u.x.array, 3, atol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("scheme, order", list(zip(SCHEMES, [1, 2, 2], strict=True)))
def test_the_order_in_time(scheme, order):
    def error(count):
        mesh = block("interval", n=20)
        u, _ = transported(mesh, scheme, lambda x: np.sin(3 * x[0]), np.ones(count), degree=4)
        return integral((u - ufl.sin(3 * ufl.SpatialCoordinate(mesh)[0])) ** 2 * ufl.dx) ** 0.5

    assert np.log2(error(20) / error(40)) > order - 0.3


@pytest.mark.long
def test_cahn_hilliard_keeps_its_mass():
    program = replace(PROGRAMS["Cahn-Hilliard"], end=0.01, steps=30)
    solver = scheme_of(program, program.mesh(COMM, 16), moving=True, response_time=1e-3)
    solver.start()
    mass = integral(solver.field * ufl.dx)
    for _ in range(30):
        solver.step(program.end / 30)
        assert solver.mover.moved and abs(integral(solver.field * ufl.dx) - mass) < 1e-12


def test_levels_of_another_shape_are_refused():
    mesh = block("triangle")
    mover, u = MeshMover(mesh, PrescribedMetric(1)), function(mesh, ("P", 1), lambda x: x[0])
    with pytest.raises(InputError, match="one shape"):
        mover.time_derivative(ufl.TestFunction(u.function_space), u, mover.swept_velocity())


@pytest.mark.parametrize(("levels", "renewed"), [(1, [0, 3, 6]), (2, [0, 1, 3, 4, 6, 7])])
def test_moved_tells_of_every_change_in_the_matrix_of_a_still_mesh(levels, renewed):
    mesh = square(4)
    u = function(mesh, ("P", 1), lambda x: x[0])
    mover = MeshMover(mesh, HessianMetric(u))
    rate = mover.time_derivative(u, u, *[function(mesh, ("P", 1), lambda x: x[1] ** 2)] * levels)
    kept, told = integral(rate * ufl.dx), []
    for step, dt in enumerate([0.1] * 3 + [0.2] * 6):
        if step == 6:
            mover.move()
        mover.step(dt)
        if mover.moved:
            kept = integral(rate * ufl.dx)
            told.append(step)
        assert integral(rate * ufl.dx) == pytest.approx(kept, rel=1e-13)
    assert told == renewed


def test_moved_tells_that_a_move_has_ended_the_velocity():
    mesh = square(4)
    mover = MeshMover(mesh)
    speed = ufl.inner(mover.velocity, mover.velocity) * ufl.dx
    mover.step(0.1, displacement=(0.1, 0))
    assert integral(speed) == pytest.approx(1)
    mover.move()
    mover.step(0.1)
    assert mover.moved and integral(speed) < 1e-20
