"""BDF2 goes on across a remesh at full order, if both time levels are carried."""

import gc
import weakref

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl

from support import COMM, function, integral, square
from tracemesh import MeshMover, PrescribedMetric, carry

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Decay:
    """``u' = -rate u`` on a mesh that follows a travelling bump.

    P1 holds a linear field exactly on every mesh, so its error is that of the time scheme.
    """

    def __init__(self, mesh, form, t, dt, rate=1.0):
        self.form, self.dt, self.t = form, dt, dolfinx.fem.Constant(mesh, t)
        self.u, self.old, self.older, self.similar, self.coefficient = (
            function(mesh, ("P", 1), lambda x, c=c: c + 0 * x[0]) for c in (0, 0, 0, 0, 50)
        )
        self.x = x = ufl.SpatialCoordinate(mesh)
        metric = PrescribedMetric(1 + 3 * ufl.exp(-((4 * (x[0] - 0.3 - 0.4 * self.t)) ** 2)))
        self.mover = mover = MeshMover(mesh, metric, velocity_order=2 if form == "plain" else 1)
        w, v = ufl.TrialFunction(self.u.function_space), ufl.TestFunction(self.u.function_space)
        self.weights = dolfinx.fem.Constant(mesh, np.array([1.5, -2, 0.5] if t else [1.0, -1, 0]))
        slope = sum(c * f for c, f in zip(self.weights, [w, self.old, self.older], strict=True))
        slope *= v / dt
        if form == "plain":
            slope -= ufl.dot(mover.velocity, ufl.grad(w)) * v
        elif form != "remap":
            slope = mover.time_derivative(v, w, self.old, self.older)
        F = (slope + rate * w * v) * ufl.dx
        if form == "moving domain":
            F -= w * ufl.dot(mover.swept_velocity(2), ufl.FacetNormal(mesh)) * v * ufl.ds
        self.problem = dolfinx.fem.petsc.LinearProblem(
            *ufl.system(F), u=self.u, petsc_options_prefix="decay_", petsc_options=DIRECT
        )

    def shift(self):
        self.older.x.array[:] = self.old.x.array
        self.old.x.array[:] = self.u.x.array

    def step(self, shifts):
        if shifts == "first":
            self.shift()
        self.t.value += self.dt
        stretch = (lambda x: 0.2 * self.dt * x[:2]) if self.form == "moving domain" else None
        levels = [self.old, self.older] if self.form == "remap" else []
        self.mover.step(self.dt, carry=levels, displacement=stretch)
        if shifts == "after the step":
            self.shift()
        self.problem.solve()
        self.weights.value = [1.5, -2, 0.5]
        self.similar.x.array[:] = 0.95 * self.u.x.array
        if shifts == "last":
            self.shift()


def run(steps, names, *, form="ALE", shifts="first", first=lambda x: 1 + x[0], **more):
    """Remesh after every other step, so that restarts would lower the order."""
    now = Decay(square(6), form, 0.0, 1 / max(steps, 1), **more)
    now.mover.move()
    for each in (now.u, now.old):
        each.interpolate(first)
    for step in range(1, steps + 1):
        now.step(shifts)
        if step % 2 == 0 and step < steps:
            last, mesh = now, now.mover.remesh().mesh
            now = Decay(mesh, form, step / steps, 1 / steps, **more)
            for group in names.split(";"):
                pairs = {getattr(now, name): getattr(last, name) for name in group.split()}
                carry(pairs, conserve=True)
    return now


def error(now):
    return integral((now.u - np.exp(-1) * (1 + now.x[0])) ** 2 * ufl.dx) ** 0.5


