"""The sections of a new Gmsh file, as text.

Format 2.2 is the one that most programs read. It can put a facet in two groups only by listing it
twice, and Gmsh drops its unused nodes. Such a mesh gets format 4.1.
"""

import itertools
from collections.abc import Iterator, Sequence

import meshio
import numpy as np

from tracemesh.arrays import Array, Indices, Reals
from tracemesh.io import contents as common
from tracemesh.io.cells import to_gmsh
from tracemesh.io.contents import text_rows
from tracemesh.io.selection import attached

Section = tuple[str, bytes]


def _groups(contents: meshio.Mesh, tags: Sequence[str]) -> tuple[Indices, list[str], list[str]]:
    """Each element's row of physical groups, the data that these hold in full, and what is lost."""
    tagged, held = common.main_tags(contents, tags)
    columns, dims = common.group_columns(contents), common.cell_dims(contents)
    first, lost = np.maximum(tagged, 0) * attached(contents), []
    if (is_ungrouped := (dims == dims.max()) & (first == 0)).any():
        # DOLFINx wants every cell in exactly one group.
        number = 1 + np.append(tagged, common.group_table(contents)).max(initial=0)
        first[is_ungrouped] = number
        name = common.free_name("ungrouped", contents.field_data)
        contents.field_data[name] = np.array([number, dims.max()])
        common.extras(contents).notes.append(f"cells without a group are in {name} ({number})")
    is_grouped, is_lost = common.group_name(0) in held, first != tagged
    if not is_grouped and is_lost.any():
        lost, held = [f"a group with the tag {tagged[is_lost][0]} (it is data)"], []
    further = common.group_table(contents)[:, 1 : None if is_grouped else 1]
    # Of a facet's groups DOLFINx takes the lowest, so the others may stay if they are higher.
    hides = (further < first[:, None]) | ((dims == dims.max()) | ~attached(contents))[:, None]
    kept = further.copy()
    for dim in np.unique(dims):
        kept[(dims == dim)[:, None] & np.isin(further, further[hides & (dims == dim)[:, None]])] = 0
    others = set(tags) - {*held, *(columns if is_grouped else []), common.ENTITIES}
    lost += [
        f"the tags {name} as groups (they are data)"
        for name in sorted(others)
        if np.any(np.concatenate(contents.cell_data[name])) and (held or name != tags[0])
    ]
    held += columns[1:] if is_grouped and np.array_equal(kept, further) else []
    return np.column_stack([first, kept]), held, lost


def _entities(contents: meshio.Mesh, dims: Indices, groups: Indices) -> Indices:
    """Each cell's entity. Gmsh gives groups to entities, so none may span two sets of groups."""
    given: Indices = np.zeros(len(dims), np.int64)
    if common.ENTITIES in contents.cell_data:
        given = common.whole_numbers(contents, common.ENTITIES)
    first, numbers = common.distinct_rows(np.column_stack([dims, given, groups]))
    count_given = len(common.distinct_rows(np.column_stack([dims, given]))[0])
    return given if given.min() > 0 and count_given == len(first) else numbers + 1


def _whole_rows(*columns: Array) -> bytes:
    rows = np.column_stack(columns)
    return text_rows(rows, ["%d"] * rows.shape[1])


def _mesh_2(
    contents: meshio.Mesh, points: Reals, groups: Indices, entities: Indices
) -> list[Section]:
    nodes = np.column_stack([1 + np.arange(len(points)), points])
    columns = (common.by_block(contents, a) for a in (1 + np.arange(len(groups)), groups, entities))
    elements = [b"%d\n" % len(groups)]
    for block, tags, group, entity in zip(contents.cells, *columns, strict=True):
        head = np.tile([meshio.gmsh.meshio_to_gmsh_type[block.type], 2], (len(block), 1))
        elements.append(_whole_rows(tags, head, group, entity, to_gmsh(block.type, block.data) + 1))
    return [
        ("Nodes", b"%d\n" % len(nodes) + text_rows(nodes, ["%d", "%r", "%r", "%r"])),
        ("Elements", b"".join(elements)),
    ]


