"""Gmsh files. One is written back by changing the numbers in it, so all else stays as it was.

A cell's first physical group is the cell data ``gmsh:physical``, its second ``gmsh:physical_2``,
and so on, whichever way the file's format lists them.
"""

from collections.abc import Sequence
from pathlib import Path

import meshio
import numpy as np

from tracemesh.arrays import Array, Indices, Reals
from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io import gmsh_sections, gmsh_writer, text
from tracemesh.io.cells import from_gmsh
from tracemesh.io.gmsh_sections import Elements, File


class _Cells:
    """A file's cells, each once, in one block for each type.

    Attributes:
        tags: Those of the file's elements.
        places: Each of those elements' cell.
        memberships: Pairs of a cell and a physical group, in the file's order.
        entities: Each cell's.
    """

    def __init__(self, file: File, node_tags: Array) -> None:
        by_kind: dict[str, list[Elements]] = {}
        for elements in file.elements():
            if len(elements.tags):
                by_kind.setdefault(elements.kind, []).append(elements)
        if not by_kind:
            raise InputError("has no cells: mesh the domain, and save it again")
        self.blocks: list[meshio.CellBlock] = []
        columns = []
        for kind, parts in by_kind.items():
            tags, nodes, groups, entities = (
                np.concatenate([getattr(part, name) for part in parts]).astype(np.int64)
                for name in ("tags", "nodes", "groups", "entities")
            )
            first, places = common.distinct_rows(np.sort(nodes))  # format 2.2 repeats a cell
            offset = sum(map(len, self.blocks))
            self.blocks.append(
                meshio.CellBlock(kind, from_gmsh(kind, common.places(node_tags, nodes[first])))
            )
            dims = np.full(len(tags), self.blocks[-1].dim)
            columns.append([tags, offset + places, groups, entities, dims])
        self.tags, self.places, groups, entities, dims = np.hstack(columns)
        self.entities = entities[np.unique(self.places, return_index=True)[1]]
        self.memberships = np.column_stack([self.places, groups])
        if file.version != 2 and file.has("Entities"):
            self.memberships = self._by_entity(file.groups(), np.column_stack([dims, entities]))

    def _by_entity(self, known: dict[tuple[int, int], list[int]], owners: Indices) -> Indices:
        first, owner = common.distinct_rows(owners)
        lists = [known.get(tuple(key), []) for key in owners[first].tolist()]
        width = max(1, *map(len, lists))
        table = np.array([each + [0] * (width - len(each)) for each in lists])
        return np.column_stack([np.repeat(self.places, width), table[owner].ravel()])


def read(path: Path) -> meshio.Mesh:
    """Vertices, cells, tags, their names, and data."""
    file = File(path)
    node_tags, blocks, _ = file.nodes()
    if len(np.unique(node_tags)) < len(node_tags):
        raise InputError("has two nodes with one tag: save it again")
    cells = _Cells(file, node_tags)
    contents = meshio.Mesh(np.concatenate(blocks), cells.blocks)
    common.store_groups(contents, cells.memberships)
    contents.cell_data[common.ENTITIES] = common.by_block(contents, cells.entities)
    for name, tag, dim in file.names():
        # Groups of different dimensions may share a name.
        key = common.free_name(text.name(name), contents.field_data)
        contents.field_data[key] = np.array([tag, dim])
    extras = common.extras(contents)
    for entities, pairs in file.periodic_links().items():
        # A link may name nodes of entities that are in no group, and so were not saved.
        if len(saved := pairs[np.isin(pairs, node_tags).all(axis=1)]):
            extras.periodic_links[entities] = common.places(node_tags, saved)
    # Gmsh itself drops the nodes of format 2.2 that no element has.
    used = np.unique(np.concatenate([block.data for block in cells.blocks], axis=None))
    kept = node_tags[used] if file.version == 2 else node_tags
    if any(tags.max() != len(tags) for tags in (kept, node_tags[common.cell_nodes(contents)])):
        extras.obstacle = "has gaps in the numbers of its cells' nodes"
    spellings = [name for name, _, _ in file.names()]
    for data in file.data():
        spellings.append(data.spelling)
        if data.name.startswith(common.group_name(0)):
            extras.obstacle = "has groups that are stored as data"
        places = (
            common.places(node_tags, data.tags) if data.nodal else _cell_places(cells, data.tags)
        )
        count = len(node_tags if data.nodal else cells.entities)
        full = np.full((count, data.values.shape[1]), np.nan)
        full[places] = data.values
        full = full[:, 0] if full.shape[1] == 1 else full
        if data.nodal:
            contents.point_data[data.name] = full
        else:
            contents.cell_data[data.name] = common.by_block(contents, full)
    if extras.obstacle.endswith("as data"):  # those gave way to the others when it was written
        own = common.whole_numbers(contents, common.group_name(0))
        names = common.tag_names(contents).items()
        extras.minor_groups = [name for name, (number, _) in names if number not in own]
    common.note_encoding(contents, any(map(text.is_legacy, spellings)))
    return contents


def _cell_places(cells: _Cells, element_tags: Reals) -> Indices:
    return cells.places[common.places(cells.tags, element_tags)]


def rewrite(source: Path, path: Path, contents: meshio.Mesh) -> list[str]:
    """Copy a file, with the coordinates and the data of ``contents``. Nothing is lost."""
    file = File(source)
    node_tags, blocks, node_bytes = file.nodes()
    parts = np.split(contents.points, np.cumsum([len(block) for block in blocks])[:-1])
    for block, points in zip(blocks, parts, strict=True):
        block[:] = points
    sections = [(kind, node_bytes() if kind == "Nodes" else body) for kind, body in file.sections]
    cells = _Cells(file, node_tags) if file.has("ElementData") else None
    for data in file.data():
        if cells and not data.nodal:
            new = np.concatenate(contents.cell_data[data.name])[_cell_places(cells, data.tags)]
        else:
            new = contents.point_data[data.name][common.places(node_tags, data.tags)]
        data.values[:] = common.as_rows(new)
        sections[data.index] = (sections[data.index][0], data.to_bytes())
    path.write_bytes(gmsh_sections.join(sections))
    return []


def write(path: Path, contents: meshio.Mesh, tags: Sequence[str]) -> list[str]:
    """A new file, whose physical groups are the first ``tags``. Returns what it cannot hold."""
    sections, lost = gmsh_writer.sections(contents, tags)
    path.write_bytes(gmsh_sections.join(sections))
    return lost


def holds(kind: str) -> bool:
    """Whether a new file can have cells of a kind."""
    return kind in meshio.gmsh.meshio_to_gmsh_type
