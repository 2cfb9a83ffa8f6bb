"""Hands a mesh's last time step on to a new mesh, so that BDF2 in the ALE form keeps its order.

An earlier time level keeps its nodal values as the mesh moves. It can be carried like any other
function, if the new mesh is given a past too: the old mesh's last displacement, interpolated. But a
program that carries only the present level must restart with Euler's method. Programs copy their
levels from function to function, so a level is recognised by its values. Every call is collective.
"""

import itertools
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from tracemesh.arrays import Array, Reals
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_any
from tracemesh.transfer.components import components
from tracemesh.transfer.conserve import integrals, restore_integrals


@dataclass(frozen=True, eq=False)
class Dofs:
    """A view of a function's owned dofs. Unlike the function, it does not keep its mesh alive."""

    element: Any
    values: Array

    @classmethod
    def of(cls, function: dolfinx.fem.Function) -> "Dofs":
        """Return those of a function."""
        owned = function.x.index_map.size_local * function.x.block_size
        return cls(function.ufl_element(), function.x.array[:owned])

    def copy(self) -> "Dofs":
        """Return the values as they are now."""
        return Dofs(self.element, self.values.copy())

    def is_among(self, comm: MPI.Comm, others: Iterable["Dofs"]) -> bool:
        """Whether one of the others has the same values."""
        differences = (not np.array_equal(self.values, other.values) for other in others)
        return not all(global_any(comm, differs) for differs in differences)


#: The ``old`` and the ``older`` of one unknown of ``time_derivative``.
type Levels = tuple[Dofs, Dofs]


@dataclass(frozen=True)
class LastStep:
    """The last step of a mesh.

    Attributes:
        start, end: The nodes before and after it.
        dt: Its length; 0 unless a second-order difference formula goes on from it.
        drift: The velocity of the mesh that the metric asks for, at the vertices.
        levels: The functions that are ``old`` or ``older``. None if the form is not known.
        at_start: The values that belong to the mesh at its start.
        origin: If it was handed on from another mesh, that mesh's nodes.
    """

    start: Reals
    end: Reals
    dt: float
    drift: Reals
    levels: Sequence[Dofs] | None
    at_start: Sequence[Dofs]
    origin: Reals | None = None

    def is_continued_by(self, comm: MPI.Comm, unknowns: Sequence[Levels]) -> bool:
        """Whether a new mover's next step has the earlier time levels that go with this one."""
        carried = self.levels or []
        if (
            not unknowns
        ):  # in a form with the mesh velocity, any two functions of a kind may be them
            pairs = itertools.combinations(carried, 2)
            return any(a.element == b.element and not a.is_among(comm, [b]) for a, b in pairs)
        changing = [older for old, older in unknowns if not older.is_among(comm, [old])]
        return bool(changing) and all(older.is_among(comm, carried) for older in changing)


#: That of each mesh, for as long as the mesh lasts. Its mover may be gone by the time of a carry.
LAST_STEPS = weakref.WeakKeyDictionary[dolfinx.mesh.Mesh, LastStep | None]()


def hand_on(
    old: Frame,
    new: Frame,
    functions: Mapping[dolfinx.fem.Function, dolfinx.fem.Function],
    interpolated: Callable[[Reals], Reals],
    *,
    conserve: bool,
) -> None:
    """Offer the old mesh's last step to the new one, unless that has taken steps of its own.

    Args:
        old, new: The two meshes.
        functions: Those that were just carried, each with its source.
        interpolated: Takes values at the old vertices to the new ones.
        conserve: Whether an earlier level is to keep its integral, over the mesh of its own time.
    """
    comm = old.grid.comm
    step, known = LAST_STEPS.get(old.mesh.dolfinx), LAST_STEPS.get(new.mesh.dolfinx)
    if step is None or step is known or (known and known.origin is None):
        return
    if global_any(comm, step.end != old.nodes):
        return
    start = new.nodes
    if step.dt:
        start = start - new.mesh.at_nodes(interpolated(old.mesh.at_vertices(step.end - step.start)))
    levels, at_start = [], []
    if known and known.origin is step.end:  # from an earlier call
        levels, at_start = list(known.levels or []), list(known.at_start)
    for target, source in functions.items() if step.dt else ():
        if Dofs.of(source).is_among(comm, step.at_start):
            if conserve:
                _match_integrals(source, old.moved(step.start), target, new.moved(start))
            at_start.append(Dofs.of(target).copy())
        if step.levels is None or Dofs.of(source).is_among(comm, step.levels):
            levels.append(Dofs.of(target).copy())
    drift = interpolated(step.drift)
    offered = LastStep(start, new.nodes, step.dt, drift, levels, at_start, origin=step.end)
    LAST_STEPS[new.mesh.dolfinx] = offered


def _match_integrals(
    source: dolfinx.fem.Function, old: Frame, target: dolfinx.fem.Function, new: Frame
) -> None:
    parts = zip(components(old.mesh, source, 0), components(new.mesh, target, 0), strict=True)
    for old_part, new_part in parts:
        wanted, dofs = integrals(old_part, old_part.read(), old), new_part.read()
        new_part.write(restore_integrals(new_part, new, dofs, wanted, dofs))
