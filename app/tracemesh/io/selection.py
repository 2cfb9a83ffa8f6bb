"""Chooses the groups that DOLFINx gets. It takes one for each cell and each facet."""

from collections.abc import Sequence

import meshio
import numpy as np

from tracemesh.arrays import Indices, Mask
from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io.cells import KINDS

#: A group's number and dimension.
type Group = tuple[int, int]


def groups_in(contents: meshio.Mesh, table: Indices) -> dict[Group, str]:
    """The groups in a table with a row for each element, and their names."""
    names = {group: common.first_name(name) for name, group in common.tag_names(contents).items()}
    dims = common.cell_dims(contents)
    found = [(int(n), int(dim)) for dim in np.unique(dims) for n in np.unique(table[dims == dim])]
    return {group: names.get(group, str(group[0])) for group in found if group[0] > 0}


def named(contents: meshio.Mesh, word: str) -> list[Group]:
    """The groups of a name or a number."""
    groups = groups_in(contents, common.group_table(contents))
    if not (found := [group for group, name in groups.items() if word in (name, str(group[0]))]):
        known = ", ".join(dict.fromkeys(groups.values())) or "none"
        raise InputError(f"--group names {word!r}, but the mesh has these groups: {known}.")
    return found


def attached(contents: meshio.Mesh) -> Mask:
    """The elements that DOLFINx can tag: not a spring across cells, nor a beam that leaves them."""
    dim, is_vertex = common.cell_dims(contents).max(), np.zeros(len(contents.points), bool)
    corners = [
        b.data[:, : KINDS[b.type].corners] if b.type in KINDS else b.data for b in contents.cells
    ]
    for block, rows in zip(contents.cells, corners, strict=True):
        is_vertex[rows] |= block.dim == dim
    masks = [is_vertex[rows].all(axis=1) for rows in corners]
    cells = next(block for block in contents.cells if block.dim == dim and len(block))
    if listed := [i for i, block in enumerate(contents.cells) if 0 < block.dim == dim - 1]:
        sought = np.concatenate([corners[i] for i in listed])
        whole = common.cells_of_type(contents, cells.type)[0]
        kind, places = KINDS[cells.type].facets()
        facets = whole[np.isin(whole, sought).sum(axis=1) >= dim][:, places[:, : kind.corners]]
        known = facets.reshape(-1, kind.corners)
        if sought.shape[1] == kind.corners:
            first, rows = common.distinct_rows(np.sort(np.concatenate([known, sought])))
            is_facet = first[rows[len(known) :]] < len(known)
            for i in listed:
                masks[i], is_facet = np.split(is_facet, [len(masks[i])])
    return np.concatenate(masks)


def sort_nodes(contents: meshio.Mesh) -> None:
    """Put the cells' nodes before the others. Otherwise DOLFINx aborts as it reads the tags."""
    is_loose = ~np.isin(np.arange(len(contents.points)), common.cell_nodes(contents))
    order, links = np.argsort(is_loose, kind="stable"), common.extras(contents).periodic_links
    numbers, contents.points = np.argsort(order), contents.points[order]
    contents.cells = [meshio.CellBlock(b.type, numbers[b.data]) for b in contents.cells]
    contents.point_data = {name: values[order] for name, values in contents.point_data.items()}
    links |= {key: numbers[pairs] for key, pairs in links.items()}


def is_loadable(contents: meshio.Mesh) -> bool:
    """Whether DOLFINx takes the groups from a Gmsh file as they are."""
    counts, dims = (
        np.count_nonzero(common.group_table(contents), axis=1),
        common.cell_dims(contents),
    )
    return bool((counts[dims == dims.max()] == 1).all() and not counts[~attached(contents)].any())


def merge_repeats(contents: meshio.Mesh) -> None:
    """List each element once, in the groups of all its copies."""
    table = common.group_table(contents)
    original = np.arange(len(table))
    for kind in {block.type for block in contents.cells if len(block)}:
        cells, is_of_kind = common.cells_of_type(contents, kind)
        first, rows = common.distinct_rows(np.sort(cells))
        original[is_of_kind] = original[is_of_kind][first[rows]]
    if repeats := len(table) - len(kept := np.unique(original)):
        common.extras(contents).notes.append(f"{repeats} repeated elements are written once")
        common.keep_cells(contents, original == np.arange(len(table)))
        _store(contents, np.searchsorted(kept, original), table)


def _store(contents: meshio.Mesh, elements: Indices, table: Indices) -> None:
    if table.any():
        pairs = np.column_stack([np.repeat(elements, table.shape[1]), table.ravel()])
        common.store_groups(contents, pairs)


def arrange(contents: meshio.Mesh, preferred: Sequence[str]) -> None:
    """Leave in the first column only whole groups that do not overlap, and name the others.

    The preferred groups are taken first, and the minor ones last. Otherwise the smaller go first.
    """
    table, dims = common.group_table(contents), common.cell_dims(contents)
    groups, minor = groups_in(contents, table), common.extras(contents).minor_groups
    members = {
        (n, dim): np.flatnonzero((table == n).any(axis=1) & (dims == dim)) for n, dim in groups
    }
    order = sorted(groups, key=lambda group: (groups[group] in minor, len(members[group])))
    first = np.zeros(len(table), int)
    for group in [*(group for word in preferred for group in named(contents, word)), *order]:
        if not first[members[group]].any():
            first[members[group]] = group[0]
    note_dropped(contents, first)
    # -1 holds the place of an element that is in none of the chosen groups.
    _store(
        contents,
        np.arange(len(table)),
        np.column_stack([first - (first == 0), table]) * table.any(),
    )


def unname_hidden(contents: meshio.Mesh, tags: Sequence[str]) -> None:
    """Drop the names of groups in whose place DOLFINx gets other tags, which they would misname."""
    table, dims = common.group_table(contents), common.cell_dims(contents)
    for name, (_, dim) in common.tag_names(contents).items():
        if table[dims == dim].any():
            leading = common.first_tags(contents, tags, dim)[:1]
            if leading not in ([], [common.group_name(0)]):
                del contents.field_data[name]
                common.extras(contents).notes.append(
                    f"{name} is overridden by the tags {leading[0]}"
                )


def note_dropped(contents: meshio.Mesh, seen: Indices | None = None) -> None:
    """Name the groups that DOLFINx misses, if it sees these. By default it takes the lowest."""
    table, is_attached = common.group_table(contents), attached(contents)[:, None]
    if seen is None:
        seen = np.where(table > 0, table, table.max()).min(axis=1)
    for missed, why in [
        (is_attached & (table != seen[:, None]), "overlap others (--group NAME puts one first)"),
        (~is_attached, "have elements that are not part of any cell"),
    ]:
        if names := ", ".join(dict.fromkeys(groups_in(contents, table * missed).values())):
            note = f"dropped from DOLFINx's tags, wholly or in part, since they {why}: {names}"
            common.extras(contents).notes.append(note)
