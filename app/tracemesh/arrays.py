"""Array types that say what an array holds. Docstrings give the shapes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

#: Coordinates, tensors, weights: numbers in double precision.
Reals = NDArray[np.float64]
#: Numbers of nodes, cells, facets or ranks, and labels.
Indices = NDArray[np.integer[Any]]
#: A truth value for each node, cell or facet.
Mask = NDArray[np.bool_]
#: Rows of any type, for code that only moves them about.
Array = NDArray[Any]
