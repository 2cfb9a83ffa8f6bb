"""The mover's state, where its calls meet."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.fem.petsc import LinearProblem
from payoff.program import DIRECT

import tracemesh
from support import COMM, ROOT, function, integral, square, tags, vertices, volume
from tracemesh import HessianMetric, InputError, MeshMover, PrescribedMetric


def front(x):
    return np.tanh(20 * (x[0] - 0.3))


def plane(x):
    return 1 + x[0] + 2 * x[1]


def solver(F, u, **more):
    return LinearProblem(
        *ufl.system(F), u=u, petsc_options_prefix="state_", petsc_options=DIRECT, **more
    )


def unchanging(mover, u, *levels):
    """The problem ∂u/∂t = 0."""
    w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    return solver(mover.time_derivative(v, w, *levels) * ufl.dx, u)


def distance(u, formula):
    exact = function(u.function_space.mesh, ("P", 1), formula)
    return COMM.allreduce(abs(u.x.array - exact.x.array).max(initial=0), max)


def test_moved_is_true_after_set_state_and_after_the_next_step():
    first, second = (MeshMover(square(8), HessianMetric(front)) for _ in "ab")
    for _ in range(60):
        first.step(0.1)
    assert not first.moved
    second.set_state(first.get_state())
    told = [second.moved] + [second.step(0.1) and second.moved for _ in range(2)]
    assert told == [True, True, False]


@pytest.mark.parametrize("metric", [None, HessianMetric(front)])
def test_a_state_of_another_domain_is_refused_after_a_displacement_too(metric):
    mover, large = MeshMover(square(6), metric), square(6)
    large.geometry.x[:] *= 5
    mover.step(0.1, displacement=lambda x: (0 * x[0], 0.01 * x[1]))
    with pytest.raises(InputError, match="another domain"):
        MeshMover(large, metric).set_state(mover.get_state())
    assert volume(large) == pytest.approx(25)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_the_state_of_each_release_opens(version):
    """Three steps on one rank, from format 2 on with a displacement of (0, y (1 + x) / 20).

    The sample of format 1, which had no input numbers, was given them when it was made.
    """
    state = dict(np.load(ROOT / f"tests/stored/state-{version}.npz"))
    mover = MeshMover(mesh := square(6), HessianMetric(front))
    mover.set_state([state])
    assert np.array_equal(vertices(mesh), state["x"][np.argsort(state["input_numbers"].ravel())])
    area = volume(mesh)
    assert area == pytest.approx(1 if version == 1 else (1.1**4 - 1.05**4) / 0.2, rel=1e-3)
    assert mover.step(0.1) and mover.move().converged
    assert volume(mesh) == pytest.approx(area, rel=1e-3)


def test_carry_reads_all_before_it_writes():
    a = function(square(3), ("P", 1), lambda x: x[0])
    b = function(square(4), ("P", 1), lambda x: x[1])
    tracemesh.carry({a: b, b: a})
    assert distance(a, lambda x: x[1]) < 1e-13 and distance(b, lambda x: x[0]) < 1e-13


def test_undo_updates_a_function_that_follows_since_the_step():
    mover = MeshMover(square(8), HessianMetric(front))
    mover.step(0.1)
    g = function(mover.mesh, ("P", 1), plane)
    mover.follow({g: plane})
    mover.undo()
    assert distance(g, plane) < 1e-13


def test_what_begins_to_follow_inside_at_ends_on_the_steps_mesh():
    mover = MeshMover(mesh := square(8), HessianMetric(front))
    mover.step(0.1)
    g = function(mesh, ("P", 1), front)
    with mover.at(0.5):
        part = dolfinx.mesh.create_submesh(mesh, 1, tags(mesh, 1, lambda x: x[1] < 1e-9).indices)
        mover.follow({g: plane}, part)
    assert distance(g, plane) < 1e-13
    assert np.array_equal(part[0].geometry.x, mesh.geometry.x[part[3]])


@pytest.mark.parametrize("order", [1, 2])
def test_a_move_between_a_step_and_its_solve_leaves_the_field_in_place(order):
    mover = MeshMover(mesh := square(16), HessianMetric(front), response_time=0.4)
    u, *levels = (function(mesh, ("P", 1), plane) for _ in range(order + 1))
    problem = unchanging(mover, u, *levels)
    mover.step(0.01)
    problem.solve()
    levels[-1].x.array[:] = levels[0].x.array
    levels[0].x.array[:] = u.x.array
    mover.step(0.01)
    dragged = distance(levels[0], plane)
    assert mover.move(carry=levels).gain > 1.2
    problem.solve()
    assert dragged > 0.005 and distance(u, plane) < dragged / 10


def test_a_form_that_is_first_made_inside_at_conserves():
    u = function(square(8), ("P", 1), lambda x: 1 + x[0] ** 2)
    old, before = u.copy(), integral(u * ufl.dx)
    mover = MeshMover(u.function_space.mesh, HessianMetric(front))
    mover.step(0.1)
    with mover.at(0.5):
        unchanging(mover, u, old).solve()
    assert integral(u * ufl.dx) == pytest.approx(before, abs=1e-12)


def test_one_rank_alone_may_read_every_property():
    mover = MeshMover(mesh := square(6), PrescribedMetric(plane))
    names = [name for name, member in vars(MeshMover).items() if isinstance(member, property)]
    assert {"velocity", "needs_remesh", "solver"} <= set(names)
    for stretch in (0.0, 2.0):
        mover.step(0.1, displacement=lambda x, stretch=stretch: (stretch * x[0], 0 * x[0]))
        mesh.geometry.x[:, 1] *= 1.01  # which a property must not take over
        if COMM.rank == 0:
            values = {name: getattr(mover, name) for name in names}
            assert values["needs_remesh"] == (stretch > 0)
    assert mover.step(0.1)


def test_a_progress_callback_may_query_the_mover():
    ends = []
    for is_curious in (False, True):
        mover = MeshMover(square(8), HessianMetric(front))
        mover.move(
            displacement=lambda x: (x[1] / 2, 0 * x[0]),
            progress=lambda _, mover=mover, is_curious=is_curious: is_curious and mover.quality(),
        )
        ends.append(vertices(mover.mesh))
    np.testing.assert_allclose(*ends, atol=1e-12)


@pytest.mark.parametrize("base", [Exception, RuntimeError, TypeError])
@pytest.mark.parametrize("where", ["progress", "field", "initial", "follow", "displacement", "pin"])
def test_an_exception_from_a_callback_on_one_rank_keeps_its_type(where, base):
    class Enough(base):
        def __init__(self, count, unit):
            super().__init__(f"{count} {unit}")

    def failing(otherwise):
        def callback(argument):
            if COMM.rank == COMM.size - 1:
                raise Enough(3, "times")
            return otherwise(argument)

        return callback

    mesh, metric = square(6), HessianMetric(front)
    u = function(mesh, ("P", 1), front)
    calls = {
        "progress": lambda: MeshMover(mesh, metric).move(progress=failing(str)),
        "field": lambda: MeshMover(mesh, HessianMetric(failing(front))).step(0.1),
        "initial": lambda: MeshMover(mesh, metric).move(initial={u: failing(front)}),
        "follow": lambda: MeshMover(mesh, metric).follow({u: failing(front)}),
        "displacement": lambda: MeshMover(mesh).step(0.1, displacement=failing(lambda x: x[:2])),
        "pin": lambda: MeshMover(mesh, pinned=failing(lambda x: x[0] > 2)),
    }
    with pytest.raises(Enough, match="^3 times$"):
        calls[where]()


def test_a_stabilised_test_function_is_refused_and_the_advice_keeps_a_constant():
    mesh, t, dt = square(12), [0.0], 0.01
    u = function(mesh, ("P", 1), lambda x: 1 + 0 * x[0])
    old, w, v = u.copy(), ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    mover = MeshMover(mesh, HessianMetric(lambda x: front([x[0] - t[0] - 0.3 * x[1] ** 2])))
    wind = ufl.as_vector([1.0, 0.3])
    b = wind - mover.velocity
    tau = tracemesh.cell_width(mesh, b) / (2 * ufl.sqrt(ufl.dot(b, b)))
    s = tau * ufl.dot(b, ufl.grad(v))
    for test in (v + s, v + tau * v, v.dx(0)):
        with pytest.raises(InputError, match="SUPG"):
            mover.time_derivative(test, w, old)
    rate = (w - old) / dt - ufl.dot(ufl.grad(w), mover.velocity)
    F = mover.time_derivative(v, w, old) + rate * s + ufl.dot(wind, ufl.grad(w)) * (v + s)
    inlet = dolfinx.fem.locate_dofs_geometrical(u.function_space, lambda x: x[:2].min(0) < 1e-9)
    condition = dolfinx.fem.dirichletbc(1.0, inlet, u.function_space)
    problem = solver(F * ufl.dx(degree=3), u, bcs=[condition])
    for _ in range(10):
        old.x.array[:] = u.x.array
        t[0] += dt
        assert mover.step(dt) and mover.moved
        problem.solve()
    assert distance(u, lambda x: 1 + 0 * x[0]) < 1e-10
