"""Small collective operations. Every function here must be called by all ranks."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.errors import InputError


def _reduce(comm: MPI.Comm, value: Any, op: MPI.Op) -> Any:
    if comm.size == 1 and isinstance(value, float):  # a time step comes here dozens of times
        return float(value)
    result = np.array(value, dtype=np.float64, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result if result.ndim else float(result)


def global_sum(comm: MPI.Comm, value: Any) -> Any:
    """Sum of a number or a small array over the ranks."""
    return _reduce(comm, value, MPI.SUM)


def global_max(comm: MPI.Comm, values: Any, axis: int | tuple[int, ...] | None = None) -> Any:
    """Greatest entry on any rank, or NaN if any is."""
    own = np.asarray(values, float).max(axis, initial=-np.inf)
    if comm.size == 1:
        return _reduce(comm, own, MPI.MAX)
    # MPI's maximum with a NaN depends on the order of its operands, and so on the rank.
    greatest, has_nan = _reduce(comm, [np.fmax(own, -np.inf), np.isnan(own)], MPI.MAX)
    result = np.where(has_nan, np.nan, greatest)
    return result if result.ndim else float(result)


def global_min(comm: MPI.Comm, values: Any, axis: int | None = None) -> Any:
    """Least entry on any rank, or NaN if any is."""
    return -global_max(comm, -np.asarray(values, float).min(axis, initial=np.inf)[None], 0)


def global_bounds(comm: MPI.Comm, columns: Reals) -> tuple[Reals, Reals]:
    """The least and the greatest entry of each column, on any rank. NaN counts as infinite."""
    rows = np.ascontiguousarray(columns.T)  # NumPy reduces along a long axis far faster
    extremes = np.array([-rows.min(1, initial=np.inf), rows.max(1, initial=-np.inf)])
    extremes[np.isnan(extremes)] = np.inf
    extremes = _reduce(comm, extremes, MPI.MAX)
    return -extremes[0], extremes[1]


def global_norm(comm: MPI.Comm, values: Reals) -> float:
    """The Euclidean norm of a vector that is spread over the ranks."""
    return float(np.sqrt(global_sum(comm, values @ values)))


def global_any(comm: MPI.Comm, flags: Any) -> bool:
    """Whether any flag is set on any rank."""
    return bool(global_sum(comm, float(np.asarray(flags).any())))


def _pickled(error: Exception) -> bytes:
    """Serialise an exception, or failing that its message."""
    try:
        pickle.loads(data := pickle.dumps(error))
    except Exception:  # such as an instance of a local class
        return pickle.dumps(str(error))
    return data


def _ancestry(kind: type) -> list[str]:
    return [f"{each.__module__}.{each.__qualname__}" for each in kind.__mro__]


def _exception_class(ancestry: list[str]) -> type[Exception]:
    """Find a class by name, even a local one. All ranks run one program, so all have defined it."""
    classes: list[type[Exception]] = [Exception]
    for known in classes:
        classes += known.__subclasses__()
    matches = [kind for kind in classes if _ancestry(kind) == ancestry]
    return matches[-1] if matches else RuntimeError


@contextmanager
def collective_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the body raises on any. The body must not communicate."""
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = global_min(comm, np.inf if error is None else comm.rank)
    if first == np.inf:
        return
    if error is not None and comm.rank == first:
        comm.bcast((_ancestry(type(error)), _pickled(error)), comm.rank)
        raise error
    ancestry, data = comm.bcast(None, int(first))
    received = pickle.loads(data)
    if not isinstance(received, Exception):
        kind = _exception_class(ancestry)
        received = kind.__new__(kind, received)  # its __init__ may take any arguments
    raise received from error


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do ``work`` on rank 0, and give every rank its result or its error."""
    with collective_errors(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def refuse(
    comm: MPI.Comm,
    bad: Mask,
    points: Callable[[], Reals],
    message: str,
    kind: type[Exception] = InputError,
) -> None:
    """Raise ``message``, with ``{count}`` and ``{where}`` filled in, if anything is ``bad``."""
    count = int(global_sum(comm, np.count_nonzero(bad)))
    if count:
        with collective_errors(comm):
            if bad.any():
                where = ", ".join(f"{c:.6g}" for c in points()[np.argmax(bad)])
                raise kind(message.format(count=count, where=f"({where})"))
