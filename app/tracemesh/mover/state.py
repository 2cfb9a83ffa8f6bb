"""The state of ``MeshMover.get_state``, in this release and in earlier ones.

Format 2 added ``landing``, ``shape`` and a prediction. Without them, a mesh goes on from rest, in
its first domain. Format 3 has the :class:`Prediction` as ways and velocities, where format 2 has
places, and all of a :class:`Shape`. ``shift`` was the solver's first guess, and is now 0.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.exchange import Exchange
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.mover.domain.shape import Shape
from tracemesh.mover.prediction import Prediction
from tracemesh.parallel import collective_errors, global_any

#: The entries of format 1 that have a row for each geometry node, in the order of its checkpoints.
ARRAYS = ("x", "start", "shift")
#: The entry with each node's number in the input, which no partition changes.
NUMBERS = "input_numbers"
#: The entry for each attribute of a :class:`Shape`.
SHAPE = {"sides": "shape", "walls": "wall_shape", "base": "base"}
PREDICTION = [field.name for field in dataclasses.fields(Prediction)]
#: The entries of a prediction of format 2 from which today's is made.
PREDICTION_OF_FORMAT_2 = ["goal", "target", "drift", "values", "elapsed", "remaining"]


def _checked_prediction(state: Mapping[str, Any], x: Reals) -> dict[str, Reals]:
    """The entries of the prediction in today's format, if the state has one."""
    keys = (
        PREDICTION_OF_FORMAT_2
        if "goal" in state
        else [key for key in PREDICTION if key != "share_limit"]
    )
    prediction = {key: np.array(state[key], float) for key in keys if key in state}
    rows = {len(array) for array in prediction.values() if array.ndim}
    if prediction and (len(prediction) < len(keys) or rows != {len(x)}):
        raise InputError("The state lacks some of its entries: store all of get_state().")
    if "goal" in prediction:
        prediction["gap"] = (
            prediction.pop("target") + prediction["elapsed"] * prediction["drift"] - x
        )
        time_to_goal = prediction["remaining"] if prediction["remaining"] > 0 else np.inf
        prediction["velocity"] = (prediction.pop("goal") - x) / time_to_goal
        prediction["rates"] = np.zeros_like(prediction["values"])
    return prediction and prediction | {"share_limit": np.array(state.get("share_limit", 1), float)}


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
        for key in state.keys() & SHAPE.values():  # only a domain that has moved has them
            arrays[key] = np.array(state[key], float).reshape(shape)
        if "shape" in state and "gap" not in state:  # format 2 does not say if the walls have moved
            arrays["wall_shape"] = arrays["shape"]
        prediction = _checked_prediction(state, arrays["x"])
    return arrays | numbers | prediction


def repartitioned(mesh: UserMesh, states: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """This rank's state, from the states of another partition that the ranks hold. Collective."""
    comm, wanted = mesh.comm, mesh.nodes.input_numbers
    with collective_errors(comm):
        if not all(isinstance(state, Mapping) and NUMBERS in state for state in states):
            raise InputError("The list holds something that is not from get_state(): mend it.")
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

    # A node's number decides the rank on which its row waits for whoever asks.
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


def stored_shape(shape: Shape | None) -> dict[str, Reals]:
    """Its entries in a state."""
    parts = vars(shape).items() if shape else ()
    return {SHAPE[name]: nodes.copy() for name, nodes in parts if nodes is not None}


def restored_shape(mesh: UserMesh, state: Mapping[str, Any]) -> Shape | None:
    """The reverse, from a checked state. Collective."""
    if "shape" not in state:
        return None
    sides, walls = state["shape"], state.get("wall_shape")
    if walls is not None and not global_any(mesh.comm, walls != sides):
        walls = sides
    return Shape(sides, walls, state.get("base"))


def stored_prediction(mesh: UserMesh, prediction: Prediction) -> dict[str, Any]:
    """Its entries in a state. Collective."""
    entries = vars(prediction).items()
    return {k: mesh.at_nodes(v).copy() if np.ndim(v) else float(v) for k, v in entries}


def restored_prediction(mesh: UserMesh, state: Mapping[str, Any]) -> Prediction:
    """The reverse, from a checked state."""
    if PREDICTION[0] not in state:
        return Prediction.unknown(mesh.at_vertices(state["x"]))
    entries: dict[str, Any] = {
        k: mesh.at_vertices(state[k]) if state[k].ndim else float(state[k]) for k in PREDICTION
    }
    return Prediction(**entries)
