"""Gmsh 2.2 and 4.1, text and binary.

meshio reads the vertices and cells. Entities and data are read here, since meshio mislays
those of partly tagged or sparsely numbered files. A Gmsh file is written back by changing the
numbers in it, so that all else stays as it was.
"""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io.contents import Array

_START = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\n", re.M)
_REFUSED = {
    "ElementNodeData": "has $ElementNodeData, which cannot be carried: save it as NodeData",
    "PartitionedEntities": "is partitioned: save it in one piece",
    "ParametricNodes": "has parametric nodes: save it with Mesh.SaveParametric = 0",
}


class _Numbers:
    """The numbers of a section, as text or binary. What is taken can be changed in place."""

    def __init__(self, body: bytes, binary: bool) -> None:
        self._binary, self._at = binary, 0
        self._store: Any = bytearray(body) if binary else np.array(body.split(), float)
        self._taken: list[tuple[Array, list[str]]] = []

    def take(self, count: Any, *columns: tuple[str, int]) -> list[Array]:
        """``count`` rows, as one array for each ``(type, width)``."""
        count, widths = int(count), [width for _, width in columns]
        if self._binary:
            kind = np.dtype([(f"c{i}", code, (width,)) for i, (code, width) in enumerate(columns)])
            rows = np.frombuffer(self._store, kind, count, self._at)
            self._at += rows.nbytes
            return [rows[name] for name in kind.names or ()]
        rows = self._store[self._at : self._at + count * sum(widths)].reshape(count, sum(widths))
        self._at += rows.size
        formats = ["%r" if code == "f8" else "%d" for code, width in columns for _ in range(width)]
        self._taken.append((rows, formats))
        return np.split(rows, np.cumsum(widths)[:-1], axis=1)

    def line(self, *columns: tuple[str, int]) -> list[int]:
        """One row of whole numbers."""
        return [int(value) for part in self.take(1, *columns) for value in part[0]]

    def to_bytes(self) -> bytes:
        """All that was taken, as it is now."""
        if self._binary:
            return bytes(self._store)
        return b"".join(common.text_rows(rows, formats) for rows, formats in self._taken)


