"""The sections of a Gmsh file: formats 2.2, 4.0 and 4.1, as text or binary."""

import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np

from tracemesh.arrays import Array, Indices, Reals
from tracemesh.errors import InputError
from tracemesh.io import text
from tracemesh.io.contents import free_name
from tracemesh.io.numbers import Numbers, miscounted, parse

_START = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?\n", re.M)
_REFUSED = {
    "ElementNodeData": "has $ElementNodeData, which cannot be carried: save it as NodeData",
    "PartitionedEntities": "is partitioned: save it in one piece",
    "ParametricNodes": "has parametric nodes: save it with Mesh.SaveParametric = 0",
    "NOD": "has Gmsh format 1: save it as 4.1 or 2.2",
}
#: Binary 2.2 may repeat a header before each element. This many are compared at a time.
_WINDOW = 65536


@dataclass
class Elements:
    """Elements of one type, with the tags of their nodes, and 0 for no group or entity."""

    kind: str
    tags: Array
    nodes: Array
    groups: Array
    entities: Array


@dataclass
class Data:
    """A section of data: its place in the file, and what gives its bytes once it is changed."""

    index: int
    name: str
    spelling: bytes
    nodal: bool
    tags: Array
    values: Reals
    to_bytes: Callable[[], bytes]


def _element_type(number: int) -> tuple[str, int]:
    """meshio's name for one of Gmsh's types, and its number of nodes."""
    kind = meshio.gmsh.gmsh_to_meshio_type.get(int(number), "")
    if kind not in meshio._common.num_nodes_per_cell:
        raise InputError(
            f"has elements of type {number}, which are not supported: use complete Lagrange "
            "cells of degree 3 at most"
        )
    return kind, meshio._common.num_nodes_per_cell[kind]


def _elements_2(number: int, tags: Indices, rest: Indices) -> Elements:
    """From the rows of format 2.2, in which any number of labels comes before the nodes."""
    kind, width = _element_type(number)
    labels = np.pad(rest[:, :-width], [(0, 0), (0, 2)])
    return Elements(kind, tags, rest[:, -width:], labels[:, 0], labels[:, 1])


def _split(raw: bytes) -> Iterator[tuple[str, bytes]]:
    at = 0
    while start := _START.search(raw, at):
        name = start[1].decode()
        if name in _REFUSED:
            raise InputError(_REFUSED[name])
        at = raw.find(b"$End" + start[1], start.end())
        if at < 0:
            raise InputError(f"is cut short in ${name}: copy or save it again")
        yield name, raw[start.end() : at].rstrip(b" \t")
        at += 1
    if re.search(rb"\n\$\w*\Z", raw[at:]):  # the head of one more section
        raise InputError("is cut short: copy or save it again")


