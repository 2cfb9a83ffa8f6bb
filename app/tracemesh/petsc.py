"""Options and lifetimes of PETSc objects."""

import itertools
import sys
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from tracemesh.errors import InputError, SolveError

PREFIX = "tracemesh_"


_SHARED: list[MPI.Comm] = []


def shared_communicator(comm: MPI.Comm) -> MPI.Comm:
    """A lasting communicator with the same ranks, for PETSc's objects. Collective.

    Ranks collect garbage at different times, so petsc4py does not destroy a parallel object that
    is dropped, but sets it aside on its communicator. Each mesh has a communicator of its own,
    where that would stay for good. On this one, the next mover destroys it.
    """
    for shared in _SHARED:
        if MPI.Comm.Compare(shared, comm) == MPI.CONGRUENT:
            PETSc.garbage_cleanup(shared)
            return shared
    _SHARED.append(comm.Dup())
    return _SHARED[-1]


def weak(method: Any) -> Any:
    """A callback that does not keep its object alive. A cycle through PETSc is never collected."""
    reference = weakref.WeakMethod(method)
    return lambda *arguments: reference()(*arguments)  # type: ignore[misc]


def parse_options(words: list[str]) -> dict[str, str | None]:
    """PETSc's ``-name [value]`` pairs in a command line."""

    def is_name(word: str) -> bool:
        return word.lstrip("-")[:1].isalpha() and word.startswith("-")

    pairs = itertools.zip_longest(words, words[1:], fillvalue="-end")
    return {a[1:]: None if is_name(b) else b for a, b in pairs if is_name(a)}


def chosen_options(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """``petsc_options``, overruled by ``-tracemesh_…`` in PETSC_OPTIONS or the command line."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError("petsc_options must be a dict, such as {'snes_monitor': None}.")
    outside = PETSc.Options().getAll() | parse_options(sys.argv[1:])
    outside = {k.removeprefix(PREFIX): v for k, v in outside.items() if k.startswith(PREFIX)}
    return {k.lstrip("-"): v for k, v in (given or {}).items()} | outside


@contextmanager
def options(values: Mapping[str, Any], prefix: str = PREFIX) -> Iterator[None]:
    """Put options in PETSc's database for a while, and report its errors in our terms.

    Those that it has already stay untouched, so that ``-options_left`` tells the truth.
    """
    database = PETSc.Options(prefix)
    present = database.getAll() if values else {}
    changed = [key for key in values if (present.get(key, "absent") or None) != values[key]]
    for key in changed:
        database[key] = values[key]
    try:
        yield
    except PETSc.Error as error:
        detail = " ".join(str(error).splitlines()[-1].split()[1:])
        # 86: an unknown type; 56, 62, 63, 75: options that are unsupported, wrong or at odds.
        kind = InputError if error.ierr in (56, 62, 63, 75, 86) else SolveError
        raise kind(f"PETSc stopped ({detail or error.ierr}): check the PETSc options.") from error
    finally:
        for key in changed:
            del database[key]
            if key in present:
                database[key] = present[key] or None


def reason_name(reason: int) -> str:
    """PETSc's name for the reason that a SNES stopped."""
    return next(name for name, code in vars(PETSc.SNES.ConvergedReason).items() if code == reason)


def make_room(pc: PETSc.PC) -> None:
    """If MUMPS is to factorise, let its workspace be three times what it estimates.

    On several ranks the usual fifth more runs out for some partitions. Unused memory costs nothing.
    """
    if pc.getFactorSolverType() == "mumps":
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(14, 200)
