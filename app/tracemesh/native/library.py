"""Builds the C loops into the FEniCS cache on first use, and calls them."""

import functools
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import numpy as np

from tracemesh import jit
from tracemesh.errors import InputError
from tracemesh.parallel import collective_errors, on_root

SOURCES = sorted(Path(__file__).parent.glob("*.[ch]"))
_TEXT = "".join(source.read_text("utf-8") for source in SOURCES)
_PROTOTYPES = re.findall(r"^EXPORT (void (\w+)\((.*?)\))", _TEXT, re.M | re.S)
#: The names of each loop's parameters, in their order.
_PARAMETERS = {name: re.findall(r"(\w+)(?:,|$)", listed) for _, name, listed in _PROTOTYPES}
#: By NumPy's type characters.
_C_TYPES = {"d": "double[]", "i": "int32_t[]", "l": "int64_t[]", "H": "uint16_t[]"}
_ffi = cffi.FFI()
_ffi.cdef("".join(prototype + ";" for prototype, _, _ in _PROTOTYPES))


def _compiler() -> list[str]:
    configured = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if not shutil.which(configured[0]):
        raise InputError(
            f"FEniCSx compiles forms as it runs, and the C compiler '{configured[0]}' was not "
            "found: install one (apt install gcc libc6-dev python3-dev), or name yours in CC."
        )
    return configured


def _build() -> Path:
    digest = hashlib.sha1((_TEXT + " ".join(jit.FLAGS)).encode()).hexdigest()
    target = jit.directory() / f"libtracemesh_{digest}.so"
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        # Built aside and renamed, so that programs that start together cannot collide.
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            built = Path(folder, target.name)
            files = [str(source) for source in SOURCES if source.suffix == ".c"]
            command = [*_compiler(), *jit.FLAGS, "-shared", "-fPIC", *files, "-o", str(built)]
            result = subprocess.run(command, capture_output=True, text=True)
            if result.returncode:
                raise InputError(
                    f"The C compiler '{command[0]}' does not work ({result.stderr.strip()[:200]}): "
                    "install gcc and libc6-dev, or name another in CC."
                )
            built.replace(target)
    return target


@functools.cache
def _library() -> Any:
    return _ffi.dlopen(str(_build()))


def load(comm: MPI.Comm) -> None:
    """Make the loops ready on every rank, compiling on one. Collective."""
    on_root(comm, _build)
    with collective_errors(comm):
        _library()


def _to_c(value: Any) -> Any:
    is_array = isinstance(value, np.ndarray)
    return _ffi.from_buffer(_C_TYPES[value.dtype.char], value) if is_array else value


def call(name: str, **arguments: Any) -> None:
    """Call a loop, with its arguments named as in C.

    An array of the wrong type or layout is an error, never a silent copy.
    """
    getattr(_library(), name)(*(_to_c(arguments[key]) for key in _PARAMETERS[name]))