class _File:
    def __init__(self, path: Path) -> None:
        raw = path.read_bytes()
        self.binary = bool(re.search(rb"\$MeshFormat\s+[\d.]+ 1 \d", raw))
        if self.binary:
            raw = re.sub(rb"(\$MeshFormat\s+.*?)\r\n", rb"\1\n", raw)
        else:  # meshio 5.3 with NumPy 2 writes data as np.float64(0.5)
            raw = re.sub(rb"np\.\w+\(([^)\n]*)\)", rb"\1", common.as_text(raw))
        self.sections = list(self._split(raw))
        version, _, size = self.body("MeshFormat").split()[:3]
        if version != b"4.1" and not version.startswith(b"2"):
            raise InputError(f"has Gmsh format {version.decode()}: save it as 4.1 or 2.2")
        self.modern, self.size = version == b"4.1", f"u{int(size)}"
        for name, _ in self.sections:
            if name in _REFUSED:
                raise InputError(_REFUSED[name])

    @staticmethod
    def _split(raw: bytes) -> Iterator[tuple[str, bytes]]:
        at = 0
        while start := _START.search(raw, at):
            at = raw.find(b"$End" + start[1], start.end())
            if at < 0:
                raise InputError(f"is cut short in ${start[1].decode()}: copy or save it again")
            yield start[1].decode(), raw[start.end() : at].rstrip(b" \t")
            at += 1

    def body(self, name: str) -> bytes:
        for found, body in self.sections:
            if found == name:
                return body
        raise InputError(f"has no ${name} section: it is cut short, or no Gmsh mesh")

    def nodes(self) -> tuple[Array, list[Array], Any]:
        """The nodes' tags, their coordinates by block, and what gives the section's bytes."""
        body, head = self.body("Nodes"), b""
        if not self.modern:
            head, body = body.lstrip().split(b"\n", 1)
            numbers = _Numbers(body, self.binary)
            tags, points = numbers.take(int(head), ("i4", 1), ("f8", 3))
            return tags.ravel(), [points], lambda: head + b"\n" + numbers.to_bytes()
        numbers, parts, blocks = _Numbers(body, self.binary), [], []
        for _ in range(numbers.line((self.size, 4))[0]):
            *_, parametric, count = numbers.line(("i4", 3), (self.size, 1))
            if parametric:
                raise InputError(_REFUSED["ParametricNodes"])
            parts += numbers.take(count, (self.size, 1))
            blocks += numbers.take(count, ("f8", 3))
        return np.concatenate(parts).ravel(), blocks, numbers.to_bytes

    def element_tags(self, blocks: list[meshio.CellBlock]) -> Array:
        body = self.body("Elements")
        if self.modern:
            numbers, tags = _Numbers(body, self.binary), []
            numbers.line((self.size, 4))
            for block in blocks:
                numbers.line(("i4", 3), (self.size, 1))
                tags.append(numbers.take(len(block), (self.size, 1 + block.data.shape[1]))[0][:, 0])
            return np.concatenate(tags)
        if self.binary:  # numbered in order
            first = np.frombuffer(body.split(b"\n", 1)[1], "i4", 4)[3]
            return first + np.arange(sum(map(len, blocks)))
        return np.array(re.findall(rb"^[ \t]*(\d+)", body, re.M)[1:], int)

    def groups(self) -> dict[tuple[int, int], list[int]]:
        """The physical groups of each entity, by its dimension and tag."""
        numbers, groups = _Numbers(self.body("Entities"), self.binary), {}
        for dim, count in enumerate(numbers.line((self.size, 4))):
            for _ in range(count):
                tag = numbers.line(("i4", 1))[0]
                numbers.take(1, ("f8", 6 if dim else 3))
                groups[dim, tag] = numbers.line(("i4", numbers.line((self.size, 1))[0]))
                if dim:
                    numbers.line(("i4", numbers.line((self.size, 1))[0]))
        return groups

    def data(self) -> Iterator[tuple[int, str, Array, Array, Any]]:
        """Each data section's place, name, tags, values, and what gives its bytes."""
        taken: set[str] = set()
        for index, (kind, body) in enumerate(self.sections):
            if kind in ("NodeData", "ElementData"):
                stream = io.BytesIO(body)
                texts, _, whole = (
                    [stream.readline() for _ in range(int(stream.readline()))] for _ in "tri"
                )
                name = texts[0].decode(errors="replace").strip().strip('"') if texts else "data"
                taken.add(name := common.free_name(name, taken))
                head, numbers = body[: stream.tell()], _Numbers(stream.read(), self.binary)
                tags, values = numbers.take(int(whole[2]), ("i4", 1), ("f8", int(whole[1])))
                yield index, name, tags.ravel(), values, lambda h=head, n=numbers: h + n.to_bytes()

    def join(self, sections: list[tuple[str, bytes]]) -> bytes:
        return b"".join(b"$%s\n%s$End%s\n" % (k.encode(), body, k.encode()) for k, body in sections)


def _places(tags: Array, wanted: Array) -> Array:
    order = np.argsort(tags)
    places = order[np.minimum(np.searchsorted(tags[order], wanted), len(tags) - 1)]
    if np.any(tags[places] != wanted):
        raise InputError("names a node or an element that it lacks: save it again")
    return places


