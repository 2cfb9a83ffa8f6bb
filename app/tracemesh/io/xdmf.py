"""XDMF as meshio and DOLFINx write it: one mesh, with tags and fields in any number of grids.

A new file has one grid, which both can read; facets go in ``NAME_facets.xdmf`` beside it.
"""

import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import h5py
import meshio
import numpy as np
from meshio.xdmf.common import xdmf_to_meshio_type

from tracemesh.arrays import Array, Indices, Reals
from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io import text
from tracemesh.io.cells import KINDS
from tracemesh.io.numbers import miscounted, parse
from tracemesh.io.selection import attached

#: The name of each kind that XDMF or DOLFINx has in VTK's order. XDMF's Hexahedron_64 has another.
_WRITTEN = {
    "vertex": "Polyvertex",
    "line": "Polyline",
    "line3": "Edge_3",
    "line4": "Edge_4",
    "triangle": "Triangle",
    "triangle6": "Triangle_6",
    "triangle10": "Triangle_10",
    "quad": "Quadrilateral",
    "quad9": "Quadrilateral_9",
    "quad16": "Quadrilateral_16",
    "tetra": "Tetrahedron",
    "tetra10": "Tetrahedron_10",
    "tetra20": "Tetrahedron_20",
    "hexahedron": "Hexahedron",
    "hexahedron27": "Hexahedron_27",
}
_TYPES = {
    name.lower(): kind for name, kind in xdmf_to_meshio_type.items() if kind != "hexahedron64"
}
_TYPES |= {name.lower(): kind for kind, name in _WRITTEN.items()}
#: The kind and the number of nodes for each code of a Mixed topology.
_MIXED = {
    4: ("triangle", 3),
    5: ("quad", 4),
    6: ("tetra", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
    34: ("line3", 3),
    35: ("quad9", 9),
    36: ("triangle6", 6),
    37: ("quad8", 8),
    38: ("tetra10", 10),
    48: ("hexahedron20", 20),
    50: ("hexahedron27", 27),
}
#: Poly-vertices, polylines and polygons give their number of nodes after the code.
_COUNTED = {(1, 1): "vertex", (2, 2): "line", (3, 3): "triangle", (3, 4): "quad"}
_ATTRIBUTES = {1: "Scalar", 2: "Vector", 3: "Vector", 6: "Tensor6", 9: "Tensor"}


def facet_file(path: Path) -> Path:
    """Where the facets of a mesh are kept."""
    return path.with_stem(path.stem + "_facets")


def _parse(path: Path) -> Element:
    raw = text.plain(path.read_bytes()).strip()
    declared = re.match(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", raw)
    if declared and not declared[1].lower().startswith(b"utf") and text.is_legacy(raw):
        return ElementTree.fromstring(raw.decode(declared[1].decode()))
    return ElementTree.fromstring(text.name(raw))


def _word(element: Element, *keys: str, default: str = "") -> str:
    """An attribute that XDMF allows in any case, and under any of these names."""
    return next((element.attrib[key] for key in keys if key in element.attrib), default).lower()


def _documents(path: Path) -> list[Element]:
    return [_parse(p) for p in (path, facet_file(path)) if p.is_file()]


def companions(path: Path) -> set[Path]:
    """All the files that make up a mesh, or that writing one would replace."""
    files = {path, facet_file(path)}
    return files | {file.with_suffix(".h5") for file in files}


def heavy_files(path: Path) -> set[Path]:
    """The HDF5 files that a mesh reads."""
    items = [
        i for root in _documents(path) for i in root.iter("DataItem") if _word(i, "Format") == "hdf"
    ]
    return {path.parent / (item.text or "").strip().rpartition(":")[0] for item in items}


def _load(item: Element, folder: Path) -> Array:
    kind = _word(item, "ItemType", "Type", default="uniform")
    if "Reference" in item.attrib or kind != "uniform":
        how = "by reference" if kind == "uniform" else f"as a {kind}"
        raise InputError(f"gives data {how}, which is not supported: save it with plain arrays")
    content, where = (item.text or "").strip(), "a DataItem"
    if _word(item, "Format") == "hdf":
        file, _, name = content.rpartition(":")
        if not (folder / file).is_file():
            raise InputError(f"keeps its data in {file}, which is missing: put it beside it")
        with h5py.File(folder / file) as store:
            values, where = store[name][()], content
    elif _word(item, "Format", default="xml") == "xml":
        values = parse(content.encode(), where)
        if _word(item, "NumberType", "DataType").endswith(("int", "char")):
            values = values.astype(np.int64)
    else:
        raise InputError("keeps its data in raw binary files: save it with HDF5 or XML data")
    shape = [int(n) for n in item.attrib["Dimensions"].split()]
    if math.prod(shape) != values.size:
        raise miscounted(where)
    return values.reshape(shape)


def _item(element: Element) -> Element:
    return next(element.iter("DataItem"))


def _rows(values: Array, where: str, *, count: int = 0, width: int = 0) -> Array:
    """An array of any shape, flat ones included, as so many rows or rows so wide."""
    if not values.size and not count:
        return values.reshape(0, width or 1)
    known = count or width
    other_rows = count > 0 and values.ndim > 1 and len(values) not in (1, count)
    if not known or values.size % known or other_rows:
        raise miscounted(where)
    return values.reshape(count or -1, width or -1)


def _points(geometry: Element, folder: Path) -> Reals:
    kind = _word(geometry, "GeometryType", "Type", default="xyz")
    if kind not in ("xy", "xyz"):
        raise InputError(f"has geometry of type {kind.upper()}: save it as XY or XYZ")
    values = _load(_item(geometry), folder)
    width = values.shape[-1] if values.ndim > 1 and values.shape[-1] in (2, 3) else len(kind)
    return _rows(values, "Geometry", width=width)


def _mixed_blocks(values: Indices, base: int) -> list[meshio.CellBlock]:
    """One block for each run of cells of one kind."""
    blocks, start = [], 0
    while start < len(values):
        code, count = np.append(values[start : start + 2], 0)[:2].tolist()
        if (code, count) in _COUNTED:
            head, kind = [code, count], _COUNTED[code, count]
        elif code in _MIXED:
            head, (kind, count) = [code], _MIXED[code]
        else:
            raise InputError(
                f"has cells of XDMF type {code}, which are not supported: save it as VTU"
            )
        width = len(head) + count
        rows = values[start : start + (len(values) - start) // width * width].reshape(-1, width)
        if not len(rows):
            raise miscounted("Topology")
        length = 1  # doubled, so that short runs do not each search all that follows
        while (same := (rows[:length, : len(head)] == head).all(axis=1)).all() and length < len(
            rows
        ):
            length *= 2
        length = int(np.append(same, False).argmin())
        blocks.append(meshio.CellBlock(kind, rows[:length, len(head) :] - base))
        start += length * width
    return blocks


def _ordered(cells: Indices, order: list[str]) -> Indices:
    """Cells in XDMF's own order of nodes, from those of a topology that states another."""
    places = np.array(order or range(cells.shape[1]), int)
    # The standard does not say which way the permutation goes, so it must be its own inverse.
    if len(places) != cells.shape[1] or not np.array_equal(np.argsort(places), places):
        raise InputError(f"has the Order {' '.join(order)}, which is ambiguous: save it without")
    return cells[:, places]


def _blocks(topology: Element, folder: Path) -> list[meshio.CellBlock]:
    kind = _word(topology, "TopologyType", "Type")
    if kind != "mixed" and kind not in _TYPES:
        raise InputError(f"has a topology of type {kind!r}: save it as VTU")
    values = _load(_item(topology), folder).astype(np.int64)
    base, order = int(topology.get("BaseOffset", 0)), topology.get("Order", "").split()
    if kind == "mixed":
        blocks = _mixed_blocks(values.ravel(), base)
    else:
        width = meshio._common.num_nodes_per_cell[_TYPES[kind]]
        blocks = [meshio.CellBlock(_TYPES[kind], _rows(values - base, "Topology", width=width))]
    blocks = [meshio.CellBlock(block.type, _ordered(block.data, order)) for block in blocks]
    stated = _word(topology, "NumberOfElements", "Dimensions").split()
    if len(stated) == 1 and int(stated[0]) != sum(map(len, blocks)):
        raise miscounted("Topology")
    return blocks


class _Layout:
    """The cells of all grids, each once, and where each attribute's values belong."""

    def __init__(self, roots: list[Element], folder: Path) -> None:
        self.blocks: list[meshio.CellBlock] = []
        self.attributes: list[tuple[str, Element, Array | None]] = []
        self.left_out: list[str] = []
        geometries = [geometry for root in roots for geometry in root.iter("Geometry")]
        if not geometries:
            raise InputError("has no Geometry: name the file that holds the mesh")
        self.points, self.geometries = _points(geometries[0], folder), list(map(_item, geometries))
        if any(not np.array_equal(_points(each, folder), self.points) for each in geometries[1:]):
            raise InputError("holds several meshes (its _facets file counts): save one alone")
        first = None
        for root in roots:
            taken: set[str] = set()  # a facet file repeats the names of the main one
            # A time series may come before the mesh that it refers to.
            for grid in sorted(root.iter("Grid"), key=lambda grid: grid.find("Topology") is None):
                topology, places = grid.find("Topology"), first
                if topology is not None:
                    blocks = _blocks(topology, folder)
                    places = np.concatenate([common.add_cells(self.blocks, b) for b in blocks])
                    first = places if first is None else first
                for attribute in grid.findall("Attribute"):
                    taken.add(name := common.free_name(attribute.get("Name", "data"), taken))
                    centre = _word(attribute, "Center", default="node")
                    if centre in ("node", "cell"):
                        where = None if centre == "node" else places
                        self.attributes.append((name, _item(attribute), where))
                    elif centre == "grid":
                        self.left_out.append(f"the grid's attribute {name}")
                    else:
                        raise InputError(
                            f"has {name!r} centred on {centre}, which cannot be carried: save it "
                            "at nodes or on cells"
                        )


def read(path: Path) -> meshio.Mesh:
    """Vertices, cells, tags, their names, and data."""
    roots = _documents(path)
    layout = _Layout(roots, path.parent)
    contents, cell_data = meshio.Mesh(layout.points, layout.blocks), {}
    common.extras(contents).only_in_own_format += layout.left_out
    for name, item, places in layout.attributes:
        count = len(layout.points if places is None else places)
        values = _rows(_load(item, path.parent), name, count=count)
        values = values[:, 0] if values.shape[1] == 1 else values
        if places is None:
            contents.point_data[name] = values
            continue
        if name not in cell_data:
            cell_data[name] = common.blank(sum(map(len, layout.blocks)), values)
        cell_data[name][places] = values
    contents.cell_data = {k: common.by_block(contents, values) for k, values in cell_data.items()}
    for note in roots[0].iter("Information"):
        if (note.text or "").strip().startswith("<main>"):
            for entry in ElementTree.fromstring((note.text or "").strip()):
                contents.field_data[entry.get("key")] = np.array(
                    [entry.text, entry.get("dim")], int
                )
    raw = text.plain(path.read_bytes())
    is_declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["'](?!(?i:utf))""", raw)
    common.note_encoding(contents, text.is_legacy(raw) and not is_declared)
    for topology in roots[0].iter("Topology"):
        is_plain = len(_item(topology).attrib["Dimensions"].split()) == 2
        if not is_plain or topology.attrib.keys() & {"Type", "Order", "BaseOffset"}:
            common.extras(contents).obstacle = "has a mixed, flat or renumbered topology"
    if contents.cells and (nodes := common.cell_nodes(contents)).max(initial=0) >= len(nodes):
        common.extras(contents).obstacle = "has gaps in the numbers of its cells' nodes"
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


def _store(item: Element, values: Array, store: h5py.File) -> None:
    """Put a DataItem's values in an HDF5 file. DOLFINx's may lack compression, so there is none."""
    name = f"data{len(store)}"
    store[name] = values = values.astype(np.int32) if values.dtype.itemsize < 4 else values
    item.attrib.pop("NumberType", None)
    item.attrib |= {
        "DataType": {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind],
        "Dimensions": " ".join(map(str, values.shape)),
        "Format": "HDF",
        "Precision": str(values.dtype.itemsize),
    }
    item.text = f"{os.path.basename(store.filename)}:/{name}"


def rewrite(source: Path, path: Path, contents: meshio.Mesh) -> list[str]:
    """Copy a file grid by grid, with the coordinates and the data of ``contents``."""
    roots = _documents(source)
    changed = dict(_changes(_Layout(roots, source.parent), contents))
    ElementTree.register_namespace("xi", "http://www.w3.org/2001/XInclude")
    for root, target in zip(roots, (path, facet_file(path)), strict=False):
        with h5py.File(target.with_suffix(".h5"), "w") as store:
            for item in root.iter("DataItem"):
                old = _load(item, source.parent)
                _store(item, changed.get(item, old).reshape(old.shape), store)
        ElementTree.ElementTree(root).write(target, "utf-8", xml_declaration=True)
    return []


def _write_grid(
    path: Path,
    points: Reals,
    kind: str,
    cells: Indices,
    data: list[tuple[str, str, Array]],
    names: Element,
) -> None:
    root = Element("Xdmf", Version="3.0")
    grid = SubElement(SubElement(root, "Domain"), "Grid", Name="Grid")
    counts = {"NumberOfElements": str(len(cells)), "NodesPerElement": str(cells.shape[1])}
    arrays = {
        SubElement(grid, "Geometry", GeometryType="XYZ"[: points.shape[1]]): points,
        SubElement(grid, "Topology", counts, TopologyType=_WRITTEN[kind]): cells,
    }
    for name, centre, values in data:
        shape = _ATTRIBUTES.get(common.as_rows(values).shape[1], "Matrix")
        arrays[SubElement(grid, "Attribute", Name=name, AttributeType=shape, Center=centre)] = (
            values
        )
    with h5py.File(path.with_suffix(".h5"), "w") as store:
        for element, values in arrays.items():
            _store(SubElement(element, "DataItem"), values, store)
    if len(names):  # as meshio keeps them
        note = SubElement(grid, "Information", Name="Information", Value=str(len(names)))
        note.text = ElementTree.tostring(names, "unicode")
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)


def holds(kind: str) -> bool:
    """Whether a new file can have cells of a kind. DOLFINx writes degree 3, but cannot read it."""
    return kind in _WRITTEN and not (kind in KINDS and KINDS[kind].degree > 2)


def write(path: Path, contents: meshio.Mesh, tags: Sequence[str]) -> list[str]:
    """A new file, with the first ``tags`` where DOLFINx looks for them. Returns what it lacks."""
    dim, points = max(block.dim for block in contents.cells), contents.points
    if dim < 3 and common.lies_at_zero(points):
        points = points[:, :2]
    names, is_attached = Element("main"), attached(contents)
    for name, (tag, tag_dim) in common.tag_names(contents).items():
        SubElement(names, "map", key=name, dim=str(tag_dim)).text = str(tag)
    for target, cell_dim in ((path, dim), (facet_file(path), dim - 1)):
        kinds = [block.type for block in contents.cells if block.dim == cell_dim and len(block)]
        if not kinds:
            continue
        kind = kinds[0]
        cells, chosen = common.cells_of_type(contents, kind)
        cells, chosen = cells[is_attached[chosen]], chosen & is_attached
        leading = common.first_tags(contents, tags, cell_dim)
        order = dict.fromkeys([*leading, *tags, *contents.cell_data])
        data = [(name, "Cell", np.concatenate(contents.cell_data[name])[chosen]) for name in order]
        if not leading and target == path:  # DOLFINx takes the first data for tags
            data.insert(0, (common.free_name("ungrouped", order), "Cell", np.ones(len(cells), "i")))
        data += [(k, "Node", v) for k, v in contents.point_data.items() if target == path]
        _write_grid(target, points, kind, cells, data, names)
    lower = sorted({block.dim for block in contents.cells if block.dim < dim - 1})
    return [f"tagged {('points', 'edges')[low]}" for low in lower] + common.other_field_data(
        contents
    )
