"""Runs compiled kernels over points and cells, and adds their results up."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.native import library


@dataclass(frozen=True)
class Compiled:
    """A kernel's address in memory, and the shape of an expression's value."""

    address: int
    shape: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class CellInputs:
    """What a kernel reads on each cell: the arrays behind :class:`kernels.Symbols`.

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

    def for_c(self, kernel: Compiled) -> dict[str, Any]:
        """The arguments that all loops over cells have."""
        sizes = {"d": self.x.shape[1], "n": len(self.cells), "size": self.data.shape[1]}
        return vars(self) | sizes | {"kernel": kernel.address}


def evaluate_at_points(kernel: Compiled, *, rows: Reals, constants: Reals) -> Reals:
    """An expression's value for each row of data."""
    values = np.zeros((len(rows), *kernel.shape))
    library.call(
        "run_points",
        kernel=kernel.address,
        n=len(rows),
        rows=np.ascontiguousarray(rows),
        width=math.prod(rows.shape[1:]),
        constants=constants,
        out=values,
        size=math.prod(kernel.shape),
    )
    return values


def evaluate_on_cells(kernel: Compiled, inputs: CellInputs) -> Reals:
    """An expression's value, or a functional's share, on each cell."""
    values = np.zeros((len(inputs.cells), *kernel.shape))
    sizes = {"width": inputs.nodal.shape[1], "out_size": math.prod(kernel.shape)}
    library.call("run_cells", **inputs.for_c(kernel), **sizes, out=values)
    return values


def assemble_vector(kernel: Compiled, inputs: CellInputs) -> Reals:
    """The given cells' share of a linear form, of shape ``(nodes, d)``."""
    vector = np.zeros_like(inputs.nodal)
    library.call("add_vector", **inputs.for_c(kernel), out=vector)
    return vector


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
    library.call("add_matrix", **inputs.for_c(kernel), **vars(table), out=out)
