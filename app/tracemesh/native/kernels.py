"""Compiles UFL into FFCx kernels that run on plain arrays.

A kernel belongs to no mesh, so it is compiled once a process, and its inputs need no packing.
"""

import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx.jit
import numpy as np
import ufl
from ufl.core.expr import Expr

from tracemesh.arrays import Reals
from tracemesh.jit import compiling
from tracemesh.native.assembly import Compiled, evaluate_at_points
from tracemesh.parallel import collective_errors, on_root


class Symbols:
    """What a kernel may read: a P1 field, a DG0 vector and a vector of constants."""

    def __init__(self, dim: int, width: int, size: int, constants: int = 1) -> None:
        cell = ("interval", "triangle", "tetrahedron")[dim - 1]
        domain = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(dim,)))
        self.space = ufl.FunctionSpace(domain, basix.ufl.element("P", cell, 1, shape=(width,)))
        self.nodal = ufl.Coefficient(self.space)
        self.data = ufl.Coefficient(
            ufl.FunctionSpace(domain, basix.ufl.element("DG", cell, 0, shape=(size,)))
        )
        self.constants = ufl.Constant(domain, shape=(constants,))
        self.dim = dim

    def tensor(self, shape: tuple[int, ...], start: int = 0) -> Expr:
        """Entries of ``data`` from ``start`` on, row by row."""
        if not shape:
            return self.data[start]
        stride = int(np.prod(shape[1:]))
        return ufl.as_tensor([self.tensor(shape[1:], start + i * stride) for i in range(shape[0])])


class Kernel:
    """A form, or an expression at the centroid, that is compiled when it is first loaded."""

    def __init__(self, build: Callable[[], ufl.Form | Expr], dim: int) -> None:
        self._build, self._dim = build, dim
        self._compiled: Compiled | None = None
        self._module: Any = None  # keeps the code in memory

    def _compile(self) -> Compiled:
        if self._compiled is None:
            source = self._build()
            is_form = isinstance(source, ufl.Form)
            centroid = np.full((1, self._dim), 1 / (self._dim + 1))
            with compiling(MPI.COMM_SELF) as jit_options:
                result, self._module, _ = dolfinx.jit.ffcx_jit(
                    MPI.COMM_SELF,
                    source if is_form else (source, centroid),
                    {"scalar_type": np.float64},
                    jit_options,
                )
            function = (result.form_integrals[0] if is_form else result).tabulate_tensor_float64
            address = int(self._module.ffi.cast("uintptr_t", function))
            self._compiled = Compiled(address, () if is_form else source.ufl_shape)
        return self._compiled

    def load(self, comm: MPI.Comm) -> Compiled:
        """Compile on rank 0, then load everywhere. Collective."""
        if comm.size > 1 and comm.allreduce(self._compiled is None):
            on_root(comm, self._compile)
            with collective_errors(comm):
                self._compile()
        return self._compile()


@functools.cache
def _pointwise(formula: Callable[..., Expr], shape: tuple[int, ...], parameters: int) -> Kernel:
    def build() -> Expr:
        symbols = Symbols(2, 1, int(np.prod(shape)), parameters + 1)
        return formula(symbols.tensor(shape), *(symbols.constants[i] for i in range(parameters)))

    return Kernel(build, 2)


def pointwise(
    comm: MPI.Comm, formula: Callable[..., Expr], values: Reals, *parameters: float
) -> Reals:
    """``formula(value, *parameters)`` for each row of ``values``. Collective."""
    kernel = _pointwise(formula, values.shape[1:], len(parameters)).load(comm)
    constants = np.array([*parameters, 0.0])  # a kernel has at least one
    return evaluate_at_points(kernel, rows=values, constants=constants)
