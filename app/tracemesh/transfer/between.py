"""Carries functions from one mesh to another of the same domain."""

import functools
import weakref
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy.spatial import KDTree

from tracemesh.arrays import Indices, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.locate import OUTSIDE, Locator
from tracemesh.geometry.mesh.functions import SavedValues
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.parallel import global_max, global_sum, refuse
from tracemesh.petsc import logged
from tracemesh.transfer import levels
from tracemesh.transfer.carry import Transfer
from tracemesh.transfer.components import components, copy_constants

#: Each rank offers about so many of its cells, for walks to begin in.
SEEDS = 1000
#: Two meshes of a curved domain differ by less than this fraction, in volume and in extent.
SAME_DOMAIN = 0.1
#: Each cell's region, in the meshes that ``remesh`` has read or made. Two meshes lay a curved
#: interface differently, so a jump stays on it only if each side is read within its own region.
REGIONS = weakref.WeakKeyDictionary[dolfinx.mesh.Mesh, Indices]()


def frame_of(mesh: dolfinx.mesh.Mesh) -> Frame:
    """A mesh as it is now. Collective."""
    user_mesh = UserMesh(mesh)
    return Frame(Locator(user_mesh), user_mesh.coordinates())


def starts(old: Frame, new: Frame, old_regions: Indices, new_regions: Indices) -> Indices:
    """The old simplex at the centre of each new one, in the same region. Collective.

    A walk from there to the new one's points stays on its side of a crack or an interface.
    """
    grid, centres = old.grid, new.grid.cell_mean(new.x)
    apart = 10 * grid.extent(old.x)  # one more coordinate, which puts other regions far away
    evenly = np.arange(0, len(grid.cells), 1 + len(grid.cells) // SEEDS)
    offered = np.union1d(evenly, np.unique(old_regions, return_index=True)[1])
    places = np.column_stack([grid.cell_mean(old.x), apart * old_regions])[offered]
    places = np.concatenate(grid.comm.allgather(places))
    seeds = np.concatenate(grid.comm.allgather(offered + grid.first_cell))
    nearest = KDTree(places).query(np.column_stack([centres, apart * new_regions]))[1]
    found = Locator(old.mesh, old_regions).locate(old.x, centres, seeds[nearest], far=OUTSIDE)

    outside = centres[found.depths() < -OUTSIDE]
    refuse(
        grid.comm,
        old.mesh.search(old.x, outside, SAME_DOMAIN) < 0,
        lambda: outside,
        "The new mesh has {count} cells far outside the old one, for example at {where}: carry "
        "takes two meshes of one domain, so call it before either domain moves.",
    )
    return found.places()


def at_vertices(old: Frame, new: Frame, nodal: Reals, first_cells: Indices) -> Reals:
    """Values at the old vertices, interpolated at the new ones from :func:`starts`. Collective."""
    grid, by_node = new.grid, np.zeros(new.grid.size, np.int64)
    by_node[grid.cells] = first_cells[:, None]
    located = old.locator.locate(old.x, new.x[: grid.owned], by_node[: grid.owned])
    return grid.fill_ghosts(located.interpolate(nodal, clip=True))


def _regions(old: Frame, new: Frame) -> list[Indices]:
    """Each simplex's, if ``remesh`` has left both meshes the same regions. Collective."""
    frames, comm = (old, new), old.grid.comm
    if all(each.mesh.dolfinx in REGIONS for each in frames):
        regions = [REGIONS[each.mesh.dolfinx] for each in frames]
        count = 1 + int(global_max(comm, np.concatenate(regions)))
        volumes = [np.bincount(r, f.volumes, count) for r, f in zip(regions, frames, strict=True)]
        before, after = global_sum(comm, volumes)
        if np.all(abs(after - before) <= SAME_DOMAIN * before):
            return regions
    return [np.zeros(len(each.volumes), int) for each in frames]


def _check(functions: Any) -> None:
    usage = "carry takes a dict of Functions, {new: old}"
    if not isinstance(functions, Mapping):
        raise InputError(f"{usage}, not a {type(functions).__name__}.")
    for new, old in functions.items():
        if wrong := [f for f in (new, old) if not isinstance(f, dolfinx.fem.Function)]:
            raise InputError(f"{usage}, but it contains a {type(wrong[0]).__name__}.")
        if new.ufl_element() != old.ufl_element() or new.dtype != old.dtype:
            raise InputError(
                f"The new '{new.name}' has other elements or scalars than the old '{old.name}': "
                "carry into the same kind of space, and interpolate from that."
            )
        comms = (each.function_space.mesh.comm for each in (new, old))
        if MPI.Comm.Compare(*comms) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(
                f"'{new.name}' is on other ranks than '{old.name}': use one communicator."
            )


def _carry(old: Frame, new: Frame, functions: Mapping[Any, Any], conserve: bool | str) -> None:
    if conserve and abs(new.grid.volume(new.x) / old.grid.volume(old.x) - 1) > SAME_DOMAIN:
        raise InputError("The meshes differ in volume by over 10%: omit conserve.")
    regions = _regions(old, new)
    old = Frame(Locator(old.mesh.with_interfaces(regions[0], None)), old.nodes)
    transfer = Transfer(old.mesh, regions[0], list(functions.values()), conserve=conserve)
    targets = [part for i, each in enumerate(functions) for part in components(new.mesh, each, i)]
    first_cells = starts(old, new, *regions)
    transfer.carry_into(targets, old, new, first_cells)
    for pair in functions.items():
        copy_constants(*pair)
    interpolated = functools.partial(at_vertices, old, new, first_cells=first_cells)
    levels.hand_on(old, new, functions, interpolated, conserve=bool(conserve))


@logged("carry")
def carry(
    functions: Mapping[dolfinx.fem.Function, dolfinx.fem.Function], *, conserve: bool | str = False
) -> None:
    """Transfer functions from one mesh to another mesh of the same domain.

    If they include the last two time levels of a BDF2 scheme in the ALE form, the new mesh's mover
    continues that scheme. If an exception is raised, all functions are unchanged.

    Args:
        functions: ``{new: old}``, where both functions of a pair have the same element.
        conserve: Conserve the integral of each component. With ``"bounded"``, values also stay
            within their old bounds.

    Raises:
        InputError: If the elements of a pair differ or are not supported, or the meshes have
            different domains or communicators.
        SolveError: If the divergence of an H(div) function cannot be restored.

    Example:
        >>> other = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 25, 25)
        >>> new = dolfinx.fem.Function(dolfinx.fem.functionspace(other, ("Lagrange", 1)))
        >>> tracemesh.carry({new: u}, conserve=True)
    """
    _check(functions)
    by_meshes: dict[tuple[Any, Any], dict[Any, Any]] = {}
    for new, old in functions.items():
        meshes = old.function_space.mesh, new.function_space.mesh
        by_meshes.setdefault(meshes, {})[new] = old.copy()  # it may be written too
    with SavedValues(functions):
        for (old_mesh, new_mesh), pairs in by_meshes.items():
            _carry(frame_of(old_mesh), frame_of(new_mesh), pairs, conserve)
