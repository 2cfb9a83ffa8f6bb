"""Weighted sums of the rows of arrays."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from tracemesh.arrays import Indices, Reals
from tracemesh.native import library


class RowSums(NamedTuple):
    """A matrix in CSR form, with 32-bit indices."""

    starts: Indices
    columns: Indices
    weights: Reals
    size: int  # the number of its columns

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array) -> "RowSums":
        """With the same memory, if it can be."""
        starts, columns = (np.asarray(each, np.int32) for each in (matrix.indptr, matrix.indices))
        return cls(starts, columns, matrix.data, matrix.shape[1])

    @classmethod
    def even(cls, columns: Indices, weights: Reals, size: int) -> "RowSums":
        """From arrays of one shape, which have a row for each of the matrix's."""
        starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
        return cls(starts, columns.ravel(), weights.ravel(), size)

    def matrix(self) -> scipy.sparse.csr_array:
        """The same for SciPy."""
        arrays = self.weights, self.columns, self.starts
        return scipy.sparse.csr_array(arrays, shape=(len(self.starts) - 1, self.size))

    def __call__(self, values: Reals) -> Reals:
        """The matrix times the rows of an array of any shape."""
        assert len(values) == self.size  # C would read past their end
        count, shape = len(self.starts) - 1, values.shape[1:]
        sums = np.empty((count, *shape))
        library.call(
            "gather",
            n=count,
            starts=self.starts,
            columns=self.columns,
            weights=self.weights,
            rows=np.ascontiguousarray(values, float),
            width=math.prod(shape),
            out=sums,
        )
        return sums