def _mesh_4(
    contents: meshio.Mesh, points: Reals, groups: Indices, entities: Indices, dims: Indices
) -> list[Section]:
    first = common.distinct_rows(np.column_stack([dims, entities]))[0]
    first = first[np.argsort(dims[first], kind="stable")]
    box = [*points.min(axis=0).tolist(), *points.max(axis=0).tolist()]
    lines = [np.bincount(dims[first], minlength=4).tolist()]
    for dim, entity, row in zip(dims[first], entities[first], groups[first].tolist(), strict=True):
        own = list(filter(None, row))
        lines.append([entity, *box[: 6 if dim else 3], len(own), *own] + [0] * bool(dim))
    described = "".join(" ".join(map(str, line)) + "\n" for line in lines).encode()

    count, host = len(points), first[-1]
    nodes = b"1 %d 1 %d\n%d %d 0 %d\n" % (count, count, dims[host], entities[host], count)
    nodes += _whole_rows(1 + np.arange(count)) + text_rows(points, ["%r"] * 3)
    # A block for each run of one entity, so that the cells keep their order.
    runs, columns = [], (common.by_block(contents, a) for a in (1 + np.arange(len(dims)), entities))
    for block, tags, entity in zip(contents.cells, *columns, strict=True):
        number = meshio.gmsh.meshio_to_gmsh_type[block.type]
        starts = np.flatnonzero(np.diff(entity, prepend=0))
        for start, end in itertools.pairwise([*starts, len(block)]):
            head = b"%d %d %d %d\n" % (block.dim, entity[start], number, end - start)
            runs.append(
                head + _whole_rows(tags[start:end], to_gmsh(block.type, block.data[start:end]) + 1)
            )
    elements = b"%d %d 1 %d\n" % (len(runs), len(dims), len(dims)) + b"".join(runs)
    return [("Entities", described), ("Nodes", nodes), ("Elements", elements)]


def _data(kind: str, name: str, values: Reals) -> Iterator[Section]:
    values = common.as_rows(values).astype(float)
    if values.shape[1] == 2:
        values = np.pad(values, [(0, 0), (0, 1)])
    if values.shape[1] not in (1, 3, 9):  # Gmsh knows scalars, vectors and tensors
        for i, column in enumerate(values.T):
            yield from _data(kind, f"{name}_{i}", column)
        return
    rows = np.column_stack([1 + np.arange(len(values)), values])[~np.isnan(values).all(axis=1)]
    head = f"1\n{_quoted(name)}\n1\n0\n3\n0\n{values.shape[1]}\n{len(rows)}\n"
    yield kind, head.encode() + text_rows(rows, ["%d"] + ["%r"] * values.shape[1])


def _quoted(name: str) -> str:
    return '"' + " ".join(name.replace('"', "'").splitlines()) + '"'


def sections(contents: meshio.Mesh, tags: Sequence[str]) -> tuple[list[Section], list[str]]:
    """The file, and what it cannot hold."""
    groups, held, lost = _groups(contents, tags)
    lost += common.other_field_data(contents)
    dims = common.cell_dims(contents)
    entities = _entities(contents, dims, groups)
    points = np.pad(contents.points, [(0, 0), (0, 3 - contents.points.shape[1])]).astype(float)

    used = np.unique(np.concatenate([block.data for block in contents.cells], axis=None))
    modern = bool(groups[:, 1:].any()) or len(used) < len(points)
    result = [("MeshFormat", b"4.1 0 8\n" if modern else b"2.2 0 8\n")]
    if names := common.tag_names(contents):
        lines = [
            f"{dim} {tag} {_quoted(common.first_name(k))}\n" for k, (tag, dim) in names.items()
        ]
        result.append(("PhysicalNames", f"{len(lines)}\n{''.join(lines)}".encode()))
    if modern:
        result += _mesh_4(contents, points, groups, entities, dims)
    else:
        result += _mesh_2(contents, points, groups[:, 0], entities)
    if links := common.extras(contents).periodic_links:
        head = b"%d %d %d\n0\n%d\n" if modern else b"%d %d %d\n%d\n"  # 0: no affine map
        parts = [head % (*key, len(pairs)) + _whole_rows(pairs + 1) for key, pairs in links.items()]
        result.append(("Periodic", b"%d\n" % len(links) + b"".join(parts)))

    skipped = {common.ENTITIES, *held}
    data = [
        ("NodeData", k, v) for k, v in contents.point_data.items() if k != "medit:ref" or v.any()
    ]
    data += [
        ("ElementData", k, np.concatenate(v))
        for k, v in contents.cell_data.items()
        if k not in skipped and (np.concatenate(v).any() or not k.startswith("gmsh:"))
    ]
    for kind, name, values in data:
        result += _data(kind, name, values)
        if (width := common.as_rows(values).shape[1]) not in (1, 2, 3, 9):
            lost.append(f"{name} in one piece (it is {name}_0 to {name}_{width - 1})")
    return result, lost
