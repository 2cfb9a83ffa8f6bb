"""Helpers for a file's contents, which are held as a ``meshio.Mesh``."""

import itertools
import re
from collections.abc import Container, Sequence
from dataclasses import dataclass, field

import meshio
import numpy as np

from tracemesh.arrays import Array, Indices, Mask, Reals
from tracemesh.errors import InputError
from tracemesh.io import text

#: Point data that marks the vertices which a file says must stay.
PINNED = "tracemesh:pinned"
ENTITIES = "gmsh:geometrical"
#: A mesh is plane if it is this much thinner than wide. Single precision leaves a tenth of it.
PLANE = 1e-6


@dataclass
class Extras:
    """What a file held that a ``meshio.Mesh`` has no place for.

    Attributes:
        remarks: What the reader had to guess or leave out.
        notes: What the writer had to change, so that DOLFINx loads the file.
        obstacle: Why DOLFINx would not load a copy of the file, or "".
        only_in_own_format: What lasts only if the file is copied in its own format.
        medit_lists: Medit's corners, ridges and required entities, by keyword.
        periodic_links: Gmsh's pairs of nodes, by their dimension and their two entities.
        labels: Cell data that look like tags, but are no materials.
        node_sets: For the point data that mark a node set, the name of its group.
        minor_groups: Groups that give way to others which they overlap.
    """

    remarks: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    obstacle: str = ""
    only_in_own_format: list[str] = field(default_factory=list)
    medit_lists: dict[str, Array] = field(default_factory=dict)
    periodic_links: dict[tuple[int, ...], Indices] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)
    node_sets: dict[str, str] = field(default_factory=dict)
    minor_groups: list[str] = field(default_factory=list)


def extras(contents: meshio.Mesh) -> Extras:
    """Those of a file's contents."""
    contents.info = contents.info or Extras()
    return contents.info


def note_encoding(contents: meshio.Mesh, is_guessed: bool) -> None:
    """Remark on the names that depend on the code page, if that had to be guessed."""
    names = [*contents.point_data, *contents.cell_data, *contents.field_data]
    for name in (name for name in dict.fromkeys(names) if is_guessed and not name.isascii()):
        extras(contents).remarks.append(
            f"a name is not in UTF-8, and was read as {text.LEGACY}: {name}"
        )


def group_name(column: int) -> str:
    """The name of the cell data that hold each cell's first, second, … physical group."""
    return "gmsh:physical" + f"_{column + 1}" * bool(column)


def group_columns(contents: meshio.Mesh) -> list[str]:
    """The names of all the cell data that hold physical groups."""
    names = map(group_name, itertools.count())
    return list(itertools.takewhile(contents.cell_data.__contains__, names))


def group_table(contents: meshio.Mesh) -> Indices:
    """For each cell, a row of its physical groups, filled up with 0."""
    columns = [whole_numbers(contents, name) for name in group_columns(contents)]
    return np.column_stack(columns or [0 * cell_dims(contents)])


def store_groups(contents: meshio.Mesh, memberships: Indices) -> None:
    """Replace the groups by these pairs of a cell and a group. Group -1 leaves a gap in its row."""
    memberships = memberships[memberships[:, 1] != 0]
    cells, groups = memberships[distinct_rows(memberships)[0]].T
    order = np.argsort(cells, kind="stable")
    cells, groups = cells[order], groups[order]
    columns = np.arange(len(cells)) - np.searchsorted(cells, cells)
    table = np.zeros((columns.max(initial=0) + 1, sum(map(len, contents.cells))), np.int32)
    table[columns, cells] = np.where(groups == -1, 0, groups)
    for name in group_columns(contents)[len(table) :]:
        del contents.cell_data[name]
    contents.cell_data |= {group_name(i): by_block(contents, row) for i, row in enumerate(table)}


