"""Reads the user's tags and pins onto a grid."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
from dolfinx.mesh import MeshTags

from tracemesh.errors import InputError
from tracemesh.geometry.grid import Grid, ghost_sum
from tracemesh.parallel import Array, together

type Pin = int | MeshTags | tuple[MeshTags, int | Sequence[int]] | Callable[[Array], Array]
BoundaryRule = str | Mapping[int, str]


def _values(grid: Grid, tags: MeshTags) -> Array:
    return np.unique(np.concatenate(grid.comm.allgather(np.unique(tags.values))))


def _check(grid: Grid, tags: Any, dim: int | None, name: str) -> None:
    if not isinstance(tags, MeshTags):
        raise InputError(f"{name} must be a dolfinx.mesh.MeshTags, not a {type(tags).__name__}.")
    if dim is not None and tags.dim != dim:
        raise InputError(f"{name} must tag entities of dimension {dim}, not {tags.dim}.")
    topology = getattr(tags.topology, "_cpp_object", tags.topology)
    if topology is not grid.mesh.topology._cpp_object:
        raise InputError(f"{name} belongs to another mesh: pass the tags of the mesh to be moved.")


def numbered(grid: Grid, tags: MeshTags | None, dim: int, name: str) -> Array:
    """For each entity, 0 if it has no tag, else its tag's place among all tags, from 1."""
    index_map = grid.mesh.topology.index_map(dim)
    marks = np.zeros((index_map.size_local + index_map.num_ghosts, 2))
    if tags is not None:
        _check(grid, tags, dim, name)
        marks[tags.indices, 0] = 1 + np.searchsorted(_values(grid, tags), tags.values)
        marks[tags.indices, 1] = 1
        ghost_sum(index_map, marks)  # an entity may be tagged on only one of its ranks
    return (marks[:, 0] / np.maximum(marks[:, 1], 1)).astype(np.int64)


def numbers_of(grid: Grid, tags: MeshTags | None, wanted: list[int]) -> Array:
    """The numbers that :func:`numbered` gives to these tags."""
    return 1 + np.searchsorted([] if tags is None else _values(grid, tags), wanted)


def tagged_nodes(grid: Grid, tags: MeshTags | None, wanted: Any = None) -> Array:
    """A mask of the nodes of the entities with the ``wanted`` tags, or with any."""
    if tags is None:
        raise InputError(f"Facet tag {wanted} was named, but no facet_tags were given: pass them.")
    _check(grid, tags, None, "pinned")
    entities = tags.indices
    if wanted is not None:
        known = _values(grid, tags)
        if len(unknown := np.setdiff1d(wanted, known)):
            raise InputError(f"The mesh has no tag {unknown[0]}: its tags are {known.tolist()}.")
        entities = entities[np.isin(tags.values, wanted)]
    grid.mesh.topology.create_connectivity(tags.dim, grid.dim)
    grid.mesh.topology.create_connectivity(grid.dim, tags.dim)
    return grid.mark(dolfinx.mesh.entities_to_geometry(grid.mesh, tags.dim, entities).ravel())


def pinned_nodes(grid: Grid, pinned: Pin | Sequence[Pin] | None, facet_tags: Any) -> Array:
    """A mask of the nodes that ``pinned`` names."""
    if pinned is None:
        return np.zeros(grid.size, bool)
    if isinstance(pinned, MeshTags):
        return tagged_nodes(grid, pinned)
    if isinstance(pinned, int | np.integer) and not isinstance(pinned, bool):
        return tagged_nodes(grid, facet_tags, pinned)
    if isinstance(pinned, tuple) and len(pinned) == 2 and isinstance(pinned[0], MeshTags):
        return tagged_nodes(grid, *pinned)
    if callable(pinned):
        with together(grid.comm):
            mask = np.asarray(pinned(grid.mesh.geometry.x.T.copy()))
            if mask.shape != (grid.size,):
                raise InputError("The pinned predicate must return one truth value a point.")
        return grid.mark(np.flatnonzero(mask))
    if isinstance(pinned, list | tuple | set):
        masks = [pinned_nodes(grid, pin, facet_tags) for pin in pinned]
        return np.any([np.zeros(grid.size, bool), *masks], axis=0)
    raise InputError(
        "pinned takes a predicate of x, a facet tag, MeshTags, (MeshTags, tag), or a list of "
        f"these, not a {type(pinned).__name__}."
    )


def fixed_nodes(grid: Grid, rule: BoundaryRule, facet_tags: Any) -> Array:
    """A mask of the nodes that the ``boundary`` argument holds."""
    for mode in rule.values() if isinstance(rule, Mapping) else [rule]:
        if not isinstance(mode, str) or mode not in ("slide", "fixed"):
            raise InputError(
                f"boundary must be 'slide', 'fixed' or a dict of these by facet tag, not {mode!r}."
            )
    if not isinstance(rule, Mapping):
        return grid.outer & (rule == "fixed")
    masks = [tagged_nodes(grid, facet_tags, tag) & (rule[tag] == "fixed") for tag in rule]
    return np.any([np.zeros(grid.size, bool), *masks], axis=0)
