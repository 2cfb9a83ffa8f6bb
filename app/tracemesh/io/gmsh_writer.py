"""The sections of a new Gmsh file, as text.

Format 2.2 is the one that most programs read. It can put a cell in two groups only by listing it
twice, so such a mesh gets format 4.1.
"""

import itertools
from collections.abc import Iterator, Sequence

import meshio
import numpy as np

from tracemesh.arrays import Array, Indices, Reals
from tracemesh.io import contents as common
from tracemesh.io.cells import to_gmsh
from tracemesh.io.contents import text_rows

Section = tuple[str, bytes]


def _groups(contents: meshio.Mesh, tags: Sequence[str]) -> tuple[list[str], Indices]:
    """The names of the data that are physical groups, and each cell's row of them."""
    first, names = common.main_tags(contents, tags)
    further = []
    if common.group_name(0) in names:
        further = list(
            itertools.takewhile(tags.__contains__, map(common.group_name, itertools.count(1)))
        )
    return names + further, np.column_stack(
        [first, *(common.whole_numbers(contents, n) for n in further)]
    )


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
    held, signed = _groups(contents, tags)
    groups, lost = np.maximum(signed, 0), common.other_field_data(contents)
    dims = common.cell_dims(contents)
    ungrouped = np.unique(
        signed[(dims == dims.max()) & (signed[:, 0] <= 0) | (signed[:, 0] < 0), 0]
    )
    if len(ungrouped):
        listed = ", ".join(map(str, ungrouped[:5]))
        lost.append(f"a group with the tag {listed} (its cells have an entity, but no group)")
    others = [name for name in tags if name not in (*held, common.ENTITIES)]
    lost += [
        f"the tags {n} as groups (they are data)"
        for n in others
        if np.any(np.concatenate(contents.cell_data[n]))
    ]
    entities = _entities(contents, dims, signed)
    points = np.pad(contents.points, [(0, 0), (0, 3 - contents.points.shape[1])]).astype(float)

    modern = bool(groups[:, 1:].any())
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

    skipped = {common.ENTITIES, *(held if signed.min() >= 0 else [])}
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
