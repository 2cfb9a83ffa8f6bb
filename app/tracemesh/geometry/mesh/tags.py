"""Reads the user's tags and pins onto a grid."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
from dolfinx.mesh import MeshTags

from tracemesh.arrays import Array, Indices, Mask, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.ghosts import ghost_sum
from tracemesh.geometry.mesh import versions
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.parallel import collective_errors

type Pin = int | MeshTags | tuple[MeshTags, int | Sequence[int]] | Callable[[Reals], Array]
BoundaryRule = str | Mapping[int, str]


def values(mesh: UserMesh, tags: MeshTags) -> Indices:
    """Those on any rank, in ascending order. Collective."""
    return np.unique(np.concatenate(mesh.comm.allgather(np.unique(tags.values))))


def _check(mesh: UserMesh, tags: Any, dim: int | None, name: str) -> None:
    if not isinstance(tags, MeshTags):
        raise InputError(f"{name} must be a dolfinx.mesh.MeshTags, not a {type(tags).__name__}.")
    if dim is not None and tags.dim != dim:
        raise InputError(f"{name} must tag entities of dimension {dim}, not {tags.dim}.")
    if not versions.is_same_topology(tags.topology, mesh.dolfinx.topology):
        raise InputError(f"{name} belongs to another mesh: pass the tags of the mesh to be moved.")


def _numbered(mesh: UserMesh, tags: MeshTags | None, dim: int, name: str) -> Indices:
    """For each entity, 0 if it has no tag, else its tag's place among all tags, from 1."""
    index_map = mesh.dolfinx.topology.index_map(dim)
    marks = np.zeros((index_map.size_local + index_map.num_ghosts, 2))
    if tags is not None:
        _check(mesh, tags, dim, name)
        marks[tags.indices, 0] = 1 + np.searchsorted(values(mesh, tags), tags.values)
        marks[tags.indices, 1] = 1
        ghost_sum(index_map, marks)  # an entity may be tagged on only one of its ranks
    return (marks[:, 0] / np.maximum(marks[:, 1], 1)).astype(np.int64)


def of_cells(mesh: UserMesh, tags: MeshTags | None) -> Indices:
    """For each of the grid's cells, 0 if it has no tag, else its tag's place among all, from 1."""
    return mesh.by_simplex(_numbered(mesh, tags, mesh.dim, "cell_tags")[mesh.own_cells])


def of_facets(mesh: UserMesh, tags: MeshTags | None) -> Indices:
    """The same for each facet of each of the grid's cells."""
    marks = _numbered(mesh, tags, mesh.dim - 1, "facet_tags")
    facets = mesh.grid.facets // mesh.splitting.facet_parts
    return np.append(marks, 0)[np.minimum(facets, len(marks))]  # those inside a cell have no tag


def numbers_of(mesh: UserMesh, tags: MeshTags | None, wanted: list[int]) -> Indices:
    """The numbers that :func:`of_facets` gives to these tags."""
    return 1 + np.searchsorted([] if tags is None else values(mesh, tags), wanted)


def tagged_nodes(mesh: UserMesh, tags: MeshTags | None, wanted: Any = None) -> Mask:
    """A mask of the vertices of the entities with the ``wanted`` tags, or with any."""
    return mesh.at_vertices(tagged_geometry(mesh, tags, wanted))


def tagged_geometry(mesh: UserMesh, tags: MeshTags | None, wanted: Any = None) -> Mask:
    """The same of all their geometry nodes."""
    if tags is None:
        raise InputError(f"Facet tag {wanted} was named, but no facet_tags were given: pass them.")
    _check(mesh, tags, None, "pinned")
    entities = tags.indices
    if wanted is not None:
        known = values(mesh, tags)
        if len(unknown := np.setdiff1d(wanted, known)):
            raise InputError(f"The mesh has no tag {unknown[0]}: its tags are {known.tolist()}.")
        entities = entities[np.isin(tags.values, wanted)]
    mesh.dolfinx.topology.create_connectivity(tags.dim, mesh.dim)
    mesh.dolfinx.topology.create_connectivity(mesh.dim, tags.dim)
    return mesh.mark(dolfinx.mesh.entities_to_geometry(mesh.dolfinx, tags.dim, entities))


def pinned_nodes(
    mesh: UserMesh, pinned: Pin | Sequence[Pin | None] | None, facet_tags: Any
) -> Mask:
    """A mask of the nodes that ``pinned`` names."""
    if pinned is None:
        return np.zeros(mesh.grid.size, bool)
    if isinstance(pinned, MeshTags):
        return tagged_nodes(mesh, pinned)
    if isinstance(pinned, int | np.integer) and not isinstance(pinned, bool):
        return tagged_nodes(mesh, facet_tags, pinned)
    if isinstance(pinned, tuple) and len(pinned) == 2 and isinstance(pinned[0], MeshTags):
        return tagged_nodes(mesh, *pinned)
    if callable(pinned):
        with collective_errors(mesh.comm):
            mask = np.asarray(pinned(mesh.nodes.points().T.copy()))
            if mask.shape != (len(mesh.coordinates()),):
                raise InputError("The pinned predicate must return one boolean per point.")
        return mesh.grid.mark(np.flatnonzero(mesh.at_vertices(mask)))
    if isinstance(pinned, list | tuple | set):
        masks = [pinned_nodes(mesh, pin, facet_tags) for pin in pinned]
        return np.any([np.zeros(mesh.grid.size, bool), *masks], axis=0)
    raise InputError(
        "pinned takes a predicate of x, a facet tag, MeshTags, (MeshTags, tag), or a list of "
        f"these, not a {type(pinned).__name__}."
    )


def pinned_tags(mesh: UserMesh, pinned: Any) -> list[MeshTags]:
    """The tags that a valid ``pinned`` holds."""
    if isinstance(pinned, tuple) and len(pinned) == 2 and isinstance(tags := pinned[0], MeshTags):
        kept = np.isin(tags.values, pinned[1])
        return [
            dolfinx.mesh.meshtags(mesh.dolfinx, tags.dim, tags.indices[kept], tags.values[kept])
        ]
    if isinstance(pinned, list | tuple | set):
        return [tags for pin in pinned for tags in pinned_tags(mesh, pin)]
    return [pinned] if isinstance(pinned, MeshTags) else []


def fixed_nodes(mesh: UserMesh, rule: BoundaryRule, facet_tags: Any) -> Mask:
    """A mask of the nodes that the ``boundary`` argument holds."""
    for mode in rule.values() if isinstance(rule, Mapping) else [rule]:
        if not isinstance(mode, str) or mode not in ("slide", "fixed"):
            raise InputError(
                f"boundary must be 'slide', 'fixed' or a dict of these by facet tag, not {mode!r}."
            )
    if not isinstance(rule, Mapping):
        return mesh.grid.outer & (rule == "fixed")
    masks = [tagged_nodes(mesh, facet_tags, tag) & (rule[tag] == "fixed") for tag in rule]
    return np.any([np.zeros(mesh.grid.size, bool), *masks], axis=0)
