"""Turns the named sets of a file into physical groups, which every writer knows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import meshio
import numpy as np

from tracemesh.arrays import Indices
from tracemesh.io import contents as common
from tracemesh.io.cells import KINDS


@dataclass(frozen=True)
class Set:
    """A set of ``"elements"``, ``"facets"`` or ``"nodes"``, with its number if the file has one."""

    name: str
    kind: str
    members: Indices  # places among all of the file's elements, or among its nodes
    number: int | None = None


def facets_of(block: meshio.CellBlock) -> tuple[meshio.CellBlock, Indices]:
    """The distinct facets of a block, and how many of its cells have each."""
    kind, places = KINDS[block.type].facets()
    facets = block.data[:, places].reshape(-1, kind.size)
    first, rows = common.distinct_rows(np.sort(facets))
    return meshio.CellBlock(kind.name, facets[first]), np.bincount(rows)


def _cells(contents: meshio.Mesh) -> meshio.CellBlock | None:
    """The cells of the highest dimension, if they are of one supported kind and not intervals."""
    dim = max(block.dim for block in contents.cells)
    name, *others = {block.type for block in contents.cells if block.dim == dim}
    if others or name not in KINDS or dim == 1:
        return None
    return meshio.CellBlock(name, common.cells_of_type(contents, name)[0])


def outer_facets(contents: meshio.Mesh) -> meshio.CellBlock | None:
    """The facets of the boundary, if all cells are of one kind that can be moved."""
    if (cells := _cells(contents)) is None:
        return None
    facets, counts = facets_of(cells)
    return meshio.CellBlock(facets.type, facets.data[counts == 1])


def add_facets(contents: meshio.Mesh, elements: Indices, local: Indices) -> Indices:
    """List a local facet of each element, and return its place. -1 means the element itself."""
    found, start = [elements[local < 0]], 0
    for block in list(contents.cells):
        own = (local >= 0) & (start <= elements) & (elements < start + len(block))
        if own.any() and block.type in KINDS:  # other cells are refused later, by name
            name, places = "vertex", np.array([[0], [1]])
            if block.dim > 1:
                kind, places = KINDS[block.type].facets()
                name = kind.name
            nodes = block.data[elements[own, None] - start, places[local[own]]]
            nodes = nodes[common.distinct_rows(np.sort(nodes))[0]]  # some come from both sides
            found.append(common.add_cells(contents.cells, meshio.CellBlock(name, nodes)))
        start += len(block)
    return np.unique(np.concatenate(found))


def _from_nodes(contents: meshio.Mesh, node_sets: list[Set]) -> list[Set]:
    """Each node set as the region that it fills, or else as the facets, edges and points."""
    dims, outer = common.cell_dims(contents), outer_facets(contents)
    cells = [block.data for block in contents.cells if block.dim == dims.max()]
    known, hidden = list[meshio.CellBlock](), list[meshio.CellBlock]()
    if outer is not None:
        known = [outer, *(block for block in contents.cells if block.type == outer.type)]
        hidden = [
            facets_of(_cells(contents))[0],
            *([facets_of(outer)[0]] if outer.dim == 2 else []),
        ]

    def take(candidates: list[meshio.CellBlock]) -> None:
        before = left.copy()
        for block in candidates:
            if all(each.type == block.type for each in contents.cells if each.dim == block.dim):
                rows = block.data[nodes[block.data].all(axis=1) & before[block.data].any(axis=1)]
                left[rows] = False
                members.append(common.add_cells(contents.cells, meshio.CellBlock(block.type, rows)))

    found, in_cells = [], np.zeros(len(contents.points), bool)
    in_cells[common.cell_nodes(contents)] = True
    for each in node_sets:
        nodes, in_region = np.zeros_like(in_cells), np.zeros_like(in_cells)
        nodes[each.members] = in_cells[each.members]
        filled = [nodes[rows].all(axis=1) for rows in cells]
        for rows, is_filled in zip(cells, filled, strict=True):
            in_region[rows[is_filled]] = True
        members = [np.flatnonzero(dims == dims.max())[np.concatenate(filled)]]
        if (nodes != in_region).any():
            members, left = [], nodes.copy()
            take(known)
            # Where the set has all nodes of a cell, it does not tell which facets are meant.
            unclear = left & in_region
            left &= ~unclear
            for block in hidden:
                take([block])
            left |= unclear
            take([meshio.CellBlock("vertex", np.flatnonzero(left)[:, None])])
        found.append(replace(each, members=np.unique(np.concatenate(members))))
    return found


def mark_nodes(contents: meshio.Mesh, nodes: Set, group: str) -> None:
    """Store a node set as point data, which a remesh makes anew from the group of this name."""
    label = common.free_name(nodes.name, contents.point_data)
    contents.point_data[label] = np.isin(np.arange(len(contents.points)), nodes.members).astype(
        np.int32
    )
    common.extras(contents).node_sets[label] = group


def set_groups(contents: meshio.Mesh, sets: Sequence[Set]) -> None:
    """Store sets as Gmsh's groups are stored, and node sets as point data too.

    A set keeps its name and its number unless an earlier one has taken them.
    """
    extras, node_sets = common.extras(contents), [each for each in sets if each.kind == "nodes"]
    others = [each for each in sets if each.kind != "nodes"]
    derived = _from_nodes(contents, node_sets) if node_sets else []
    dims, last = common.cell_dims(contents), max([0, *(each.number or 0 for each in sets)])
    groups, taken = dict[str, Set](), set[tuple[int, int]]()
    for each, given in zip(others + derived, others + node_sets, strict=True):
        name, number = each.name, each.number or 0
        own_dims = np.unique(dims[each.members]).tolist()
        if name in groups and not np.array_equal(groups[name].members, each.members):
            name = f"{name}_{each.kind}"
            name += f"_{len(groups)}" if name in groups else ""
        if each.kind == "nodes":
            mark_nodes(contents, given, name)
        if name in groups or not own_dims:
            continue
        if number < 1 or any((number, dim) in taken for dim in own_dims):
            number = last = last + 1
        if name != each.name or each.number not in (None, number):
            extras.remarks.append(
                f"the {each.kind} of {each.name} are the group {name} with the number {number}, "
                "since their own name or number is taken, or below 1"
            )
        if each.kind == "nodes" or (each.kind == "facets" and dims.max() in own_dims):
            extras.minor_groups.append(name)
        groups[name] = replace(each, number=number)
        for dim in reversed(own_dims):
            taken.add((number, dim))
            contents.field_data[common.free_name(name, contents.field_data)] = np.array(
                [number, dim]
            )
    for blocks in contents.cell_data.values():
        blocks += [common.blank(len(block), blocks[0]) for block in contents.cells[len(blocks) :]]
    # A set of all cells comes last, so that the first column tells the materials apart.
    top = np.flatnonzero(dims == dims.max())
    ordered = sorted(groups.values(), key=lambda each: np.isin(top, each.members).all())
    pairs = [
        np.column_stack(np.broadcast_arrays(each.members, each.number or 0)) for each in ordered
    ]
    if pairs:
        common.store_groups(contents, np.concatenate(pairs))