def read(path: Path) -> meshio.Mesh:
    """Vertices, cells, tags, their names, and data."""
    file = _File(path)
    node_tags = file.nodes()[0]
    file.body("Elements")
    kept = [s for s in file.sections if s[0] in ("MeshFormat", "Nodes", "Elements", "Periodic")]
    if not file.binary:
        kept = [(kind, re.sub(rb"(?m)^\s*\n", b"", body)) for kind, body in kept]
    contents = common.parse_with(meshio.gmsh.read, file.join(kept), ".msh")
    contents.point_data, sections = {}, dict(file.sections)
    for dim, tag, name in re.findall(
        rb'(\d)\s+(-?\d+)\s+"(.*)"', sections.get("PhysicalNames", b"")
    ):
        contents.field_data[name.decode(errors="replace")] = np.array([int(tag), int(dim)])
    if file.modern and "Entities" in sections:
        known, entities = file.groups(), contents.cell_data["gmsh:geometrical"]
        groups = [
            known.get((b.dim, e[0]), []) if len(b) else []
            for b, e in zip(contents.cells, entities, strict=True)
        ]
        for i in range(max(map(len, groups))):
            contents.cell_data["gmsh:physical" + f"_{i + 1}" * bool(i)] = [
                np.full(len(block), (group[i:] or [0])[0])
                for block, group in zip(contents.cells, groups, strict=True)
            ]
    if contents.gmsh_periodic:
        pairs = np.concatenate([np.ravel(link[3]) for link in contents.gmsh_periodic]) + 1
        contents.point_data[common.PINNED] = np.isin(node_tags, pairs)
    for index, name, tags, values, _ in file.data():
        nodal = file.sections[index][0] == "NodeData"
        all_tags = node_tags if nodal else file.element_tags(contents.cells)
        full = np.full((len(all_tags), values.shape[1]), np.nan)
        full[_places(all_tags, tags)] = values
        full = full[:, 0] if full.shape[1] == 1 else full
        if nodal:
            contents.point_data[name] = full
        else:
            contents.cell_data[name] = common.by_block(contents, full)
    return contents


def rewrite(source: Path, path: Path, contents: meshio.Mesh) -> None:
    """Copy a file, with the coordinates and the data of ``contents``."""
    file = _File(source)
    node_tags, blocks, node_bytes = file.nodes()
    parts = np.split(contents.points, np.cumsum([len(block) for block in blocks])[:-1])
    for block, points in zip(blocks, parts, strict=True):
        block[:] = points
    sections = [(kind, node_bytes() if kind == "Nodes" else body) for kind, body in file.sections]
    for index, name, tags, values, data_bytes in file.data():
        kind = sections[index][0]
        if kind == "NodeData":
            all_tags, new = node_tags, contents.point_data[name]
        else:
            all_tags, new = (
                file.element_tags(contents.cells),
                np.concatenate(contents.cell_data[name]),
            )
        values[:] = common.as_rows(new)[_places(all_tags, tags)]
        sections[index] = (kind, data_bytes())
    path.write_bytes(file.join(sections))


def _data_sections(kind: str, name: str, values: Array) -> Iterator[bytes]:
    values = common.as_rows(values)
    if values.shape[1] == 2:
        values = np.pad(values, [(0, 0), (0, 1)])
    if values.shape[1] not in (1, 3, 9):  # Gmsh knows scalars, vectors and tensors
        for i, column in enumerate(values.T):
            yield from _data_sections(kind, f"{name}_{i}", column)
        return
    rows = np.column_stack([1 + np.arange(len(values)), values])[~np.isnan(values).all(axis=1)]
    head = f'${kind}\n1\n"{name}"\n1\n0\n3\n0\n{values.shape[1]}\n{len(rows)}\n'
    yield head.encode() + common.text_rows(rows, ["%d"] + ["%r"] * values.shape[1])
    yield f"$End{kind}\n".encode()


def write(path: Path, contents: meshio.Mesh) -> None:
    """A new file in format 2.2. The first tags become the physical groups."""
    first = next(iter(common.tags_first(contents)), None)
    ones = [np.ones(len(block)) for block in contents.cells]
    groups = [np.nan_to_num(v).ravel().astype(int) for v in contents.cell_data.get(first, ones)]
    entities = contents.cell_data.get("gmsh:geometrical", [np.maximum(g, 1) for g in groups])
    tags = {"gmsh:physical": groups, "gmsh:geometrical": entities}
    bare = meshio.Mesh(contents.points, contents.cells, {}, tags, common.tag_names(contents))
    meshio.gmsh.write(path, bare, "2.2", binary=False)
    with path.open("ab") as file:
        for name, values in contents.point_data.items():
            if ":" not in name:
                file.writelines(_data_sections("NodeData", name, values.astype(float)))
        for name, blocks in contents.cell_data.items():
            if name != first and name not in tags:
                file.writelines(
                    _data_sections("ElementData", name, np.concatenate(blocks).astype(float))
                )
