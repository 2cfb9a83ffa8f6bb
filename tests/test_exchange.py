"""Irregular exchanges, in the way of few ranks and in that of many."""

import numpy as np
import pytest

from support import COMM, front, square, vertices
from tracemesh import HessianMetric, MeshMover, exchange


@pytest.mark.parametrize("sparse_from", [1, exchange.SPARSE_FROM])
def test_rows_arrive_and_replies_return(monkeypatch, sparse_from):
    monkeypatch.setattr(exchange, "SPARSE_FROM", sparse_from)
    random = np.random.default_rng(COMM.rank)
    for count in (0, 1, 7, COMM.rank):
        destinations = random.integers(COMM.size, size=count)
        rows = np.column_stack([np.full(count, COMM.rank), destinations, np.arange(count)])
        route = exchange.Exchange(COMM, destinations)
        arrived = route.send(rows)
        assert np.array_equal(arrived[:, 0], route.senders) and np.all(arrived[:, 1] == COMM.rank)
        assert np.array_equal(route.reply(2.0 * arrived), 2 * rows)


def test_both_ways_give_the_same_mesh(monkeypatch):
    MeshMover(few := square(10), HessianMetric(front)).move(max_epochs=2)
    monkeypatch.setattr(exchange, "SPARSE_FROM", 1)
    mover = MeshMover(many := square(10), HessianMetric(front))
    mover.move(max_epochs=2)
    assert mover.moved
    np.testing.assert_allclose(vertices(many), vertices(few), atol=1e-10)
