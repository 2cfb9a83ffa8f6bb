"""Compiles forms and expressions, into a folder that stays usable after an interruption.

FFCx marks a form as being compiled by creating its C file, and as ready by a second file. If the
compile is killed in between, every later run waits for it in vain. So our forms have a folder of
their own, and whoever compiles there holds a shared lock, which the system drops when the process
ends. When nobody holds it, an unfinished C file is a dead one.
"""

import fcntl
import os
import platform
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

import dolfinx.jit
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.core.expr import Expr

from tracemesh.arrays import Reals
from tracemesh.parallel import collective_errors

#: Nothing that ties the code to one processor: a cluster's nodes share the cache.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-signed-zeros"]
FLAGS += ["-freciprocal-math", "-fassociative-math"]
#: A second program that wants the same form waits this many seconds for the first one's compiler.
TIMEOUT = 120


def directory() -> Path:
    """Within DOLFINx's cache. Machines of different architectures may share that."""
    kind = f"{platform.system()}-{platform.machine()}-{sys.implementation.cache_tag}"
    return Path(dolfinx.jit.get_options()["cache_dir"], f"tracemesh-{kind.lower()}")


def _drop_unfinished(folder: Path, older_than: float) -> None:
    names = set(os.listdir(folder))
    for source in (folder / n for n in names if n.endswith(".c") and n + ".cached" not in names):
        try:
            if not older_than or time.time() - source.stat().st_mtime > older_than:
                source.unlink()
        except FileNotFoundError:  # another program was quicker
            pass


def _announce_compile(lock: IO[str], folder: Path) -> None:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:  # another program is compiling, and has cleaned up before it began
        pass
    except OSError:  # a file system without locks: only its age can tell that a file is dead
        _drop_unfinished(folder, older_than=TIMEOUT)
        return
    else:
        _drop_unfinished(folder, older_than=0)
    fcntl.flock(lock, fcntl.LOCK_SH)


@contextmanager
def compiling(comm: MPI.Comm) -> Iterator[dict[str, Any]]:
    """Gives the ``jit_options`` for what DOLFINx compiles within the block. Collective."""
    folder = directory()
    with ExitStack() as held:
        with collective_errors(comm):
            if comm.rank == 0:  # the one that DOLFINx lets compile
                folder.mkdir(parents=True, exist_ok=True)
                _announce_compile(held.enter_context((folder / "lock").open("a+")), folder)
        yield {"cffi_extra_compile_args": FLAGS, "timeout": TIMEOUT, "cache_dir": folder}


def scalar_type(formula: Expr) -> Any:
    """That of a formula's data: real Functions may live in a complex build, and the reverse."""
    data = [*extract_coefficients(formula), *extract_constants(formula)]
    return data[0].dtype if data else dolfinx.default_scalar_type


def expression(comm: MPI.Comm, formula: Expr, points: Reals) -> dolfinx.fem.Expression:
    """A formula on a user's mesh, compiled for points of the reference cell. Collective."""
    dtype = scalar_type(formula)
    with compiling(comm) as jit_options:
        return dolfinx.fem.Expression(formula, points, comm, jit_options=jit_options, dtype=dtype)


def form(comm: MPI.Comm, integral: ufl.Form) -> dolfinx.fem.Form:
    """A form on a user's mesh, compiled. Collective."""
    with compiling(comm) as jit_options:
        return dolfinx.fem.form(integral, jit_options=jit_options)
