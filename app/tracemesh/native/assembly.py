"""Runs compiled kernels over points and cells, and adds their results up."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.native import library
from tracemesh.native.library import ffi, pointer

# As in templates/kernel.h.
ffi.cdef("""
typedef struct {
  int32_t *numbering, *rows, *slot; uint16_t *places; double *projectors; int32_t owned;
} table;
void run(int64_t, int32_t *, double *, double *, double *, double *, table *, double *);
""")


@dataclass(frozen=True)
class Compiled:
    """A kernel's shared library, and the shape of an expression's value."""

    library: Any
    shape: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class CellInputs:
    """What a kernel reads on each cell: the arrays behind :class:`Symbols`.

    Attributes:
        cells: Rows of node numbers.
        x: The coordinates of the mesh that is integrated over.
        nodal: A P1 field, with a row for each node.
        data: A DG0 field, with a row for each cell.
        constants: Numbers that all cells share.
    """

    cells: Indices
    x: Reals
    nodal: Reals
    data: Reals
    constants: Reals

    def run(self, kernel: Compiled, out: Reals, table: Any = ffi.NULL) -> Reals:
        """Run a kernel over the cells, into ``out``."""
        arrays = map(pointer, (self.cells, self.x, self.nodal, self.data, self.constants))
        kernel.library.run(len(self.cells), *arrays, table, pointer(out))
        return out


def evaluate_at_points(kernel: Compiled, *, rows: Reals, constants: Reals) -> Reals:
    """An expression's value for each row of data."""
    values, none = np.empty((len(rows), *kernel.shape)), ffi.NULL
    data = pointer(np.ascontiguousarray(rows))
    kernel.library.run(len(rows), none, none, none, data, pointer(constants), none, pointer(values))
    return values


def evaluate_on_cells(kernel: Compiled, inputs: CellInputs) -> Reals:
    """An expression's value, or a functional's share, on each cell."""
    return inputs.run(kernel, np.empty((len(inputs.cells), *kernel.shape)))


def assemble_vector(kernel: Compiled, inputs: CellInputs) -> Reals:
    """The given cells' share of a linear form, of shape ``(nodes, d)``."""
    return inputs.run(kernel, np.zeros(inputs.nodal.shape))


@dataclass(frozen=True, kw_only=True)
class MatrixTable:
    """Where the entries of element matrices go, and how they are constrained on the way.

    The table is in CSR form over pairs of nodes, with a d×d block for each. It has a row for each
    owned node, with its pairs of owned nodes, and then one for each node, with all other pairs.

    Attributes:
        numbering: The cells, with their nodes numbered as the table has them.
        owned: The number of owned nodes.
        rows: Where each row starts.
        places: For each pair of each cell's vertices, its place in its row.
        slot: For each node, its place in ``projectors``, or -1 if it is free.
        projectors: Onto the directions in which the constrained nodes may move.
    """

    numbering: Indices
    owned: int
    rows: Indices
    places: Indices
    slot: Indices
    projectors: Reals

    @functools.cached_property
    def in_c(self) -> Any:
        arrays = (self.numbering, self.rows, self.slot, self.places, self.projectors)
        return ffi.new("table *", [*map(pointer, arrays), self.owned])


def find_places(*, cells: Indices, owned: int, rows: Indices, columns: Indices) -> Indices:
    """:attr:`MatrixTable.places`, from the table's row starts and columns."""
    count, corners = cells.shape
    places = np.empty((count, corners**2), np.uint16)
    table = {"owned": owned, "rows": rows, "columns": columns}
    library.call("find_columns", d=corners - 1, n=count, cells=cells, **table, places=places)
    return places


def assemble_matrix(
    kernel: Compiled, inputs: CellInputs, table: MatrixTable, *, out: Reals
) -> None:
    """Add a bilinear form, with its constraints, into the values of a table."""
    inputs.run(kernel, out, table.in_c)
