"""Burgers' equation on a moving mesh."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl

from motions import Swaying, Waving, advance
from support import COMM, square
from tracemesh.models.adaptivity import Adaptivity, MetricSettings
from tracemesh.models.burgers import Burgers, BurgersSettings
from tracemesh.studies import paper
from tracemesh.studies.workspace import Workspace, column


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
    assert ours == pytest.approx(alone, 1e-4)  # the mesh follows what the Krylov solves leave
    fixed = burgers(Adaptivity(MetricSettings("none")), 40, 0.2, 12)[1]
    assert ours["l2_error"] < fixed["l2_error"] / 3


@pytest.mark.serial
def test_burgers_beats_the_papers_best_row(folder):
    summary = Workspace(folder, COMM, False).run("burgers", "burgers", {})
    for key, theirs in paper.BURGERS["trace-log", "hessian"].items():
        ours = np.interp(paper.BURGERS_TIMES, column(summary, "t"), column(summary, key))
        assert np.all(ours <= theirs)