class File:
    """A Gmsh file in memory.

    Attributes:
        version: 2, 4.0 or 4.1.
        sections: Each one's name and body.
    """

    def __init__(self, path: Path) -> None:
        raw = path.read_bytes()
        binary = re.search(rb"\$MeshFormat\s+[\d.]+[ \t]+1[ \t]+\d\s*\n(.{4})", raw, re.S)
        self._order = "" if not binary else ">" if binary[1] == b"\0\0\0\1" else "<"
        if not binary:  # meshio 5.3 with NumPy 2 writes data as np.float64(0.5)
            raw = re.sub(rb"np\.\w+\(([^)\n]*)\)", rb"\1", text.plain(raw))
        if raw.lstrip().startswith(b"("):
            raise InputError("is a mesh of Fluent: open it in ParaView, and save it as .vtu")
        self.sections = list(_split(raw))
        version, _, size = self.body("MeshFormat").split()[:3]
        self.version = 2 if version.startswith(b"2") else float(version)
        if self.version not in (2, 4.0, 4.1):
            raise InputError(f"has Gmsh format {version.decode()}: save it as 4.1 or 2.2")
        self._count = f"u{int(size)}" if binary else "u8"
        self._tag = self._count if self.version == 4.1 else "i4"

    def has(self, name: str) -> bool:
        """Whether there is such a section."""
        return any(found == name for found, _ in self.sections)

    def body(self, name: str) -> bytes:
        """The one section of a name."""
        bodies = [body for found, body in self.sections if found == name]
        if not bodies:
            raise InputError(f"has no ${name} section: it is cut short, or no Gmsh mesh")
        if len(bodies) > 1 and name in ("Nodes", "Elements") and len(set(bodies)) > 1:
            raise InputError(f"has several ${name} sections: save one mesh alone")
        return bodies[0]

    def _numbers(self, name: str) -> Numbers:
        return Numbers(self.body(name), f"${name}", self._order)

    def _blocks(self, numbers: Numbers, where: str) -> Iterator[tuple[int, int, int]]:
        """In format 4, each block's entity, third number and count."""
        blocks, left = numbers.line((self._count, 4 if self.version == 4.1 else 2))[:2]
        for _ in range(blocks):
            first, second, third, count = numbers.line(("i4", 3), (self._count, 1))
            yield (second if self.version == 4.1 else first), third, count
            left -= count
        if left:
            raise miscounted(where)
        numbers.finish()

    def nodes(self) -> tuple[Array, list[Array], Callable[[], bytes]]:
        """The nodes' tags, their coordinates by block, and what gives the section's bytes."""
        if self.version == 2:
            head, _, body = self.body("Nodes").lstrip().partition(b"\n")
            numbers = Numbers(body, "$Nodes", self._order)
            tags, points = numbers.take(int(head), ("i4", 1), ("f8", 3))
            numbers.finish()
            return tags.ravel(), [points], lambda: head + b"\n" + numbers.to_bytes()
        numbers, parts, blocks = self._numbers("Nodes"), [np.empty((0, 1))], [np.empty((0, 3))]
        for _, parametric, count in self._blocks(numbers, "$Nodes"):
            if parametric:
                raise InputError(_REFUSED["ParametricNodes"])
            if self.version == 4.1:
                taken = numbers.take(count, (self._tag, 1)) + numbers.take(count, ("f8", 3))
            else:
                taken = numbers.take(count, ("i4", 1), ("f8", 3))
            parts.append(taken[0])
            blocks.append(taken[1])
        return np.concatenate(parts).ravel(), blocks, numbers.to_bytes

    def elements(self) -> list[Elements]:
        """The elements, in the file's order within each type. Only format 2.2 gives groups."""
        if self.version == 2:
            head, _, body = self.body("Elements").lstrip().partition(b"\n")
            found = list(self._binary_elements(body) if self._order else self._text_elements(body))
            if sum(len(each.tags) for each in found) != int(head):
                raise miscounted("$Elements")
            return found
        numbers, found = self._numbers("Elements"), []
        for entity, number, count in self._blocks(numbers, "$Elements"):
            kind, width = _element_type(number)
            tags, nodes = numbers.take(count, (self._tag, 1), (self._tag, width))
            found.append(
                Elements(kind, tags.ravel(), nodes, np.zeros(count), np.full(count, entity))
            )
        return found

    @staticmethod
    def _text_elements(body: bytes) -> Iterator[Elements]:
        values, characters = parse(body, "$Elements"), np.frombuffer(b" " + body, np.uint8)
        in_word = characters > ord(" ")
        word_starts = np.flatnonzero(in_word[1:] & ~in_word[:-1])
        lines = np.searchsorted(np.flatnonzero(characters == ord("\n")), word_starts, side="right")
        _, starts, lengths = np.unique(lines, return_index=True, return_counts=True)
        if np.any(lengths < 4):
            raise miscounted("$Elements")
        types, label_counts = values[starts + 1], values[starts + 2].astype(np.int64)
        for number in types[np.sort(np.unique(types, return_index=True)[1])]:
            (kind, width), rows = _element_type(int(number)), types == number
            first, labels = starts[rows], label_counts[rows]
            if np.any(lengths[rows] != 3 + labels + width) or labels.min() < 0:
                raise miscounted("$Elements")
            groups, entities = (
                values.take(first + 3 + i, mode="clip") * (labels > i) for i in (0, 1)
            )
            nodes = values[(first + 3 + labels)[:, None] + np.arange(width)]
            yield Elements(kind, values[first], nodes, groups, entities)

    def _binary_elements(self, body: bytes) -> Iterator[Elements]:
        values = np.frombuffer(body, self._order + "i4", len(body) // 4)
        while len(values):
            number, count, labels = (int(value) for value in np.resize(values[:3], 3))
            length = 3 + count * (1 + labels + _element_type(number)[1])
            if count < 1 or labels < 0 or length > len(values):
                raise miscounted("$Elements")
            window = values[: length * min(len(values) // length, _WINDOW)].reshape(-1, length)
            alike = np.append((window[:, :3] == window[0, :3]).all(axis=1), False).argmin()
            rows = window[:alike, 3:].reshape(alike * count, -1)
            yield _elements_2(number, rows[:, 0], rows[:, 1:])
            values = values[alike * length :]

    def groups(self) -> dict[tuple[int, int], list[int]]:
        """In format 4, the physical groups of each entity, by its dimension and tag."""
        numbers, groups = self._numbers("Entities"), {}
        for dim, count in enumerate(numbers.line((self._count, 4))):
            for _ in range(count):
                tag = numbers.line(("i4", 1))[0]
                numbers.take(1, ("f8", 3 if dim == 0 and self.version == 4.1 else 6))
                # A minus sign only says that the entity is in the group the other way round.
                signed = numbers.counted(self._count, ("i4", 1))[0].ravel()
                groups[dim, tag] = list(dict.fromkeys(abs(signed).astype(int).tolist()))
                if dim:
                    numbers.counted(self._count, ("i4", 1))
        numbers.finish()
        return groups

    def names(self) -> list[tuple[bytes, int, int]]:
        """Each physical group's name, tag and dimension."""
        if not self.has("PhysicalNames"):
            return []
        count, _, body = self.body("PhysicalNames").strip().partition(b"\n")
        found = re.findall(rb'(?m)^\s*(\d)\s+(-?\d+)\s+"(.*)"', body)
        if len(found) != int(count):
            raise miscounted("$PhysicalNames")
        return [(name, int(tag), int(dim)) for dim, tag, name in found]

    def periodic_links(self) -> dict[tuple[int, ...], Array]:
        """The tags of each link's pairs of nodes, by its dimension and its two entities."""
        if not self.has("Periodic"):
            return {}
        body = re.sub(rb"Affine.*", b"", self.body("Periodic"))
        is_text = self.version == 2 or not self._order  # format 2.2 has it as text in any file
        numbers = Numbers(body, "$Periodic") if is_text else self._numbers("Periodic")
        pairs = {}
        for _ in range(numbers.line((self._tag, 1))[0]):
            entities = tuple(numbers.line(("i4", 3)))
            if self.version == 4.1:
                numbers.counted(self._count, ("f8", 1))  # the affine map
            count = numbers.line(("i8" if self.version == 4.0 else self._count, 1))[0]
            if count < 0:  # binary 4.0 announces its affine map so
                numbers.take(16, ("f8", 1))
                count = numbers.line((self._count, 1))[0]
            pairs[entities] = numbers.take(count, (self._tag, 2))[0]
        numbers.finish()
        return pairs

    def data(self) -> Iterator[Data]:
        """The sections of data at nodes and on elements."""
        taken: set[str] = set()
        for index, (kind, body) in enumerate(self.sections):
            if kind not in ("NodeData", "ElementData"):
                continue
            stream, where = io.BytesIO(body), f"${kind}"
            texts, _, whole = (_counted_lines(stream, where) for _ in range(3))
            spelling = texts[0].strip().strip(b'"') if texts else b"data"
            taken.add(name := free_name(text.name(spelling), taken))
            head, numbers = body[: stream.tell()], Numbers(stream.read(), where, self._order)
            tags, values = numbers.take(int(whole[2]), ("i4", 1), ("f8", int(whole[1])))
            numbers.finish()

            def to_bytes(head: bytes = head, numbers: Numbers = numbers) -> bytes:
                return head + numbers.to_bytes()

            yield Data(index, name, spelling, kind == "NodeData", tags.ravel(), values, to_bytes)


def _counted_lines(stream: io.BytesIO, where: str) -> list[bytes]:
    def line() -> bytes:
        while (found := stream.readline()).isspace():
            pass
        if not found:
            raise miscounted(where)
        return found

    if not (count := line().strip()).isdigit():
        raise miscounted(where)
    return [line() for _ in range(int(count))]


def join(sections: list[tuple[str, bytes]]) -> bytes:
    """A file of these sections."""
    return b"".join(b"$%s\n%s$End%s\n" % (k.encode(), body, k.encode()) for k, body in sections)
