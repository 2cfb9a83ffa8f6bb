"""Turns the named sets of a file into physical groups, which every writer knows."""

from collections.abc import Mapping

import meshio
import numpy as np

from tracemesh.arrays import Indices, Mask
from tracemesh.io import contents as common
from tracemesh.io.cells import KINDS


def outer_facets(contents: meshio.Mesh) -> meshio.CellBlock | None:
    """The facets of the boundary, if all cells are of one kind that can be moved."""
    dim = max(block.dim for block in contents.cells)
    names = {block.type for block in contents.cells if block.dim == dim}
    kind = KINDS.get(names.pop())
    if names or kind is None or dim == 1:
        return None
    facet_kind, places = kind.facets()
    facets = common.cells_of_type(contents, kind.name)[0][:, places].reshape(-1, facet_kind.size)
    first, rows = common.distinct_rows(np.sort(facets))
    return meshio.CellBlock(facet_kind.name, facets[first[np.bincount(rows) == 1]])


def _filled(contents: meshio.Mesh, nodes: Mask, dim: int) -> tuple[Mask, Mask]:
    """The cells of a dimension whose nodes are all among these, and the nodes that they have."""
    cells = [nodes[b.data].all(axis=1) & (b.dim == dim) for b in contents.cells]
    covered = np.zeros_like(nodes)
    for block, chosen in zip(contents.cells, cells, strict=True):
        covered[block.data[chosen]] = True
    return np.concatenate(cells), covered


def _add_sides(contents: meshio.Mesh, node_sets: list[Mask]) -> None:
    """Append the outer facets that lie in a set of nodes, and that the file does not list."""
    outer = outer_facets(contents) if node_sets else None
    if outer is None:
        return
    wanted = outer.data[np.any([nodes[outer.data].all(axis=1) for nodes in node_sets], axis=0)]
    listed = common.cells_of_type(contents, outer.type)[0].reshape(-1, wanted.shape[1])
    if len(new := common.unlisted(listed, wanted)):
        contents.cells.append(meshio.CellBlock(outer.type, new))
        for blocks in contents.cell_data.values():
            blocks.append(common.blank(len(new), blocks[0]))


def _as_cell_sets(contents: meshio.Mesh, node_sets: Mapping[str, Mask]) -> dict[str, Mask]:
    """A set of nodes stands for the region that it fills, or else for the sides that it fills.

    Its other nodes are pinned. Either way it means the same places after a move.
    """
    dim = max(block.dim for block in contents.cells)
    is_region = {k: (_filled(contents, v, dim)[1] == v).all() for k, v in node_sets.items()}
    _add_sides(contents, [nodes for name, nodes in node_sets.items() if not is_region[name]])
    cell_sets, pinned = {}, np.zeros(len(contents.points), bool)
    for name, nodes in node_sets.items():
        cell_sets[name], covered = _filled(contents, nodes, dim if is_region[name] else dim - 1)
        pinned |= nodes & ~covered
        contents.point_data[common.free_name(name, contents.point_data)] = nodes.astype(np.int32)
    if pinned.any():
        contents.point_data[common.PINNED] = pinned
    return cell_sets


def set_groups(
    contents: meshio.Mesh,
    cell_sets: Mapping[str, Mask],
    node_sets: Mapping[str, Mask],
    numbers: Mapping[str, int] | None = None,
) -> None:
    """Store sets, given as masks of all cells or of all nodes, as Gmsh's groups are stored.

    A set keeps its own positive number if it has one. The others are numbered on in their order.
    """
    numbers = {name: number for name, number in (numbers or {}).items() if number > 0}
    from_nodes = _as_cell_sets(contents, node_sets)
    dims = common.cell_dims(contents)
    sets = {name: np.pad(cells, (0, len(dims) - len(cells))) for name, cells in cell_sets.items()}
    for name, cells in from_nodes.items():
        if name not in sets or (cells != sets[name]).any():
            sets[common.free_name(name, sets)] = cells
    # A set of all cells comes last, so that the first column tells the materials apart.
    is_whole = {name: cells[dims == dims.max()].all() for name, cells in sets.items()}
    for name in sets:
        numbers.setdefault(name, max(numbers.values(), default=0) + 1)
    columns: list[Indices] = []
    depth = np.zeros(len(dims), int)  # the number of groups that each cell is in
    for name in sorted(sets, key=is_whole.__getitem__):
        cells = sets[name]
        for column in np.unique(depth[cells]):
            if column == len(columns):
                columns.append(np.zeros(len(dims), np.int32))
            columns[column][cells & (depth == column)] = numbers[name]
        depth += cells
        for dim in np.unique(dims[cells])[::-1]:
            free = common.free_name(name, contents.field_data)
            contents.field_data[free] = np.array([numbers[name], dim])
    for column, tags in enumerate(columns):
        contents.cell_data[common.group_name(column)] = common.by_block(contents, tags)
