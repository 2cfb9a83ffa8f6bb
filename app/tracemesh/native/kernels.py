"""Compiles UFL into kernels that run over plain arrays, on several cells at a time.

A kernel belongs to no mesh, so it is compiled once, and its inputs need no packing. It is compiled
for every width of vector that the architecture has, and each rank loads the widest that it can run.
"""

import functools
import math
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from ufl.core.expr import Expr

from tracemesh import jit
from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.native import library
from tracemesh.native.assembly import Compiled, evaluate_at_points
from tracemesh.native.compiler import joined, shared_library
from tracemesh.native.translation import Symbols, translate
from tracemesh.parallel import collective_errors, on_root

_LOOP = joined(*(Path(__file__).parent / "templates" / name for name in ("lanes.h", "kernel.h")))
#: Nothing may be reordered or fused, so that every processor gives the same bits.
FLAGS = ["-fno-fast-math", "-O2", "-g0", "-ftree-vectorize", "-fno-math-errno", "-ffp-contract=off"]
FLAGS += ["-fno-strict-aliasing"]  # a vector is read as its numbers too
#: By the number of doubles in a vector.
INSTRUCTION_SETS: dict[int, list[str]] = {2: []}
if platform.machine() == "x86_64":
    INSTRUCTION_SETS |= {4: ["-mavx2"], 8: ["-mavx512f"]}
#: The key under which a communicator keeps the kernels that all its ranks have loaded.
_LOADED = MPI.Comm.Create_keyval()


@functools.cache
def widest_lanes() -> int:
    """The doubles in this processor's widest vector."""
    lanes = np.zeros(1, np.int32)
    library.call("find_lanes", lanes=lanes)
    return min(int(lanes[0]), max(INSTRUCTION_SETS))


@functools.cache
def _check_arithmetic() -> None:
    """Refuse a compiler that changes values whatever its flags say. Our exp and ln show that."""
    x = np.array([1e-3, 0.3, 1.0, 2.5, 40.0])
    kernel = _pointwise(_exp_and_ln, (), 0).compile(widest_lanes())
    found = evaluate_at_points(kernel, rows=x, constants=np.empty(0))
    if not np.allclose(found, np.column_stack([np.exp(x), np.log(x)]), rtol=1e-14, atol=1e-15):
        raise InputError(
            f"The C compiler '{jit.compiler()}' reorders arithmetic, so that its results are "
            "wrong: add its option for exact arithmetic to CC, or name gcc there."
        )


def _exp_and_ln(x: Expr) -> Expr:
    return ufl.as_vector([ufl.exp(x), ufl.ln(x)])


class Kernel:
    """A form, or an expression at the centroid, that is compiled when it is first loaded."""

    def __init__(self, build: Callable[[], ufl.Form | Expr], dim: int) -> None:
        self._build, self._dim = build, dim
        self._compiled: Compiled | None = None

    def compile(self, lanes: int) -> Compiled:
        """For all instruction sets, of which that with so many lanes is loaded."""
        source = self._build()
        is_form = isinstance(source, ufl.Form)
        program, outputs = translate(source, self._dim)
        shared, functions = program.in_c(outputs)
        sizes = {
            "DIM": self._dim,
            "ARGUMENTS": len(source.arguments()) if is_form else 0,
            "SHARED": shared,
            "OUTPUTS": len(outputs),
        }
        text = "".join(f"#define {k} {v}\n" for k, v in sizes.items()) + _LOOP + functions
        files = {n: shared_library(text, FLAGS + flags) for n, flags in INSTRUCTION_SETS.items()}
        return Compiled(library.ffi.dlopen(str(files[lanes])), () if is_form else source.ufl_shape)

    def _ready(self) -> Compiled:
        if self._compiled is None:
            _check_arithmetic()
            self._compiled = self.compile(widest_lanes())
        return self._compiled

    def load(self, comm: MPI.Comm, *, remember: bool = True) -> Compiled:
        """Compile on rank 0, then load everywhere. Collective.

        With ``remember`` the communicator keeps the kernel, so that later calls send nothing.
        """
        if comm.size > 1:
            loaded: Any = comm.Get_attr(_LOADED)
            if loaded is None:
                comm.Set_attr(_LOADED, loaded := set())
            if self not in loaded and comm.allreduce(self._compiled is None):
                on_root(comm, lambda: bool(self._ready()))
                with collective_errors(comm):
                    self._ready()
            if remember:
                loaded.add(self)
        return self._ready()


@functools.cache
def _pointwise(formula: Callable[..., Expr], shape: tuple[int, ...], parameters: int) -> Kernel:
    def build() -> Expr:
        symbols = Symbols(1, 1, math.prod(shape), parameters + 1)  # there must be one constant
        return formula(symbols.tensor(shape), *(symbols.constants[i] for i in range(parameters)))

    return Kernel(build, 1)


def pointwise(
    comm: MPI.Comm, formula: Callable[..., Expr], values: Reals, *parameters: float
) -> Reals:
    """``formula(value, *parameters)`` for each row of ``values``. Collective."""
    kernel = _pointwise(formula, values.shape[1:], len(parameters)).load(comm)
    return evaluate_at_points(kernel, rows=values, constants=np.array(parameters, float))
