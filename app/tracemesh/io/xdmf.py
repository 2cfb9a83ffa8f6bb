"""XDMF as meshio and DOLFINx write it: one mesh, with tags and fields in any number of grids.

A new file has one grid, which both can read; facets go in ``NAME_facets.xdmf`` beside it.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import meshio
import numpy as np
from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io.contents import Array

_TYPES = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}


def facet_file(path: Path) -> Path:
    """Where the facets of a mesh are kept."""
    return path.with_stem(path.stem + "_facets")


def _parse(path: Path) -> Element:
    return ElementTree.fromstring(
        common.as_text(path.read_bytes()).decode(errors="replace").strip()
    )


def _documents(path: Path) -> list[Element]:
    return [_parse(p) for p in (path, facet_file(path)) if p.is_file()]


def companions(path: Path) -> set[Path]:
    """All the files that make up a mesh, or that writing one would replace."""
    files = {path, facet_file(path)}
    return files | {file.with_suffix(".h5") for file in files}


def heavy_files(path: Path) -> set[Path]:
    """The HDF5 files that a mesh reads."""
    items = [
        i for root in _documents(path) for i in root.iter("DataItem") if i.get("Format") == "HDF"
    ]
    return {path.parent / (item.text or "").strip().rpartition(":")[0] for item in items}


def _load(item: Element, folder: Path) -> Array:
    text, shape = (item.text or "").strip(), [int(n) for n in item.attrib["Dimensions"].split()]
    if item.get("Format") == "HDF":
        file, _, name = text.rpartition(":")
        if not (folder / file).is_file():
            raise InputError(f"keeps its data in {file}, which is missing: put it beside it")
        with h5py.File(folder / file) as store:
            return store[name][()].reshape(shape)
    if item.get("Format", "XML") != "XML":
        raise InputError("keeps its data in raw binary files: save it with HDF5 or XML data")
    whole = "Int" in item.get("NumberType", item.get("DataType", "Float"))
    return np.array(text.split(), int if whole else float).reshape(shape)


def _item(element: Element) -> Element:
    return next(element.iter("DataItem"))


def _blocks(topology: Element, folder: Path) -> list[meshio.CellBlock]:
    kind, cells = (
        topology.get("TopologyType") or topology.attrib["Type"],
        _load(_item(topology), folder),
    )
    if kind.lower() == "mixed":
        return translate_mixed_cells(cells.ravel())
    return [meshio.CellBlock(_TYPES[kind.lower()], common.as_rows(cells))]


class _Layout:
    """The cells of all grids, each once, and where each attribute's values belong."""

    def __init__(self, roots: list[Element], folder: Path) -> None:
        self.blocks: list[meshio.CellBlock] = []
        self.attributes: list[tuple[str, Element, Array | None]] = []
        geometries = [_item(geometry) for root in roots for geometry in root.iter("Geometry")]
        self.points, self.geometries = _load(geometries[0], folder), geometries
        if any(not np.array_equal(_load(item, folder), self.points) for item in geometries[1:]):
            raise InputError("holds several meshes (its _facets file counts): save one alone")
        first = None
        for root in roots:
            taken: set[str] = set()  # a facet file repeats the names of the main one
            for grid in root.iter("Grid"):
                topology, places = grid.find("Topology"), first
                if topology is not None:
                    places = np.concatenate([self._add(b) for b in _blocks(topology, folder)])
                    first = places if first is None else first
                for attribute in grid.findall("Attribute"):
                    taken.add(name := common.free_name(attribute.get("Name", "data"), taken))
                    nodal = attribute.get("Center", "Node") == "Node"
                    self.attributes.append((name, _item(attribute), None if nodal else places))

    def _add(self, block: meshio.CellBlock) -> Array:
        """The places of a block's cells among all. Those that are new are appended."""
        offsets = np.cumsum([0, *map(len, self.blocks)])
        same = [i for i, known in enumerate(self.blocks) if known.type == block.type]
        cells = np.concatenate([*(self.blocks[i].data for i in same), block.data])
        numbers = np.concatenate(
            [*(np.arange(*offsets[i : i + 2]) for i in same), np.full(len(block), -1)]
        )
        _, first, inverse = np.unique(np.sort(cells), True, True, axis=0)
        places = numbers[first[inverse[len(cells) - len(block) :]]]
        if (new := places < 0).any():
            places[new] = offsets[-1] + np.arange(new.sum())
            self.blocks.append(meshio.CellBlock(block.type, block.data[new]))
        return places


