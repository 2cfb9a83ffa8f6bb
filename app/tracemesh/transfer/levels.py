"""Hands a mesh's last time step on to a new mesh, so that BDF2 in the ALE form keeps its order.

An earlier time level keeps its nodal values as the mesh moves. It can be carried like any other
function, if the new mesh is given a past too: the old mesh's last displacement, interpolated. A
program that carries only the present level must restart with Euler's method instead. So the step
is handed on only once two consecutive levels have been carried. Every function is collective.
"""

import itertools
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from tracemesh.arrays import Array, Reals
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_any, global_max
from tracemesh.transfer.components import components
from tracemesh.transfer.conserve import integrals, restore_integrals

#: The change between two time levels is at most this many times that in the step before. A function
#: that differs by more is something else, such as a coefficient.
GROWTH = 10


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

    def distance(self, comm: MPI.Comm, other: "Dofs") -> float:
        """Return the greatest difference, which is infinite between two kinds of element."""
        if self.element != other.element:
            return np.inf
        return max(global_max(comm, abs(self.values - other.values)), 0.0)


#: Two consecutive time levels, the later one first.
type Levels = tuple[Dofs, Dofs]
#: Functions on a new mesh, each with a copy of the one that it was carried from.
type Functions = Mapping[dolfinx.fem.Function, dolfinx.fem.Function]


@dataclass(frozen=True)
class LastStep:
    """The last step of a mesh.

    Attributes:
        start, end: The nodes before and after it.
        dt: Its length; 0 unless a second-order difference formula goes on from it.
        drift: The velocity of the mesh that the metric asks for, at the vertices.
        levels: ``old`` and ``older``, for each unknown that ``time_derivative`` was given.
        is_carried: Whether it has come from another mesh, and is for a new mover to continue.
        carried: For each other mesh, what has been carried to it since: the result, by its source.
    """

    start: Reals
    end: Reals
    dt: float
    drift: Reals
    levels: Sequence[Levels]
    is_carried: bool = False
    carried: weakref.WeakKeyDictionary[dolfinx.mesh.Mesh, dict[Dofs, Dofs]] = field(
        default_factory=weakref.WeakKeyDictionary
    )


#: That of each mesh, for as long as the mesh lasts. Its mover may be gone by the time of a carry.
LAST_STEPS = weakref.WeakKeyDictionary[dolfinx.mesh.Mesh, LastStep | None]()


def _newest_two(comm: MPI.Comm, levels: Levels, carried: list[Dofs]) -> Levels | None:
    """The last two levels of one unknown, if both were carried.

    They are ``old`` and ``older`` if the program has already shifted its levels for the next step,
    and otherwise the solution and ``old``.
    """
    old, older = levels
    reach = GROWTH * old.distance(comm, older)
    distances = {each: each.distance(comm, old) for each in carried}
    same = [each for each in carried if distances[each] == 0]
    adjacent = [each for each in carried if 0 < distances[each] <= reach]
    if not (same and adjacent):
        return None
    newer = [each for each in adjacent if each.distance(comm, older) > 0]
    return (newer[0], same[0]) if newer else (same[0], adjacent[0])


def _carried_levels(
    comm: MPI.Comm, step: LastStep, mesh: dolfinx.mesh.Mesh, functions: Functions
) -> list[Levels] | None:
    """Note these functions. Returns each unknown's last two levels, or None if any is missing."""
    results = step.carried.setdefault(mesh, {})
    results |= {Dofs.of(source): Dofs.of(target) for target, source in functions.items()}
    if not step.levels:  # those of a form with the mesh velocity are unknown, so any two serve
        distances = (a.distance(comm, b) for a, b in itertools.combinations(results, 2))
        return [] if any(0 < each < np.inf for each in distances) else None
    found = [_newest_two(comm, each, list(results)) for each in step.levels]
    return list(filter(None, found)) if all(found) else None


def hand_on(
    old: Frame,
    new: Frame,
    functions: Functions,
    interpolated: Callable[[Reals], Reals],
    *,
    conserve: bool,
) -> None:
    """Give the new mesh the old one's drift, and its last step if two levels have been carried.

    Args:
        old, new: The two meshes.
        functions: Those that were just carried.
        interpolated: Takes values at the old vertices to the new ones.
        conserve: Whether the earlier level is to keep its integral, over the mesh of its own time.
    """
    comm, step = old.grid.comm, LAST_STEPS.get(old.mesh.dolfinx)
    if step is None or old.mesh.dolfinx is new.mesh.dolfinx:
        return
    if global_any(comm, step.end != old.nodes):
        return
    drift = interpolated(step.drift)
    pairs = _carried_levels(comm, step, new.mesh.dolfinx, functions) if step.dt else None
    if pairs is None:
        LAST_STEPS[new.mesh.dolfinx] = LastStep(new.nodes, new.nodes, 0, drift, [], is_carried=True)
        return

    displacement = interpolated(old.mesh.at_vertices(step.end - step.start))
    start, results = new.nodes - new.mesh.at_nodes(displacement), step.carried[new.mesh.dolfinx]
    for target, source in functions.items() if conserve else ():
        if any(Dofs.of(source).distance(comm, earlier) == 0 for _, earlier in pairs):
            _match_integrals(source, old.moved(step.start), target, new.moved(start))
    levels = [(results[later], results[earlier]) for later, earlier in pairs]
    LAST_STEPS[new.mesh.dolfinx] = LastStep(
        start, new.nodes, step.dt, drift, levels, is_carried=True
    )


def _match_integrals(
    source: dolfinx.fem.Function, old: Frame, target: dolfinx.fem.Function, new: Frame
) -> None:
    parts = zip(components(old.mesh, source, 0), components(new.mesh, target, 0), strict=True)
    for old_part, new_part in parts:
        wanted, dofs = integrals(old_part, old_part.read(), old), new_part.read()
        new_part.write(restore_integrals(new_part, new, dofs, wanted, dofs))
