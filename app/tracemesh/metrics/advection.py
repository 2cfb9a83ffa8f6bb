"""What the motion of the mesh adds to the error of the user's time scheme.

Dofs ride with the vertices, so the scheme follows a field along their paths. If the field changes
by ``e`` in a step at a fixed place, it changes by ``e + δ·∇u`` along a step δ. Motion that makes
this smaller, as when it follows a front, is free. Other motion is charged what it adds to the error
of Euler's method, ``δ·∇e + δᵀHδ/2``. Schemes of higher order lose less.
"""

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.frame import Frame
from tracemesh.metrics import partials
from tracemesh.metrics.fields import Field
from tracemesh.metrics.noise import CONSTANT
from tracemesh.parallel import global_max, global_sum

#: Steps follow a field if they leave less than this share of its change.
RIDING = 0.8
#: Recovered slopes miss up to this share of what vertices see as they pass a steady, steep front.
STEADY = 0.95
#: A field travels, and does not spread or grow, if its extremes change by less than this share of
#: its greatest change.
FADING = 0.3
#: A front is not resolved if it rises by this share of its range across one cell.
UNRESOLVED = 0.1


class Advection:
    """The fields on one frame, each over its range. Steps have a row a node. All is collective.

    Args:
        frame: The mesh.
        fields: Those that ride with it.
        change: How their nodal values changed in a recent time step. More columns may follow.
        steps: How the vertices moved in that step.
    """

    def __init__(self, frame: Frame, fields: list[Field], change: Reals, steps: Reals) -> None:
        grid = frame.grid
        self._frame, self._fields = frame, fields
        self._volume = global_sum(grid.comm, frame.volumes.sum())
        self._shares = frame.patches[: grid.owned] / (grid.dim + 1) / self._volume
        self._factors = factors = np.concatenate(
            [f.weights(frame) / (f.signal_range(frame) or np.inf) for f in fields]
        )
        self._slopes = np.hstack([f.gradient(frame) for f in fields]) * factors[:, None]
        self._passed = self._along(self._slopes, steps)
        self._change = change[:, : len(factors)] * factors - self._passed

    def _along(self, gradients: Reals, steps: Reals) -> Reals:
        return np.einsum("nca,na->nc", gradients, steps @ self._frame.resolution.unstretching)

    def _inner(self, first: Reals, second: Reals) -> float:
        """The mean of a product over the domain."""
        products = np.einsum("nc,nc->n", first, second)[: len(self._shares)]
        return global_sum(self._frame.grid.comm, self._shares @ products)

    def is_steady(self, was_steady: bool) -> bool:
        """Whether the fields stood still in that step.

        Fast motion hides a slow change, so it passes for none only if none has been seen before.
        """
        unseen = was_steady * STEADY**2 * self._inner(self._passed, self._passed)
        return self._inner(self._change, self._change) <= max(unseen, CONSTANT**2)

    def rides(self, steps: Reals) -> bool:
        """Whether these steps follow the field, so that it changes much less along them."""
        along = self._change + self._along(self._slopes, steps)
        return self._inner(along, along) < RIDING**2 * self._inner(self._change, self._change)

    def free_share(self, steps: Reals, base: Reals) -> float:
        """The greatest share of ``steps`` that is free on top of ``base``, which must be free."""
        added, given = (
            self._along(self._slopes, steps),
            self._change + self._along(self._slopes, base),
        )
        square, overlap = self._inner(added, added), self._inner(added, given)
        room = max(self._inner(self._change, self._change) - self._inner(given, given), 0)
        return min((np.sqrt(overlap**2 + square * room) - overlap) / square, 1) if square else 1.0

    def front_share(self, steps: Reals) -> float:
        """For a moving front that the cells do not resolve, the share of ``steps`` at its own pace.

        A fixed mesh loses more of such a front in every step than motion at that pace costs.
        """
        frame, comm = self._frame, self._frame.grid.comm
        values = np.hstack([field.nodal_values(frame) for field in self._fields]) * self._factors
        earlier = values - self._change
        extremes = (
            global_max(comm, s * values, 0) - global_max(comm, s * earlier, 0) for s in (1, -1)
        )
        travels = np.abs(list(extremes)).sum(axis=0).max() < FADING * global_max(
            comm, abs(self._change)
        )
        widths = (frame.patches / frame.grid.valence) ** (1 / frame.grid.dim)
        rise = global_max(comm, np.linalg.norm(self._slopes, axis=2) * widths[:, None])
        if not travels or rise < UNRESOLVED:
            return 0.0
        added = self._along(self._slopes, steps)
        return min(
            (self._inner(self._change, self._change) / max(self._inner(added, added), 1e-300))
            ** 0.5,
            1,
        )

    def affordable_share(self, steps: Reals, gain: float) -> float:
        """The greatest share of ``steps`` whose L2 error is less than that share of ``gain``."""
        frame, gain = self._frame, gain / self._volume**0.5
        linear = self._along(frame.gradient(self._change), steps)
        terms = partials.taylor_terms((steps @ frame.resolution.unstretching).T, 2)
        hessians = np.hstack([field.derivatives(frame, 2) for field in self._fields])
        quadratic = np.einsum("ncm,mn->nc", hessians, terms)
        room, cost = (
            gain - self._inner(linear, linear) ** 0.5,
            self._inner(quadratic, quadratic) ** 0.5,
        )
        return min(room / max(cost, 1e-300), 1) if room > 0 else 0.0