@pytest.mark.parametrize(
    "names, more",
    [
        ("u old", {}),
        ("old; older coefficient u", {"shifts": "after the step"}),
        ("old older", {"shifts": "last"}),
        ("u old older", {"form": "moving domain"}),
        ("u old", {"form": "plain"}),
        ("u old", {"form": "remap"}),
    ],
    ids=["ALE", "two calls", "shifted last", "moving domain", "plain", "remap"],
)
def test_the_order_is_two(names, more):
    """Without remeshing the error is 0.27 dt². With restarts it is 0.2 dt."""
    for steps in (8, 24):
        assert error(run(steps, names, **more)) < 0.4 / steps**2


@pytest.mark.parametrize(
    "names, shifts",
    [("u coefficient", "first"), ("u old coefficient", "last"), ("old similar", "last")],
)
def test_with_one_level_it_restarts_with_eulers_method(names, shifts):
    """The earlier level is zero then, and BDF2 would be wrong by a third."""
    assert 3e-3 < error(run(16, names, shifts=shifts)) < 0.02


@pytest.mark.parametrize("names, shifts", [("old; u", "first"), ("similar u old older", "last")])
def test_the_integral_is_conserved(names, shifts):
    def hill(x):
        return np.exp(-8 * (x[0] - 0.5) ** 2 - 4 * x[1] ** 2)

    first = integral(run(0, "", first=hill).u * ufl.dx)
    now = run(8, names, shifts=shifts, first=hill, rate=1e-300)
    assert integral(now.u * ufl.dx) == pytest.approx(first, rel=1e-12)


def test_an_unknown_at_rest_and_parts_of_a_mixed_function_do_not_restart_the_others():
    def with_more(problem):
        mesh, V = problem.mover.mesh, problem.u.function_space
        resting = [dolfinx.fem.Function(V) for _ in range(2)]
        problem.mover.time_derivative(ufl.TestFunction(V), ufl.TrialFunction(V), *resting)
        mixed = basix.ufl.mixed_element([V.ufl_element()] * 2)
        return problem, dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, mixed)).sub(0)

    now, part = with_more(Decay(square(6), "ALE", 0.0, 1 / 16))
    now.u.interpolate(lambda x: 1 + x[0])
    for step in range(1, 17):
        now.step("first")
        last, last_part = now, part
        now, part = with_more(Decay(now.mover.remesh().mesh, "ALE", step / 16, 1 / 16))
        carry({now.u: last.u, now.old: last.old, part: last_part})
    assert error(now) < 0.5 / 16**2


def test_a_rejected_step_on_either_mesh_changes_nothing():
    results = []
    for rejects in (False, True):
        last = run(2, "", first=lambda x: np.exp(x[0]))
        last.shift()
        if rejects:
            last.mover.step(0.1)
            last.mover.undo()
        now = Decay(last.mover.remesh().mesh, "ALE", 1.0, 0.5)
        carry({now.old: last.old, now.older: last.older}, conserve=True)
        if rejects:
            now.mover.step(0.1)
            now.mover.undo()
        now.step("last")
        results.append(integral(now.u * ufl.dx))
    assert results[1] == pytest.approx(results[0], rel=1e-12)


def test_a_mesh_with_steps_of_its_own_keeps_them():
    """As when two meshes are coupled."""
    errors = []
    for is_coupled in (False, True):
        one, other = (Decay(square(n), "ALE", 0.0, 1 / 8) for n in (5, 6))
        for each in (one, other):
            each.u.interpolate(lambda x: 1 + x[0])
        for _ in range(8):
            one.step("first"), other.step("first")
            carry({other.coefficient: one.u, other.similar: one.old} if is_coupled else {})
        errors.append(error(other))
    assert errors[1] == pytest.approx(errors[0], rel=1e-9)


def test_a_mesh_does_not_keep_the_next_ones_alive():
    old = run(2, "")
    new = Decay(old.mover.remesh().mesh, "ALE", 1.0, 0.5)
    carry({new.u: old.u, new.old: old.old})
    mesh = weakref.ref(new.mover.mesh)
    del new
    gc.collect()
    assert COMM.allreduce(mesh() is not None) == 0