def free_name(name: str, taken: Container[str]) -> str:
    """``name``, or for its later time steps ``name@2``, ``name@3``, …"""
    result, count = name, 1
    while result in taken:
        count += 1
        result = f"{name}@{count}"
    return result


def first_name(name: str) -> str:
    """What :func:`free_name` was given."""
    return re.sub(r"@\d+$", "", name)


def distinct_rows(rows: Indices) -> tuple[Indices, Indices]:
    """Where each distinct row first stands, in that order, and each row's place among those."""
    order = np.lexsort(rows.T)
    is_new = np.append(True, (rows[order[1:]] != rows[order[:-1]]).any(axis=1))[: len(rows)]
    first, places = order[is_new], np.empty(len(rows), np.int64)
    places[order] = np.argsort(np.argsort(first))[np.cumsum(is_new) - 1]
    return np.sort(first), places


def unlisted(listed: Indices, sought: Indices) -> Indices:
    """The sought entities that are not listed, each once, in whatever order their nodes are."""
    first = distinct_rows(np.sort(np.concatenate([listed, sought])))[0]
    return sought[first[first >= len(listed)] - len(listed)]


def places(tags: Array, wanted: Array) -> Indices:
    """Where each wanted tag stands among a file's, which may be sparse and in any order."""
    order = np.argsort(tags)
    found = np.searchsorted(tags[order], wanted)
    if np.any(found >= len(tags)) or np.any(tags[order[found]] != wanted):
        raise InputError("names a node or an element that it lacks: save it again")
    return order[found]


def add_cells(blocks: list[meshio.CellBlock], block: meshio.CellBlock) -> Indices:
    """The places of a block's cells among those of all blocks. New ones are appended."""
    is_alike = np.repeat([each.type == block.type for each in blocks], list(map(len, blocks)))
    cells = np.concatenate([*(each.data for each in blocks if each.type == block.type), block.data])
    first, rows = distinct_rows(np.sort(cells))
    listed = np.append(np.flatnonzero(is_alike), np.full(len(block), -1))
    found = listed[first[rows[len(cells) - len(block) :]]]
    if (is_new := found < 0).any():
        found[is_new] = len(is_alike) + np.arange(is_new.sum())
        blocks.append(meshio.CellBlock(block.type, block.data[is_new]))
    return found


def nodes_of(contents: meshio.Mesh, cells: Indices) -> Indices:
    """The nodes of the cells in these places."""
    masks = by_block(contents, np.isin(np.arange(sum(map(len, contents.cells))), cells))
    return np.concatenate(
        [b.data[m] for b, m in zip(contents.cells, masks, strict=True)], axis=None
    )


def cell_nodes(contents: meshio.Mesh) -> Indices:
    """The distinct nodes of the cells of the highest dimension."""
    dims = cell_dims(contents)
    return np.unique(nodes_of(contents, np.flatnonzero(dims == dims.max())))


def keep_cells(contents: meshio.Mesh, kept: Mask) -> None:
    """Remove the other cells, with their data."""
    for i, mask in enumerate(by_block(contents, kept)):
        contents.cells[i] = meshio.CellBlock(contents.cells[i].type, contents.cells[i].data[mask])
        for blocks in contents.cell_data.values():
            blocks[i] = blocks[i][mask]


def spanning_axes(points: Reals, dim: int) -> list[int] | None:
    """The axes that span a mesh of this dimension, if it lies along them."""
    sides = np.ptp(points, axis=0)
    axes, others = np.split(np.argsort(-sides, kind="stable"), [dim])
    is_flat = sides[others].max(initial=0) <= PLANE * sides[axes].min()
    return sorted(axes.tolist()) if is_flat and len(axes) == dim else None


def lies_at_zero(points: Reals) -> bool:
    """Whether z is 0, up to round-off, so that a writer may leave it out."""
    return bool(abs(points[:, 2:]).max(initial=0) <= PLANE * np.ptp(points[:, :2], axis=0).min())


