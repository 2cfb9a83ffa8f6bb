"""Compiles forms and expressions, into a folder that stays usable after an interruption.

FFCx marks a form as being compiled by creating its C file, and as ready by a second file. If the
compile is killed in between, every later run waits for it in vain. So our forms have a folder of
their own, and whoever compiles there holds a shared lock, which the system drops when the process
ends. When nobody holds it, an unfinished C file from this machine is a dead one. On a cluster's
file system a lock may be local to one node, so each compile also leaves a mark with its node's name
until it is done. A file that may be another node's is dead only once it is old.
"""

import fcntl
import hashlib
import os
import platform
import sys
import sysconfig
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

import dolfinx.jit
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.core.expr import Expr

from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.parallel import collective_errors

#: For our own forms and loops; a user's formula gets DOLFINx's. The first undoes what some
#: compilers assume by default, such as that no value is NaN. Nothing ties the code to one
#: processor, since a cluster's nodes share the cache.
FLAGS = ["-fno-fast-math", "-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
FLAGS += ["-fno-signed-zeros", "-freciprocal-math", "-fassociative-math"]
#: A second program that wants the same form waits this many seconds for the first one's compiler.
TIMEOUT = 120
#: The ending of the file that marks a compile as under way.
MARK = ".compiling"


def compiler() -> str:
    """The command that compiles C, as cffi chooses it."""
    return os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"


def directory() -> Path:
    """Within DOLFINx's cache, which other architectures and compilers may share."""
    kind = f"{platform.system()}-{platform.machine()}-{sys.implementation.cache_tag}".lower()
    digest = hashlib.sha1(compiler().encode()).hexdigest()[:8]
    return Path(dolfinx.jit.get_options()["cache_dir"], f"tracemesh-{kind}-{digest}")


def is_writable(folder: Path) -> bool:
    """Make the folder if it can be made, and say whether files can be made in it."""
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder.is_dir() and os.access(folder, os.W_OK, effective_ids=True)


def cannot_compile(folder: Path) -> InputError:
    """The error for a read-only cache that lacks something."""
    return InputError(
        f"The cache {folder} cannot be written, and lacks code that this run needs: run the same "
        "program once, with the same CC, where it can be written, or set XDG_CACHE_HOME."
    )


def _is_older(file: Path, seconds: float) -> bool:
    try:
        return not seconds or time.time() - file.stat().st_mtime > seconds
    except FileNotFoundError:  # another program was faster
        return True


def _clean_up(folder: Path, *, is_alone_on_node: bool) -> None:
    """Delete the unfinished C files and the marks that interrupted compiles have left."""
    names = set(os.listdir(folder))
    marks = {folder / name for name in names if name.endswith(MARK)}
    own = {mark for mark in marks if is_alone_on_node and mark.name.startswith(_node())}
    expired = {mark for mark in marks if _is_older(mark, TIMEOUT)}
    age = 0 if own and marks == own | expired else TIMEOUT
    sources = {folder / n for n in names if n.endswith(".c") and n + ".cached" not in names}
    for file in {*own, *expired, *(source for source in sources if _is_older(source, age))}:
        file.unlink(missing_ok=True)


def _node() -> str:
    return hashlib.sha1(platform.node().encode()).hexdigest()[:8]


def _announce_compile(lock: IO[str], folder: Path) -> Path:
    """Clean up, and take the shared lock. Returns this compile's mark."""
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:  # another program is compiling, and has cleaned up before it began
        fcntl.flock(lock, fcntl.LOCK_SH)
    except OSError:  # a file system without locks
        _clean_up(folder, is_alone_on_node=False)
    else:
        _clean_up(folder, is_alone_on_node=True)
        fcntl.flock(lock, fcntl.LOCK_SH)
    mark = folder / f"{_node()}-{uuid.uuid4().hex}{MARK}"
    mark.touch()
    return mark


@contextmanager
def compiling(comm: MPI.Comm) -> Iterator[dict[str, Any]]:
    """Gives the ``jit_options`` for what DOLFINx compiles within the block. Collective."""
    folder, is_read_only, mark = directory(), False, None
    with ExitStack() as held:
        with collective_errors(comm):
            if comm.rank == 0:  # the one that DOLFINx lets compile
                is_read_only = not is_writable(folder)
                if not is_read_only:
                    lock = held.enter_context((folder / "lock").open("a+"))
                    mark = _announce_compile(lock, folder)
        is_read_only = comm.bcast(is_read_only)
        try:
            yield {"cffi_extra_compile_args": FLAGS, "timeout": TIMEOUT, "cache_dir": folder}
        except (OSError, RuntimeError) as error:  # DOLFINx raises the latter on the other ranks
            if is_read_only:
                raise cannot_compile(folder) from error
            raise
        if mark:  # it stays after an exception, which may have left an unfinished file
            mark.unlink(missing_ok=True)


def scalar_type(formula: Expr) -> Any:
    """That of a formula's data: real Functions may live in a complex build, and the reverse."""
    data = [*extract_coefficients(formula), *extract_constants(formula)]
    return data[0].dtype if data else dolfinx.default_scalar_type


def expression(comm: MPI.Comm, formula: Expr, points: Reals) -> dolfinx.fem.Expression:
    """A formula on a user's mesh, compiled for points of the reference cell. Collective."""
    dtype = scalar_type(formula)
    with compiling(comm) as jit_options:
        del jit_options["cffi_extra_compile_args"]
        return dolfinx.fem.Expression(formula, points, comm, jit_options=jit_options, dtype=dtype)


def form(comm: MPI.Comm, integral: ufl.Form) -> dolfinx.fem.Form:
    """A form on a user's mesh, compiled. Collective."""
    with compiling(comm) as jit_options:
        return dolfinx.fem.form(integral, jit_options=jit_options)
