"""Options and lifetimes of PETSc objects."""

import functools
import itertools
import re
import sys
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from tracemesh.errors import InputError, SolveError

PREFIX = "tracemesh_"
#: MUMPS's extra workspace, in percent of its estimate. On several ranks the default of 20 runs out
#: for some partitions, and unused memory costs nothing.
MUMPS_WORKSPACE = 200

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


def chosen_options(given: Mapping[str, Any] | None, prefix: str) -> dict[str, Any]:
    """``petsc_options``, overruled by those with the prefix in PETSc's database or in argv."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError("petsc_options must be a dict, such as {'snes_monitor': None}.")
    if not (isinstance(prefix, str) and re.fullmatch(r"[A-Za-z]\S*", prefix)):
        raise InputError(
            "petsc_options_prefix must be a string that begins with a letter and has no spaces, "
            f"such as 'mover_', not {prefix!r}."
        )
    outside = PETSc.Options().getAll() | parse_options(sys.argv[1:])
    outside = {k.removeprefix(prefix): v for k, v in outside.items() if k.startswith(prefix)}
    return {k.lstrip("-"): v for k, v in (given or {}).items()} | outside


def only_reports(option: str) -> bool:
    """Whether an option prints something, and leaves the result of a solve as it is."""
    return bool(re.search(r"monitor|view|converged_r(eason|ate)|^(log|options)_", option))


def logged[**P, T](name: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make each call of a function the event ``tracemesh.name`` of PETSc's ``-log_view``."""
    event = PETSc.Log.Event(f"tracemesh.{name}")

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def call(*arguments: P.args, **keywords: P.kwargs) -> T:
            with event:
                return function(*arguments, **keywords)

        return call

    return decorate


@contextmanager
def options(
    values: Mapping[str, Any], prefix: str, name: str = "the PETSc options"
) -> Iterator[None]:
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
        raise kind(f"PETSc stopped ({detail or error.ierr}): check {name}.") from error
    finally:
        for key in changed:
            del database[key]
            if key in present:
                database[key] = present[key] or None


def reason_name(reason: int, solver: Any = PETSc.SNES) -> str:
    """PETSc's name for the reason that a SNES or a KSP stopped."""
    return next(name for name, code in vars(solver.ConvergedReason).items() if code == reason)


def use_mumps(pc: PETSc.PC, matrix: PETSc.Mat, factorisation: str = "lu") -> None:
    """Make a preconditioner a direct solver by MUMPS. Every use of MUMPS goes through here."""
    pc.setOperators(matrix)
    pc.setType(factorisation)
    pc.setFactorSolverType("mumps")
    # Once it has read its options, the PC has the ordering of PETSc's own solver, which can fill
    # the factors ten times as much as that of MUMPS.
    pc.setFactorOrdering("external")
    pc.setFactorSetUpSolverType()
    factors = pc.getFactorMatrix()
    factors.setOptionsPrefix(pc.getOptionsPrefix())  # so that mat_mumps_* options reach it
    factors.setMumpsIcntl(14, MUMPS_WORKSPACE)
