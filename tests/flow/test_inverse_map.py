"""The safeguards of the inverse map, on cases that need them."""

import numpy as np
import pytest
from harm.pairs import Pair, run

from support import COMM, signed_volumes, square
from tracemesh import HessianMetric, MeshMover
from tracemesh.flow.core import inverse


@pytest.mark.long
def test_a_jump_gives_thin_cells_but_no_inverted_ones():
    first = signed_volumes(mesh := square(16))
    report = MeshMover(mesh, HessianMetric(lambda x: 1.0 * (x[1] > 0.3 + 0.4 * x[0]))).move()
    assert not report.stalled and report.gain > 5 and np.all(signed_volumes(mesh) / first > 0)


@pytest.mark.serial
def test_a_few_cells_at_fault_do_not_hold_up_the_mesh(monkeypatch):
    pair = Pair(2, "curved_simplices", "front", "formula", 1)
    assert run(pair, COMM).report.converged
    monkeypatch.setattr(inverse, "LAYERS", 0)
    assert run(pair, COMM).report.stalled
