"""Checks a stored state of any release and partition, and migrates it to today's format.

Format 2 added ``landing``, ``shape`` and a prediction. Without them, a mesh restarts with zero
velocity, in its input domain. Format 3 has the prediction as displacements and velocities, where
format 2 has positions, and added ``wall_shape`` and ``base``. Format 4 added ``reference`` to the
state of a domain that has moved, and the reference mesh of an adapted input mesh. Without that, the
input mesh stays the reference. ``shift`` was the solver's first guess, and is now 0.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.exchange import Exchange
from tracemesh.geometry.boundary.domain_shape import Constraints
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.parallel import collective_errors, global_any, refuse

#: The entries of format 1 that have a row for each geometry node, in the order of its checkpoints.
ARRAYS = ("x", "start", "shift")
#: The entry with each node's number in the input, which no partition changes.
NUMBERS = "input_numbers"
#: The entries of a prediction, and those of format 2 from which it is made.
PREDICTION = {"gap", "drift", "velocity", "values", "rates", "elapsed", "remaining"}
PREDICTION_OF_FORMAT_2 = {"goal", "target", "drift", "values", "elapsed", "remaining"}
#: The fields of ``Prediction`` that are stored under another key.
STORED_AS = {"to_target": "gap", "factor_limit": "share_limit"}
#: The entries of the reference mesh for an input mesh that was adapted already.
UNADAPTED = {"unadapted", "densities"}
#: The values of the numbers that an earlier format may lack.
DEFAULTS = {"landing": 0.0, "wall_tether": 0.0, "share_limit": 1.0, "has_reference": 1.0}


def upgraded(mesh: UserMesh, state: Any) -> dict[str, Any]:
    """Return a copy of this rank's entries, in today's format. Collective."""
    if isinstance(state, Sequence):
        state = _repartitioned(mesh, state)
    shape = len(mesh.nodes.input_numbers), mesh.dim
    with collective_errors(mesh.comm):
        if not isinstance(state, Mapping) or not {"dt", "tether"} <= state.keys():
            raise InputError("The state is not from get_state(): pass the whole dict.")
        entries: dict[str, Any] = DEFAULTS | {
            key: np.array(value, float, order="C") if np.ndim(value) else float(value)
            for key, value in state.items()
            if np.asarray(value).dtype.kind in "biuf"  # the user may have added other entries
        }
        if any(np.shape(entries.get(key, 0)) != shape for key in ARRAYS):
            raise InputError("The state is not from get_state() on this mesh and partition.")
        needed = PREDICTION_OF_FORMAT_2 if "goal" in entries else PREDICTION
        for group in (needed, UNADAPTED):
            present = [entries[key] for key in group & entries.keys()]
            rows = {len(array) for array in present if np.ndim(array)}
            if present and (len(present) < len(group) or rows != {shape[0]}):
                raise InputError("The state lacks some of its entries: store all of get_state().")
        for key in entries.keys() & {"reference", "shape", "wall_shape", "base", "unadapted"}:
            entries[key] = entries[key].reshape(shape)
    if "shape" in entries and "gap" not in entries:  # format 2 does not say which part has moved
        entries["wall_shape"] = entries["shape"]
    if "goal" in entries:
        x, remaining = entries["x"], entries["remaining"]
        entries["gap"] = entries["target"] + entries["elapsed"] * entries["drift"] - x
        entries["velocity"] = (entries["goal"] - x) / (remaining if remaining > 0 else np.inf)
        entries["rates"] = np.zeros_like(entries["values"])
    return entries


def matching_constraints(constraints: Constraints, entries: Mapping[str, Any]) -> Constraints:
    """Return the constraints that a state obeys, and refuse one of another domain. Collective."""
    input_frame = constraints.input_frame
    nodes = entries.get("reference", input_frame.nodes) if "shape" in entries else entries["x"]
    x = input_frame.mesh.at_vertices(nodes)
    if global_any(input_frame.grid.comm, constraints.original.off_surface(x)):
        # In states of format 1, a vertex may have slid off a crack, a shallow corner or the like.
        # It cannot jump back, so from such a state on, those vertices continue to slide.
        constraints = Constraints(
            input_frame, constraints.settings, constraints.periodicity, lenient=True
        )
        refuse(
            input_frame.grid.comm,
            constraints.original.off_surface(x),
            lambda: x,
            "The state is of another domain, for example at {where}: create the mover with the "
            "same input mesh and arguments as the one that it came from.",
        )
    return constraints


def _repartitioned(mesh: UserMesh, states: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """This rank's state, from the states of another partition that the ranks hold. Collective."""
    comm, wanted = mesh.comm, mesh.nodes.input_numbers
    with collective_errors(comm):
        if not all(isinstance(state, Mapping) and NUMBERS in state for state in states):
            raise InputError("An item of state is not from get_state(): remove it from the list.")
    layouts = [
        {k: np.shape(v)[1:] if np.ndim(v) else float(v) for k, v in state.items()}
        for state in states
    ]
    layouts = [layout for each in comm.allgather(layouts) for layout in each]
    if not layouts or any(layout != layouts[0] for layout in layouts):
        raise InputError("The states are not those of one run at one time: pass all of those.")

    def rows(key: str) -> Reals:
        none = np.empty((0, *np.atleast_1d(layouts[0][key])))
        return np.concatenate([none, *(each[key] for each in states)])

    # A node's number decides the rank that stores its row for look-up.
    held = rows(NUMBERS).ravel().astype(np.int64)
    giving, asking = Exchange(comm, held % comm.size), Exchange(comm, wanted % comm.size)
    (known, places), asked = np.unique(giving.send(held), return_index=True), asking.send(wanted)
    if global_any(comm, ~np.isin(asked, known)):
        raise InputError("The states lack some nodes: pass those of all ranks, on the same mesh.")
    places = places[np.searchsorted(known, asked)]
    return {
        key: asking.reply(giving.send(rows(key))[places]) if isinstance(entry, tuple) else entry
        for key, entry in layouts[0].items()
    }
