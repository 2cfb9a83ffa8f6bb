"""What a mover keeps up to date: functions that are given by formulas, and submeshes."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import dolfinx
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.mover.initial import Formulas, undone_on_error
from tracemesh.parallel import global_any


def _parent_nodes(mesh: UserMesh, part: Nodes, first: Reals) -> Indices:
    """The mesh's node that each of a submesh's is. Both keep the numbers of the input."""
    numbers, wanted = mesh.nodes.input_numbers, part.input_numbers
    is_off: list[Any] = [True, True]
    if np.isin(wanted, numbers).all():
        order = np.argsort(numbers)
        nodes = order[np.searchsorted(numbers, wanted, sorter=order)]
        # It may have been made before the mesh moved.
        is_off = [np.any(part.coordinates() != x[nodes]) for x in (mesh.coordinates(), first)]
    if all(global_any(mesh.comm, each) for each in is_off):
        raise InputError(
            "follow was given a mesh whose nodes are not the moving mesh's: make it with "
            "dolfinx.mesh.create_submesh, and follow it before the next move or step."
        )
    return nodes


class Followers:
    """Every method is collective."""

    def __init__(self, mesh: UserMesh) -> None:
        self._mesh, self._first = mesh, mesh.coordinates()
        self._formulas: dict[Any, Formulas] = {}  # by function
        self._submeshes: dict[Any, tuple[Nodes, Indices]] = {}  # by UFL domain

    def add(self, items: tuple[Any, ...]) -> list[dolfinx.fem.Function]:
        """Take in the arguments of ``follow``, bring them up to date, and return the functions."""
        formulas, submeshes = dict(self._formulas), dict(self._submeshes)
        given: dict[Any, Any] = {}
        for item in items:
            item = item[0] if isinstance(item, tuple) and item else item  # create_submesh's result
            if isinstance(item, Mapping):
                given |= item
            elif isinstance(item, dolfinx.mesh.Mesh):
                part = Nodes(item, self._mesh.dim)
                submeshes[item.ufl_domain()] = part, _parent_nodes(self._mesh, part, self._first)
            else:
                raise InputError(
                    "follow takes dicts, such as {g: lambda x: x[0]}, and submeshes, not a "
                    f"{type(item).__name__}."
                )
        for function, formula in given.items():
            formulas[function] = Formulas(self._mesh, {function: formula}, "follow")
            domain = function.function_space.mesh.ufl_domain()
            if domain is not self._mesh.dolfinx.ufl_domain() and domain not in submeshes:
                raise InputError(
                    f"The function '{function.name}' lives on another mesh than the one moved: "
                    "if that is a submesh, pass it to follow too."
                )
        kept = self._formulas, self._submeshes
        self._formulas, self._submeshes = formulas, submeshes
        try:
            self.place(self._mesh.coordinates())
        except BaseException:
            self._formulas, self._submeshes = kept
            raise
        return list(given)

    def place(self, nodes: Reals) -> None:
        """Move the mesh and all that follows it. If a formula fails, nothing has changed."""
        if self._formulas:
            with self.placed(nodes), undone_on_error(self._formulas):
                for formulas in self._formulas.values():
                    formulas.interpolate()
        self.place_meshes(nodes)

    @property
    def functions(self) -> list[dolfinx.fem.Function]:
        """Those that follow."""
        return list(self._formulas)

    def place_meshes(self, nodes: Reals) -> None:
        """Move the mesh and its submeshes alone."""
        self._mesh.place(nodes)
        for part, parents in self._submeshes.values():
            part.place(nodes[parents])

    @contextmanager
    def placed(self, nodes: Reals) -> Iterator[None]:
        """Give the mesh and its submeshes these coordinates for a while."""
        with ExitStack() as placed:
            placed.enter_context(self._mesh.placed(nodes))
            for part, parents in self._submeshes.values():
                placed.enter_context(part.placed(nodes[parents]))
            yield
