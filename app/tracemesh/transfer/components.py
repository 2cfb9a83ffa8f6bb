"""Takes the functions of ``carry`` apart into real fields of one element each."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.ghosts import ghost_sum, write_dofs
from tracemesh.geometry.mesh import versions
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.transfer.elements import CellElement, PolynomialElement, QuadratureElement


@dataclass(frozen=True)
class Component:
    """The real or the imaginary part of a function, in a space that has no subspaces.

    Attributes:
        name: The function's place in the list, for messages.
        vector: The whole function's.
        dofs: The entries of that vector on each owned cell.
        entries: Those of the whole function's value, flattened, that it stands for.
    """

    name: str
    vector: dolfinx.la.Vector
    element: CellElement
    dofs: Indices
    entries: slice
    imaginary: bool

    def _entries(self) -> Reals:
        return self.vector.array.imag if self.imaginary else self.vector.array.real

    def read(self) -> Reals:
        """The dof values on each owned cell."""
        return self._entries().take(self.dofs)

    def is_finite(self) -> bool:
        """Whether all of those are finite."""
        return bool(np.isfinite(self.vector.array).all() or np.isfinite(self.read()).all())

    def at_vertices(self) -> Reals:
        """The values at the vertices of this rank's cells, if the element has its dofs there."""
        mesh = self.element.mesh
        values = np.zeros(mesh.grid.size)
        values[mesh.corners.ravel()] = self.read().ravel()
        return values

    def summed(self, by_cell: Reals) -> Reals:
        """For each dof of each cell, the sum over the cells that share it. Collective."""
        vector = self.vector
        sums = np.bincount(self.dofs.ravel(), by_cell.ravel(), len(vector.array)).astype(float)
        ghost_sum(vector.index_map, sums.reshape(-1, vector.block_size))
        return sums[self.dofs]

    def write(self, values: Reals) -> None:
        """Set them, on every rank that has them. Collective."""
        if self.element.mesh.comm.size == 1:
            self._entries()[self.dofs.ravel()] = values.ravel()
            return
        real = dolfinx.la.vector(self.vector.index_map, self.vector.block_size)
        real.array[:] = self._entries()
        write_dofs(real, self.dofs, values)
        self._entries()[:] = real.array


#: A component that is read, and the one that is written.
type Pair = tuple[Component, Component]


def _innermost(space: dolfinx.fem.FunctionSpace) -> Iterator[dolfinx.fem.FunctionSpace]:
    if space.num_sub_spaces == 0 or versions.is_real(space):
        yield space
        return
    for index in range(space.num_sub_spaces):
        yield from _innermost(space.sub(index))


def _element(mesh: UserMesh, space: dolfinx.fem.FunctionSpace, name: str) -> CellElement:
    described = space.ufl_element()
    if described.is_quadrature:
        return QuadratureElement(mesh, *described.custom_quadrature())
    element = space.element.basix_element
    is_bubble = (
        element.value_size == 1
        and element.dim == len(element.entity_dofs[-1][0])
        and element.embedded_subdegree < 0
    )
    if is_bubble or element.interpolation_nderivs:
        raise InputError(
            f"{name} has {described.family_name} elements, which do not support interpolation: "
            "interpolate it into a DG space, and carry that."
        )
    return PolynomialElement(mesh, space)


def components(mesh: UserMesh, function: Any, place: int) -> list[Component]:
    """Those of the function at a place in the list. Refuses one that cannot be carried."""
    name = f"carry[{place}]"
    if not isinstance(function, dolfinx.fem.Function):
        raise InputError(
            f"carry takes a list of Functions, but {name} is a {type(function).__name__}."
        )
    name += f" ('{function.name}')"
    if function.function_space.mesh.ufl_domain() is not mesh.dolfinx.ufl_domain():
        raise InputError(
            f"{name} is defined on another mesh than the one moved: remove it from carry."
        )
    if function.x.array.dtype not in (np.float64, np.complex128):
        raise InputError(f"{name} must have values in double precision.")
    parts = [False, True] if np.iscomplexobj(function.x.array) else [False]
    found, first = [], 0
    for space in _innermost(function.function_space):
        start, first = first, first + space.ufl_element().reference_value_size
        if versions.is_real(space):  # a global constant is the same on any mesh
            continue
        element, dofmap = _element(mesh, space, name), space.dofmap
        blocks = dofmap.list[: len(mesh.own_cells), :, None]
        # Vectors and tensors at quadrature points have no subspaces: their entries take turns.
        width = dofmap.bs * blocks.shape[1] // element.dof_count
        dofs = (dofmap.bs * blocks + np.arange(dofmap.bs)).reshape(-1, element.dof_count, width)
        for entry, imaginary in itertools.product(range(width), parts):
            entries = slice(start + entry, start + entry + element.width)
            found.append(
                Component(name, function.x, element, dofs[:, :, entry], entries, imaginary)
            )
    return found


def copy_constants(new: dolfinx.fem.Function, old: dolfinx.fem.Function) -> None:
    """Copy the global constants, which are no components, to another mesh. Collective."""
    for to, of in zip(_innermost(new.function_space), _innermost(old.function_space), strict=True):
        if versions.is_real(of):
            held = old.x.array.reshape(-1, of.dofmap.bs)[of.dofmap.list[:1]]
            values = np.concatenate(of.mesh.comm.allgather(held))[0]
            new.x.array.reshape(-1, to.dofmap.bs)[to.dofmap.list[:1]] = values
