"""What a mover keeps up to date: functions that are given by formulas, and submeshes."""

from collections.abc import Container, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import dolfinx
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.mover.initial import Formulas
from tracemesh.parallel import global_any


def _parent_nodes(mesh: UserMesh, part: Nodes, input_nodes: Reals) -> Indices:
    """The mesh's node that each of a submesh's is. Both keep the numbers of the input."""
    numbers, wanted = mesh.nodes.input_numbers, part.input_numbers
    is_off: list[Any] = [True, True]
    if np.isin(wanted, numbers).all():
        order = np.argsort(numbers)
        nodes = order[np.searchsorted(numbers, wanted, sorter=order)]
        # It may have been made before the mesh moved.
        is_off = [np.any(part.coordinates() != x[nodes]) for x in (mesh.coordinates(), input_nodes)]
    if all(global_any(mesh.comm, each) for each in is_off):
        raise InputError(
            "follow was given a mesh whose nodes are not the moving mesh's: create it with "
            "dolfinx.mesh.create_submesh, and follow it before the next move or step."
        )
    return nodes


class Followers:
    """The followed functions and submeshes. Every method is collective.

    Attributes:
        formulas: Those of the functions that follow, by function.
    """

    def __init__(self, mesh: UserMesh, reference_nodes: Reals) -> None:
        self._mesh, self._reference_nodes = mesh, reference_nodes
        self.formulas: dict[Any, Formulas] = {}
        self._submeshes: dict[Any, tuple[Nodes, Indices]] = {}  # by UFL domain

    def extended(self, items: tuple[Any, ...]) -> "Followers":
        """Return these followers together with the arguments of ``follow``."""
        more = Followers(self._mesh, self._reference_nodes)
        more.formulas, more._submeshes = dict(self.formulas), dict(self._submeshes)
        given: dict[Any, Any] = {}
        for item in items:
            item = item[0] if isinstance(item, tuple) and item else item  # create_submesh's result
            if isinstance(item, Mapping):
                given |= item
            elif isinstance(item, dolfinx.mesh.Mesh):
                part = Nodes(item, self._mesh.dim)
                parents = _parent_nodes(self._mesh, part, self._reference_nodes)
                more._submeshes[item.ufl_domain()] = part, parents
            else:
                raise InputError(
                    "follow takes dicts, such as {g: lambda x: x[0]}, and submeshes, not a "
                    f"{type(item).__name__}."
                )
        for function, formula in given.items():
            more.formulas[function] = Formulas(self._mesh, {function: formula}, "follow")
            domain = function.function_space.mesh.ufl_domain()
            if domain is not self._mesh.dolfinx.ufl_domain() and domain not in more._submeshes:
                raise InputError(
                    f"The function '{function.name}' is defined on another mesh than the one "
                    "moved: if that is a submesh, pass it to follow too."
                )
        return more

    def interpolate(self, nodes: Reals, skipped: Container[Any] = ()) -> None:
        """Interpolate the functions on the mesh with these nodes, and leave the mesh as it is."""
        if due := [each for function, each in self.formulas.items() if function not in skipped]:
            with self.placed(nodes):
                for formulas in due:
                    formulas.interpolate()

    def place(self, nodes: Reals) -> None:
        """Move the mesh and its submeshes."""
        self._mesh.place(nodes)
        for part, parents in self._submeshes.values():
            part.place(nodes[parents])

    @contextmanager
    def placed(self, nodes: Reals) -> Iterator[None]:
        """Give the mesh and its submeshes these coordinates temporarily."""
        with ExitStack() as placed:
            placed.enter_context(self._mesh.placed(nodes))
            for part, parents in self._submeshes.values():
                placed.enter_context(part.placed(nodes[parents]))
            yield