def read(path: Path) -> meshio.Mesh:
    """Vertices, cells, tags, their names, and data."""
    roots = _documents(path)
    layout = _Layout(roots, path.parent)
    contents, cell_data = meshio.Mesh(layout.points, layout.blocks), {}
    for name, item, places in layout.attributes:
        values = common.as_rows(_load(item, path.parent))
        values = values[:, 0] if values.shape[1] == 1 else values
        if places is None:
            contents.point_data[name] = values
            continue
        if name not in cell_data:
            shape = (sum(map(len, layout.blocks)), *values.shape[1:])
            cell_data[name] = np.full(
                shape, np.nan if values.dtype.kind == "f" else 0, values.dtype
            )
        cell_data[name][places] = values
    contents.cell_data = {k: common.by_block(contents, values) for k, values in cell_data.items()}
    for note in roots[0].iter("Information"):
        if (note.text or "").strip().startswith("<main>"):
            for entry in ElementTree.fromstring((note.text or "").strip()):
                contents.field_data[entry.get("key")] = np.array(
                    [entry.text, entry.get("dim")], int
                )
    return contents


def _changes(layout: _Layout, contents: meshio.Mesh) -> Iterator[tuple[Element, Array]]:
    for item in layout.geometries:
        yield item, contents.points
    for name, item, places in layout.attributes:
        nodal = places is None
        yield (
            item,
            contents.point_data[name]
            if nodal
            else np.concatenate(contents.cell_data[name])[places],
        )


def rewrite(source: Path, path: Path, contents: meshio.Mesh) -> None:
    """Copy a file grid by grid, with the coordinates and the data of ``contents``."""
    roots = _documents(source)
    changed = dict(_changes(_Layout(roots, source.parent), contents))
    ElementTree.register_namespace("xi", "http://www.w3.org/2001/XInclude")
    for root, target in zip(roots, (path, facet_file(path)), strict=False):
        with h5py.File(target.with_suffix(".h5"), "w") as store:
            for number, item in enumerate(root.iter("DataItem")):
                old = _load(item, source.parent)
                store[f"data{number}"] = values = changed.get(item, old).reshape(old.shape)
                item.attrib |= {"Format": "HDF", "Precision": str(values.dtype.itemsize)}
                item.text = f"{os.path.basename(store.filename)}:/data{number}"
        ElementTree.ElementTree(root).write(target, "utf-8", xml_declaration=True)


def write(path: Path, contents: meshio.Mesh) -> None:
    """A new file, with the first tags as its first attribute, where DOLFINx looks for them."""
    dim = max(block.dim for block in contents.cells)
    order = list(dict.fromkeys([*common.tags_first(contents), *contents.cell_data]))
    names = Element("main")
    for name, (tag, tag_dim) in common.tag_names(contents).items():
        ElementTree.SubElement(names, "map", key=name, dim=str(tag_dim)).text = str(tag)
    plane = dim == 2 and not contents.points[:, 2:].any()
    for target, wanted in ((path, dim), (facet_file(path), dim - 1)):
        chosen = [i for i, block in enumerate(contents.cells) if block.dim == wanted]
        if not chosen:
            continue
        cells = np.concatenate([contents.cells[i].data for i in chosen]).astype(np.int64)
        part = meshio.Mesh(
            contents.points[:, : 3 - plane], [(contents.cells[chosen[0]].type, cells)]
        )
        part.cell_data = {
            k: [np.concatenate([contents.cell_data[k][i] for i in chosen])] for k in order
        }
        part.point_data = contents.point_data if wanted == dim else {}
        meshio.xdmf.write(target, part)
        tree = ElementTree.parse(target)
        grid = next(tree.iter("Grid"))
        grid[:] = sorted(grid, key=lambda element: element.get("Center") == "Node")
        if len(names):
            note = ElementTree.SubElement(
                grid, "Information", Name="Information", Value=str(len(names))
            )
            note.text = ElementTree.tostring(names, "unicode")
        tree.write(target, "utf-8", xml_declaration=True)
