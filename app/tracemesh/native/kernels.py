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

from tracemesh.native import loops
from tracemesh.native.cache import compiling
from tracemesh.parallel import Array, on_root, together


class Symbols:
    """What a kernel may read: a P1 field, a DG0 vector and a vector of constants."""

    def __init__(self, dim: int, width: int, size: int, constants: int = 1) -> None:
        cell = ("triangle", "tetrahedron")[dim - 2]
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
    """A form or an expression at the centroid, compiled when it is first loaded."""

    def __init__(self, build: Callable[[], ufl.Form | Expr], dim: int) -> None:
        self._build, self._dim = build, dim
        self.address = 0
        self.shape: tuple[int, ...] = ()

    def _compile(self) -> None:
        if self.address:
            return
        source = self._build()
        if not isinstance(source, ufl.Form):
            self.shape = source.ufl_shape
            source = (source, np.full((1, self._dim), 1 / (self._dim + 1)))
        with compiling(MPI.COMM_SELF) as jit_options:
            compiled, self._module, _ = dolfinx.jit.ffcx_jit(
                MPI.COMM_SELF, source, {"scalar_type": np.float64}, jit_options
            )
        if isinstance(source, ufl.Form):
            compiled = compiled.form_integrals[0]
        self.address = int(self._module.ffi.cast("uintptr_t", compiled.tabulate_tensor_float64))

    def load(self, comm: MPI.Comm) -> "Kernel":
        """Compile on rank 0, then load everywhere. Collective."""
        if comm.size > 1 and comm.allreduce(not self.address):
            on_root(comm, self._compile)
            with together(comm):
                self._compile()
        self._compile()
        return self

    def on_cells(self, cells: Array, x: Array, nodal: Array, data: Array, constants: Any) -> Array:
        """The expression, or the functional's share, on each cell."""
        out = np.zeros((len(cells), *self.shape))
        loops.call(
            "run_cells", self._dim, self.address, len(cells), cells, x, nodal, nodal.shape[1],
            data, data.shape[1], np.array(constants, float), out, int(np.prod(self.shape)),
        )  # fmt: skip
        return out


@functools.cache
def _pointwise(formula: Callable[..., Expr], shape: tuple[int, ...], parameters: int) -> Kernel:
    def build() -> Expr:
        symbols = Symbols(2, 1, int(np.prod(shape)), parameters + 1)
        return formula(symbols.tensor(shape), *(symbols.constants[i] for i in range(parameters)))

    return Kernel(build, 2)


def pointwise(
    comm: MPI.Comm, formula: Callable[..., Expr], values: Array, *parameters: float
) -> Array:
    """``formula(value, *parameters)`` for each row of ``values``. Collective."""
    kernel = _pointwise(formula, values.shape[1:], len(parameters)).load(comm)
    out = np.zeros((len(values), *kernel.shape))
    loops.call(
        "run_points", kernel.address, len(values), np.ascontiguousarray(values),
        int(np.prod(values.shape[1:])), np.array([*parameters, 0.0]), out,
        int(np.prod(kernel.shape)),
    )  # fmt: skip
    return out


def expression(comm: MPI.Comm, formula: Expr, points: Array) -> dolfinx.fem.Expression:
    """A formula on a user's mesh, compiled for points of the reference cell. Collective."""
    with compiling(comm) as jit_options:
        return dolfinx.fem.Expression(formula, points, comm, jit_options=jit_options)


def form(comm: MPI.Comm, integral: ufl.Form) -> dolfinx.fem.Form:
    """A form on a user's mesh, compiled. Collective."""
    with compiling(comm) as jit_options:
        return dolfinx.fem.form(integral, jit_options=jit_options)
