"""Reads the state that ``MeshMover.get_state`` gave, in this release or an earlier one."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from tracemesh.errors import InputError
from tracemesh.parallel import collective_errors

#: The entries that have a row for each geometry node.
ARRAYS = ("x", "start", "shift")


def checked_state(
    comm: MPI.Comm, state: Mapping[str, Any], shape: tuple[int, ...]
) -> dict[str, Any]:
    """A copy with every entry of today's format, for coordinates of this shape. Collective."""
    with collective_errors(comm):
        arrays = {key: np.array(state.get(key, ()), float, order="C") for key in ARRAYS}
        if any(array.shape != shape for array in arrays.values()):
            raise InputError("The state is not from get_state() on this mesh and partition.")
        numbers = {key: float(state[key]) for key in ("dt", "tether")}
        numbers["wall_tether"] = float(state.get("wall_tether", 0.0))  # only curved walls have it
    return arrays | numbers
