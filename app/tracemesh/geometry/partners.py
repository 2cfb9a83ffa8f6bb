"""Nodes that periodic boundaries join. Each set of partners has a leader, and followers."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.exchange import Exchange
from tracemesh.parallel import global_any


class Partners:
    """Sums and copies between partners, on arrays of the owned nodes. Every call is collective.

    Args:
        comm: The ranks.
        input_x: The input coordinates of the owned nodes.
        pairs: Global numbers of nodes that are partners, of shape ``(n, 2)``, from any rank.

    Attributes:
        followers: The owned nodes that follow a leader.
        leader_ids: For each owned node, its leader's global number, or its own.
    """

    def __init__(self, comm: MPI.Comm, input_x: Reals, pairs: Indices) -> None:
        ends = np.cumsum(comm.allgather(len(input_x)))
        first = ends[comm.rank] - len(input_x)

        def to_owners(ids: Indices) -> tuple[Exchange, Indices]:
            exchange = Exchange(comm, np.searchsorted(ends, ids, side="right"))
            return exchange, exchange.send(ids) - first

        # The least number passes along the pairs: a corner of a box has seven partners.
        own_ids = first + np.arange(len(input_x))
        self.leader_ids: Indices = own_ids.copy()
        exchange, nodes = to_owners(pairs.ravel())
        while True:
            leaders = exchange.reply(self.leader_ids[nodes]).reshape(pairs.shape)
            if not global_any(comm, leaders[:, 0] != leaders[:, 1]):
                break
            np.minimum.at(self.leader_ids, nodes, exchange.send(np.repeat(leaders.min(axis=1), 2)))
        self.followers = np.flatnonzero(self.leader_ids != own_ids)
        self._exchange, self._leaders = to_owners(self.leader_ids[self.followers])
        self._joined = np.union1d(self.followers, self._leaders)
        self._offsets = input_x[self.followers] - self._exchange.reply(input_x[self._leaders])

    def add_to_leaders(self, owned: Reals) -> Reals:
        """Give each leader the sum of its set, and its followers zero, in place."""
        np.add.at(owned, self._leaders, self._exchange.send(owned[self.followers]))
        owned[self.followers] = 0
        return owned

    def copy_to_followers(self, owned: Reals) -> Reals:
        """Give each follower its leader's row, in place."""
        owned[self.followers] = self._exchange.reply(owned[self._leaders])
        return owned

    def sum(self, owned: Reals) -> Reals:
        """A copy in which each node has the sum of its set."""
        return self.copy_to_followers(self.add_to_leaders(np.array(owned, float)))

    def mean(self, owned: Reals, weights: Reals) -> Reals:
        """A copy in which each node has the weighted mean of its set."""
        result, joined = np.array(owned, float), self._joined
        sums, totals = self.sum((owned.T * weights).T)[joined], self.sum(weights)[joined]
        result[joined] = (sums.T / totals).T
        return result

    def align(self, x: Reals) -> None:
        """Put each follower where its leader is, translated as at first, in place."""
        x[self.followers] = self._exchange.reply(x[self._leaders]) + self._offsets


@dataclass(frozen=True)
class Periodicity:
    """What is periodic in a mesh.

    Attributes:
        nodes, vertices: The partners among the geometry nodes, and among the grid's.
        labels: For each facet of each simplex, a bit for each translation that joins it.
    """

    nodes: Partners
    vertices: Partners
    labels: Indices
