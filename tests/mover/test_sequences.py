"""Random sequences of calls. Hypothesis draws them on rank 0, and the other ranks replay them."""

import functools
import gc
from contextlib import nullcontext

import dolfinx
import numpy as np
import pytest
import ufl
from hypothesis import HealthCheck, Phase, settings, stateful, strategies
from hypothesis.stateful import initialize, precondition, rule

from support import COMM, function, square
from tracemesh import HessianMetric, InputError, MeshMover, PublishedSchedule

LENGTHS = strategies.sampled_from([0.1, 0.1, 0.3])
RISES = strategies.sampled_from([0, 0, 0.04, -0.03])


class Refusal(Exception):
    pass


def is_same(first, second):
    """Whether two dicts of arrays agree bit for bit, on all ranks."""
    same = first.keys() == second.keys() and all(np.array_equal(first[k], second[k]) for k in first)
    return COMM.allreduce(same, min)


def on_all_ranks(method):
    """Hypothesis takes constants from the loaded modules, so ranks would not draw alike."""

    @functools.wraps(method)
    def announced(self, **arguments):
        if COMM.rank == 0:
            COMM.bcast((method.__name__, arguments))
        method(self, **arguments)

    return announced


class Calls(stateful.RuleBasedStateMachine):
    """A user who assembles whenever ``moved`` says so."""

    kind = ""

    @initialize(order=strategies.sampled_from([1, 2]))
    @on_all_ranks
    def set_up(self, order):
        self.mesh, self.place, self.broken = square(4), 0.3, ""
        self.u = function(self.mesh, ("P", 1), self.front)
        self.mover = MeshMover(
            self.mesh,
            None if self.kind == "no metric" else HessianMetric(self.formula("field")),
            velocity_order=order,
            schedule=PublishedSchedule(epochs=1, steps=1) if self.kind == "published" else None,
        )
        self.followers = [self.u.copy()]
        self.mover.follow({self.followers[0]: self.formula("follower")})
        w, v = ufl.TrialFunction(self.u.function_space), ufl.TestFunction(self.u.function_space)
        rate = self.mover.time_derivative(v, w, *[2 * w, 5 * w][:order])
        transport = (ufl.dot(self.mover.velocity, ufl.grad(w)) + w) * v
        self.forms = [dolfinx.fem.form(each * ufl.dx) for each in (rate, transport)]
        self.assembled, self.before_last_call, self.saved = self.matrices(), None, []

    @on_all_ranks
    def teardown(self):
        """MPI has only so many communicators, and each mesh and function holds some."""
        if hasattr(self, "mover"):
            self.mover.close()
            self.mover = self.mesh = self.u = self.followers = self.forms = None
            gc.collect(1)

    def front(self, x):
        return np.tanh(8 * (x[0] - self.place))

    def formula(self, name):
        def values(x):
            if self.broken == name and COMM.rank == COMM.size - 1:
                raise Refusal
            return self.front(x)

        return values

    def displacement(self, rise):
        return (lambda x: (0 * x[0], rise * x[1])) if rise and self.kind != "published" else None

    def matrices(self):
        return {i: dolfinx.fem.assemble_matrix(a).data.copy() for i, a in enumerate(self.forms)}

    def observe(self):
        """All that a user can see, but ``moved``."""
        seen = {"nodes": self.mesh.geometry.x.copy(), "needs_remesh": self.mover.needs_remesh}
        functions = [self.u, self.mover.velocity, self.followers[0]]
        seen |= {f"function {i}": each.x.array.copy() for i, each in enumerate(functions)}
        return seen | self.matrices() | self.mover.get_state()

    def check_moved(self):
        assert COMM.allreduce(self.mover.moved) in (0, COMM.size)
        if self.mover.moved:
            self.assembled = self.matrices()
        assert is_same(self.assembled, self.matrices())
        assert COMM.allreduce(np.allclose(self.followers[-1].x.array, self.expected()), min)

    def expected(self):
        if len(self.followers) == 1:  # undo restores its values for an earlier front
            return self.followers[0].x.array
        return self.u.function_space.tabulate_dof_coordinates()[:, 0]

    @rule(place=strategies.sampled_from([0.3, 0.32, 0.6]))
    @on_all_ranks
    def change_the_field(self, place):
        self.place = place

    @rule(dt=LENGTHS, rise=RISES, count=strategies.sampled_from([1, 1, 6]))
    @on_all_ranks
    def step(self, dt, rise, count):
        for _ in range(count):
            self.before_last_call = self.observe()
            self.mover.step(dt, displacement=self.displacement(rise))
            self.check_moved()

    @rule(dt=LENGTHS, count=strategies.sampled_from([1, 4]))
    @on_all_ranks
    def step_and_remap(self, dt, count):
        for _ in range(count):
            self.before_last_call = self.observe()
            self.mover.step(dt, carry=[self.u], conserve=True)
            self.check_moved()

    @rule(rise=RISES)
    @on_all_ranks
    def move(self, rise):
        self.before_last_call = self.observe()
        self.mover.move(carry=[self.u], displacement=self.displacement(rise), max_epochs=3)
        self.check_moved()

    @rule()
    @on_all_ranks
    def undo(self):
        if self.before_last_call is None:
            return self.fails(InputError, self.mover.undo)
        self.mover.undo()
        assert is_same(self.before_last_call, self.observe())
        self.before_last_call = None
        self.check_moved()

    @rule(fraction=strategies.sampled_from([0, 0.5]), is_failing=strategies.booleans())
    @on_all_ranks
    def at(self, fraction, is_failing):
        before = self.observe()
        with pytest.raises(InputError) if is_failing else nullcontext(), self.mover.at(fraction):
            self.mover.step(0.1) if is_failing else self.mover.quality()
        assert is_same(before, self.observe())

    @rule()
    @on_all_ranks
    def follow(self):
        self.followers.append(self.u.copy())
        self.mover.follow({self.followers[-1]: lambda x: x[0]})

    @rule()
    @on_all_ranks
    def get_state(self):
        self.saved.append(self.mover.get_state())

    @precondition(lambda self: self.saved)
    @rule(choice=strategies.integers(0, 3))
    @on_all_ranks
    def set_state(self, choice):
        state = self.saved[choice % len(self.saved)]
        self.mover.set_state(state)
        assert is_same(state, self.mover.get_state())
        self.before_last_call = None
        self.check_moved()

    @rule(
        call=strategies.sampled_from(["step", "remap", "move", "set_state"]),
        cause=strategies.sampled_from(["follower", "field", "input"]),
        rise=RISES,
    )
    @on_all_ranks
    def failing_call(self, call, cause, rise):
        mover, state, displacement = self.mover, self.mover.get_state(), self.displacement(rise)
        if cause == "field" and (call == "set_state" or self.kind == "no metric"):
            cause = "follower"
        if cause == "input":
            state["x"], displacement = np.nan * state["x"], (np.nan, 0)
        calls = {
            "step": lambda: mover.step(0.2, displacement=displacement),
            "remap": lambda: mover.step(np.nan if cause == "input" else 0.2, carry=[self.u]),
            "move": lambda: mover.move(carry=[self.u], displacement=displacement, max_epochs=2),
            "set_state": lambda: mover.set_state(state),
        }
        self.fails(InputError if cause == "input" else Refusal, calls[call], cause)

    def fails(self, error, call, broken=""):
        before, moved = self.observe(), self.mover.moved
        self.broken = broken
        with pytest.raises(error):
            call()
        self.broken = ""
        assert is_same(before, self.observe()) and self.mover.moved == moved


@pytest.mark.long
@pytest.mark.every_case
@pytest.mark.parametrize("kind", ["default", "no metric", "published"])
def test_moved_is_true_when_a_matrix_changes_and_a_failed_call_changes_nothing(kind):
    machine = type("Calls", (Calls,), {"kind": kind})
    if COMM.rank > 0:
        replica = machine()
        while call := COMM.bcast(None):
            getattr(replica, call[0])(**call[1])
        return
    # A failure leaves the ranks at different calls, so only one rank alone can shrink it.
    limits = settings(
        max_examples=50,
        stateful_step_count=25,
        phases=[Phase.generate, Phase.shrink] if COMM.size == 1 else [Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    stateful.run_state_machine_as_test(machine, settings=limits)
    COMM.bcast(None)
