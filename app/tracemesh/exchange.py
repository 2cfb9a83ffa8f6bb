"""Irregular exchanges, in which a rank knows where its rows go, but not who will send to it."""

import math

from mpi4py import MPI

import numpy as np

from tracemesh.arrays import Array, Indices, Reals

#: From so many ranks on, only those that have rows for each other talk. With fewer, MPI's
#: all-to-all is faster.
SPARSE_FROM = 32
_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda _, __, private: private.Free())
_COUNT, _ROWS = 1, 2  # tags


def _private(comm: MPI.Comm) -> MPI.Comm:
    """A copy that lives as long, on which no message can meet one of the user's. Collective."""
    if comm.Get_attr(_PRIVATE) is None:
        comm.Set_attr(_PRIVATE, comm.Dup())
    private = comm.Get_attr(_PRIVATE)
    assert isinstance(private, MPI.Comm)
    return private


def _counts_by_consensus(comm: MPI.Comm, sent: Indices) -> Indices:
    """How many rows each rank has for this one, by Hoefler's nonblocking consensus. Collective."""
    received, status = np.zeros_like(sent), MPI.Status()
    sends = [comm.Issend(sent[i : i + 1], int(i), _COUNT) for i in np.flatnonzero(sent)]
    barrier = None
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, _COUNT, status):
            comm.Recv(received[status.source : status.source + 1], status.source, _COUNT)
        if barrier is None and MPI.Request.Testall(sends):
            barrier = comm.Ibarrier()
    comm.Barrier()  # or a quick rank's next count could be taken for one of these
    return received


def _parts(rows: Array, counts: Indices) -> list[tuple[int, Array]]:
    """The ranks that have any of these rows, and views of theirs."""
    ranks = np.flatnonzero(counts)
    return list(zip(ranks.tolist(), np.split(rows, np.cumsum(counts[ranks])), strict=False))


class Exchange:
    """Sends rows of arrays to given ranks, and brings replies back. Every call is collective.

    Args:
        destinations: The rank that each row goes to.
    """

    def __init__(self, comm: MPI.Comm, destinations: Indices) -> None:
        self._is_sparse = comm.size >= SPARSE_FROM
        self._comm = _private(comm) if self._is_sparse else comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        if self._is_sparse:
            self._received = _counts_by_consensus(self._comm, self._sent)
        else:
            comm.Alltoall(self._sent, received := np.empty_like(self._sent))
            self._received = received

    @property
    def senders(self) -> Indices:
        """The rank that each received row came from."""
        return np.repeat(np.arange(self._comm.size), self._received)

    def _swap(self, rows: Array, out: Indices, back: Indices) -> Array:
        comm, rows, width = self._comm, np.ascontiguousarray(rows), math.prod(rows.shape[1:])
        result = np.empty((back.sum(), *rows.shape[1:]), rows.dtype)
        if self._is_sparse:
            requests = [comm.Irecv(part, rank, _ROWS) for rank, part in _parts(result, back)]
            requests += [comm.Isend(part, rank, _ROWS) for rank, part in _parts(rows, out)]
            MPI.Request.Waitall(requests)
        else:
            comm.Alltoallv([rows, out * width], [result, back * width])
        return result

    def send(self, rows: Array) -> Array:
        """Deliver one row to each destination."""
        return self._swap(rows[self._order], self._sent, self._received)

    def reply(self, rows: Array) -> Array:
        """Return one row for each row received."""
        answers = self._swap(rows, self._received, self._sent)
        result = np.empty_like(answers)
        result[self._order] = answers
        return result


def to_boxes(comm: MPI.Comm, points: Reals, reach: Reals, held: Reals) -> tuple[Exchange, Indices]:
    """Address points to each rank whose ``held`` points may be within their ``reach``.

    Returns:
        The exchange, and the point of each of its rows.
    """
    box = [held.min(axis=0, initial=np.inf), held.max(axis=0, initial=-np.inf)]
    low, high = np.array(comm.allgather(box)).transpose(1, 0, 2)[:, :, None]
    overlaps = (points + reach[:, None] >= low) & (points - reach[:, None] <= high)
    ranks, rows = np.nonzero(overlaps.all(axis=2))
    return Exchange(comm, ranks), rows
