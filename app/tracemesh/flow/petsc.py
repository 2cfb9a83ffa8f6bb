"""Options and lifetimes of PETSc objects."""

import itertools
import sys
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from tracemesh.errors import InputError, SolveError

PREFIX = "tracemesh_"


def destroy_with(owner: object, *objects: Any) -> None:
    """Destroy PETSc objects when ``owner`` goes.

    Destruction is collective, so an owner must be in no reference cycle: then all ranks drop
    it at the same statement. PETSc's callbacks therefore hold their owner weakly.
    """
    weakref.finalize(owner, lambda: [item.destroy() for item in objects]).atexit = False


def weak(method: Any) -> Any:
    """A callback that does not keep its object alive."""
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
    """Put options in PETSc's database for a while. Some are read only at the first solve."""
    database = PETSc.Options(prefix)
    kept = {key: database.getString(key, "") for key in values if database.hasName(key)}
    for key, value in values.items():
        database[key] = value
    try:
        yield
    except PETSc.Error as error:
        detail = " ".join(str(error).splitlines()[-1].split()[1:])
        # 86: an unknown type; 56, 62, 63, 75: options that are unsupported, wrong or at odds.
        kind = InputError if error.ierr in (56, 62, 63, 75, 86) else SolveError
        raise kind(f"PETSc stopped ({detail or error.ierr}): check the PETSc options.") from error
    finally:
        for key in values:
            del database[key]
        for key, value in kept.items():
            database[key] = value or None


def reason_name(reason: int) -> str:
    """PETSc's name for the reason that a SNES stopped."""
    return next(name for name, code in vars(PETSc.SNES.ConvergedReason).items() if code == reason)
