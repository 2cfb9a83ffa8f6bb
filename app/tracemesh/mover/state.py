"""All that a move or a step changes, as one immutable record, and how it is stored.

To add a quantity, give :class:`State` a field with a default. Rollback and ``undo`` then cover it.
If a restart needs it too, write it in :meth:`State.stored` and read it in :meth:`State.restored`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dolfinx
import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.base import Unadapted
from tracemesh.geometry.boundary.domain_shape import Shape
from tracemesh.mover import formats
from tracemesh.mover.domain import Domain
from tracemesh.mover.lost_integral import Loss
from tracemesh.mover.path import Path
from tracemesh.mover.prediction import Prediction
from tracemesh.parallel import global_any
from tracemesh.transfer.levels import Dofs


@dataclass(frozen=True)
class State:
    """The state of a mover. Its arrays are never written to, so that records can share them.

    Attributes:
        path: The nodes now, and in the last two steps.
        domain: The shape of the domain.
        prediction: The predicted motion, for the time steps between two epochs.
        penalties: Those on sliding along curved boundaries: for the volume, and for their error.
        has_reference: Whether a time step has chosen the reference mesh.
        loss: The conservation error of the non-conservative ALE form.
        stalled_at: The last accepted ξ, if the published schedule has stalled.
        remapped: The functions that the last step has carried.
        at_start: The values that ``old`` had in the last step, for each unknown of BDF2.
        is_restored: Whether it has come from ``undo`` or ``set_state``.
    """

    path: Path
    domain: Domain
    prediction: Prediction
    penalties: tuple[float, float] = (0.0, 0.0)
    has_reference: bool = False
    loss: Loss = Loss()
    stalled_at: Reals | None = None
    remapped: Sequence[dolfinx.fem.Function] = ()
    at_start: Sequence[Dofs] = ()
    is_restored: bool = False

    def interrupted(self, nodes: Reals, steps: list[Reals]) -> "State":
        """The state after something other than a time step has moved the mesh."""
        path = self.path.interrupted(nodes, *steps)
        return replace(self, path=path, prediction=Prediction.unknown(self.prediction.to_target))

    def breaks_with(self, last: "State") -> bool:
        """Whether the step to this state resumes a time loop that another call has interrupted.

        A loop that looks at ``moved`` only after its steps must learn of that call too.
        """
        return last.path.is_interrupted and last.path.dt > 0 and not self.path.is_interrupted

    def stored(self) -> dict[str, Any]:
        """Return numbers, and new arrays with a row for each geometry node. Collective."""
        path, domain = self.path.continued, self.domain
        input_frame = domain.constraints.input_frame
        entries: dict[str, Any] = {
            "x": path.end,
            "start": path.start,
            "dt": path.dt,
            "landing": path.steps_to_stop,
            "shift": np.zeros_like(path.end),  # only the stored format has it
            "tether": self.penalties[0],
            "wall_tether": self.penalties[1],
            "has_reference": float(self.has_reference),
            formats.NUMBERS: input_frame.mesh.nodes.input_numbers[:, None].astype(float),
        }
        if shape := domain.shape:
            entries |= {
                "reference": input_frame.nodes,
                "shape": shape.boundary_nodes,
                "wall_shape": shape.curved_nodes,
            }
            entries["base"] = (
                None if domain.base is None else input_frame.mesh.at_nodes(domain.base)
            )
        if unadapted := domain.unadapted:
            assert unadapted.densities is not None
            entries["unadapted"] = input_frame.mesh.at_nodes(unadapted.x)
            entries["densities"] = input_frame.mesh.at_nodes(unadapted.densities[:, None])
        for key, value in vars(self.prediction).items():
            key = formats.STORED_AS.get(key, key)
            entries[key] = input_frame.mesh.at_nodes(value) if np.ndim(value) else float(value)
        return {k: v.copy() if np.ndim(v) else v for k, v in entries.items() if v is not None}

    def restored(self, stored: Any) -> "State":
        """Return the state that :meth:`stored` gave in this or an earlier release. Collective."""
        mesh = self.domain.constraints.input_frame.mesh
        entries = formats.upgraded(mesh, stored)
        x, start = entries["x"], entries["start"]
        mesh.check(x)
        prediction = Prediction.unknown(mesh.at_vertices(x))
        if "gap" in entries:
            parts: dict[str, Any] = {
                key: entries[formats.STORED_AS.get(key, key)] for key in vars(prediction)
            }
            parts = {k: mesh.at_vertices(v) if np.ndim(v) else v for k, v in parts.items()}
            prediction = Prediction(**parts)
        return State(
            Path(x, start, start, entries["dt"], 0.0, int(entries["landing"])),
            self._restored_domain(entries),
            prediction,
            (entries["tether"], entries["wall_tether"]),
            bool(entries["has_reference"]),
            replace(self.loss, values=None),
        )

    def _restored_domain(self, entries: Mapping[str, Any]) -> Domain:
        constraints = formats.matching_constraints(self.domain.constraints, entries)
        mesh, unadapted = constraints.input_frame.mesh, None
        if "unadapted" in entries:
            x, densities = (mesh.at_vertices(entries[key]) for key in ("unadapted", "densities"))
            unadapted = Unadapted(x, densities[:, 0])
        domain = replace(self.domain, constraints=constraints, unadapted=unadapted)
        if "shape" not in entries:
            return domain.unmoved()
        boundary_nodes, curved_nodes = entries["shape"], entries.get("wall_shape")
        if curved_nodes is not None and not global_any(mesh.comm, curved_nodes != boundary_nodes):
            curved_nodes = boundary_nodes
        # Format 2 and a mover without a metric store no base, but any valid mesh relaxes to it.
        base = mesh.at_vertices(entries.get("base", entries["x"]))
        domain = replace(
            domain,
            shape=Shape(boundary_nodes, curved_nodes),
            base=None if domain.base is None else base,
        )
        return domain if "base" in entries else domain.with_relaxed_base()