def whole_numbers(contents: meshio.Mesh, name: str) -> Indices:
    """Tags for all cells, with 0 where there are none."""
    return np.nan_to_num(np.concatenate(contents.cell_data[name])).ravel().astype(np.int64)


def cell_dims(contents: meshio.Mesh) -> Indices:
    """The dimension of each cell."""
    return np.repeat([block.dim for block in contents.cells], list(map(len, contents.cells)))


def first_tags(contents: meshio.Mesh, tags: Sequence[str], dim: int) -> list[str]:
    """Those of the tags that mark any cell of a dimension, and that 32 bits can hold."""

    def serves(name: str) -> bool:
        blocks = zip(contents.cells, contents.cell_data[name], strict=True)
        values = np.concatenate([values for block, values in blocks if block.dim == dim])
        return bool(0 < abs(np.nan_to_num(values.astype(float))).max() < 2**31)

    return list(filter(serves, tags))


def main_tags(contents: meshio.Mesh, tags: Sequence[str]) -> tuple[Indices, list[str]]:
    """One tag for each cell, and the names of the data that these hold in full.

    Cells and facets may have their tags under different names, so each dimension takes its first.
    """
    dims = cell_dims(contents)
    labels, taken, passed_over = np.zeros(len(dims), np.int64), set[str](), set[str]()
    for dim in np.unique(dims):
        if names := first_tags(contents, tags, dim):
            labels[dims == dim] = whole_numbers(contents, names[0])[dims == dim]
        taken, passed_over = taken | set(names[:1]), passed_over | set(names[1:])
    return labels if taken else labels + 1, sorted(taken - passed_over)


def cells_of_type(contents: meshio.Mesh, kind: str) -> tuple[Indices, Mask]:
    """The cells of a type, and a mask of them among all."""
    chosen = [block.type == kind for block in contents.cells]
    cells = [block.data for block in contents.cells if block.type == kind] or [np.empty((0, 1))]
    return np.concatenate(cells).astype(np.int64), np.repeat(chosen, list(map(len, contents.cells)))


def as_rows(values: Array) -> Array:
    """One row for each entry."""
    return values.reshape(len(values), int(np.prod(values.shape[1:])))


def joined_cell_data(parts: Sequence[meshio.Mesh]) -> dict[str, list[Array]]:
    """The cell data of several meshes, block after block. Where one lacks them, NaN or 0."""
    joined: dict[str, list[Array]] = {}
    for name, like in {k: v[0] for part in parts for k, v in part.cell_data.items()}.items():
        joined[name] = [
            values
            for part in parts
            for values in part.cell_data.get(name) or [blank(len(b), like) for b in part.cells]
        ]
    return joined


def blank(count: int, like: Array) -> Array:
    """This many rows that hold no value."""
    return np.full((count, *like.shape[1:]), np.nan if like.dtype.kind == "f" else 0, like.dtype)


def by_block(contents: meshio.Mesh, values: Array) -> list[Array]:
    """Split values for all cells into those of each block."""
    return np.split(values, np.cumsum([len(block) for block in contents.cells])[:-1])


def text_rows(rows: Array, formats: list[str]) -> bytes:
    """A table as lines of text."""
    return ((" ".join(formats) + "\n") * len(rows) % tuple(rows.ravel().tolist())).encode()


def tag_names(contents: meshio.Mesh) -> dict[str, tuple[int, int]]:
    """The names that stand for a tag and a dimension."""
    entries = {name: np.ravel(value) for name, value in contents.field_data.items()}
    return {
        k: (int(v[0]), int(v[1]))
        for k, v in entries.items()
        if v.size == 2 and v.dtype.kind in "iu"
    }


def other_field_data(contents: meshio.Mesh) -> list[str]:
    """In words, the data of the whole mesh that are no names of tags. Only VTK holds them."""
    names = contents.field_data.keys() - tag_names(contents)
    return [f"the field data {k}" for k in sorted(names) if not k.startswith("_PYVISTA")]
