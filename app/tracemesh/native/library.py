"""Builds the C loops into the FEniCS cache on first use, and calls them."""

import functools
import re
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import numpy as np

from tracemesh import jit
from tracemesh.native.compiler import joined, shared_library
from tracemesh.parallel import collective_errors, on_root

_HERE = Path(__file__).parent
_TEXT = joined(_HERE / "simplex.h", *sorted(_HERE.glob("*.c")))
_PROTOTYPES = re.findall(r"^EXPORT (void (\w+)\((.*?)\))", _TEXT, re.M | re.S)
#: The names of each loop's parameters, in their order.
_PARAMETERS = {name: re.findall(r"(\w+)(?:,|$)", listed) for _, name, listed in _PROTOTYPES}
ffi = cffi.FFI()
ffi.cdef("".join(prototype + ";" for prototype, _, _ in _PROTOTYPES))
#: By NumPy's type characters.
_C_TYPES = {
    char: ffi.typeof(f"{name}[]")
    for char, name in {"d": "double", "i": "int32_t", "l": "int64_t", "H": "uint16_t"}.items()
}


def _build() -> Path:
    return shared_library(_TEXT, jit.FLAGS)


@functools.cache
def _library() -> Any:
    return ffi.dlopen(str(_build()))


def load(comm: MPI.Comm) -> None:
    """Make the loops ready on every rank, compiling on one. Collective."""
    on_root(comm, _build)
    with collective_errors(comm):
        _library()


def pointer(array: np.ndarray) -> Any:
    """An array for C. One of the wrong type or layout is an error there, never a silent copy."""
    return ffi.from_buffer(_C_TYPES[array.dtype.char], array)


def call(name: str, **arguments: Any) -> None:
    """Call a loop, with its arguments named as in C."""
    ordered = map(arguments.__getitem__, _PARAMETERS[name])
    getattr(_library(), name)(*[pointer(a) if isinstance(a, np.ndarray) else a for a in ordered])
