"""Which meshes the inverse map's safeguard lets through."""

from mpi4py import MPI

import numpy as np
import pytest

from support import square
from tracemesh import MeshMover, PrescribedMetric
from tracemesh.flow.core.inverse import cells_at_fault


@pytest.mark.parametrize(("width", "is_sound"), [(0.002, True), (0.0015, False)])
def test_a_sliver_may_not_shrink_but_its_neighbours_may_grow(width, is_sound):
    mover = MeshMover(square(4, MPI.COMM_SELF), PrescribedMetric(1))
    first = mover._frame()

    def with_columns(*edges):
        x = first.x.copy()
        x[:, 0] = np.interp(x[:, 0], np.linspace(0, 1, 5), edges)
        return first.moved(x)

    before = with_columns(0, 0.2, 0.202, 0.5, 1)
    after = with_columns(0, 0.2, 0.2 + width, 0.7, 1)
    assert cells_at_fault(mover._coupling.schedule.energy, before, after).any() != is_sound
