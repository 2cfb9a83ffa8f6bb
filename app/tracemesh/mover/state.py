"""The state of ``MeshMover.get_state``, in this release and in earlier ones.

Format 2 added ``landing``, ``shape`` and the entries of the :class:`Course`. Without them, a mesh
goes on from rest, in its first domain.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from tracemesh.errors import InputError
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.mover.course import Course
from tracemesh.parallel import collective_errors

#: The entries of format 1 that have a row for each geometry node, in the order of its checkpoints.
ARRAYS = ("x", "start", "shift")
COURSE = [field.name for field in dataclasses.fields(Course)]


def checked_state(
    comm: MPI.Comm, state: Mapping[str, Any], shape: tuple[int, ...]
) -> dict[str, Any]:
    """A copy with every entry of today's format, for coordinates of this shape. Collective."""
    with collective_errors(comm):
        if not isinstance(state, Mapping) or not {"dt", "tether"} <= state.keys():
            raise InputError("The state is not from get_state(): pass the whole dict that it gave.")
        arrays = {key: np.array(state.get(key, ()), float, order="C") for key in ARRAYS}
        if any(array.shape != shape for array in arrays.values()):
            raise InputError("The state is not from get_state() on this mesh and partition.")
        numbers = {key: float(state[key]) for key in ("dt", "tether")}
        numbers["wall_tether"] = float(state.get("wall_tether", 0.0))  # only curved walls have it
        numbers["landing"] = int(state.get("landing", 0))
        if "shape" in state:  # only a domain that has moved has it
            arrays["shape"] = np.array(state["shape"], float).reshape(shape)
        course = {key: np.array(state[key], float) for key in COURSE if key in state}
        rows = {len(array) for array in course.values() if array.ndim}
        if course and (len(course) < len(COURSE) or rows != {shape[0]}):
            raise InputError("The state lacks some of its entries: store all of get_state().")
    return arrays | numbers | course


def stored_course(mesh: UserMesh, course: Course | None) -> dict[str, Any]:
    """Its entries in a state. Collective."""
    entries = {} if course is None else vars(course)
    return {k: mesh.at_nodes(v).copy() if np.ndim(v) else float(v) for k, v in entries.items()}


def restored_course(mesh: UserMesh, state: Mapping[str, Any]) -> Course | None:
    """The reverse, from a checked state."""
    if COURSE[0] not in state:
        return None
    entries: dict[str, Any] = {
        k: mesh.at_vertices(state[k]) if state[k].ndim else float(state[k]) for k in COURSE
    }
    entries |= {key: bool(entries[key]) for key in ("is_near", "is_still", "is_steady")}
    return Course(**entries)
