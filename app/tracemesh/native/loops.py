"""Builds ``loops.c`` into the FEniCS cache on first use, and calls it."""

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

from tracemesh.errors import InputError
from tracemesh.native import cache
from tracemesh.parallel import on_root, together

SOURCE = Path(__file__).with_name("loops.c")
_C_TYPES = {"d": "double[]", "i": "int32_t[]", "l": "int64_t[]", "H": "uint16_t[]"}
_ffi = cffi.FFI()
_ffi.cdef(";".join(re.findall(r"^EXPORT (.*?\))", SOURCE.read_text("utf-8"), re.M | re.S)) + ";")


def _compiler() -> list[str]:
    configured = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if not shutil.which(configured[0]):
        raise InputError(
            f"FEniCSx compiles forms as it runs, and the C compiler '{configured[0]}' was not "
            "found: install one (apt install gcc libc6-dev python3-dev), or name yours in CC."
        )
    return configured


def _build() -> Path:
    digest = hashlib.sha1(SOURCE.read_bytes() + " ".join(cache.FLAGS).encode()).hexdigest()
    target = cache.directory() / f"libtracemesh_{digest}.so"
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        # Built aside and renamed, so that programs that start together cannot collide.
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            built = Path(folder, target.name)
            command = [
                *_compiler(),
                *cache.FLAGS,
                "-shared",
                "-fPIC",
                str(SOURCE),
                "-o",
                str(built),
            ]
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
    with together(comm):
        _library()


def call(name: str, *arguments: Any) -> None:
    """Call a loop. An array of the wrong type or layout is an error, never a silent copy."""
    getattr(_library(), name)(
        *(
            _ffi.from_buffer(_C_TYPES[a.dtype.char], a) if isinstance(a, np.ndarray) else a
            for a in arguments
        )
    )
