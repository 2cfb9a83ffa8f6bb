"""Abaqus and CalculiX input files, read by meshio.

meshio misreads repeated, nested and commented blocks, and knows few element types. So it gets a
copy that holds the mesh alone, with one block for each set, in the spelling that it knows.
"""

import io
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np

from tracemesh.arrays import Mask
from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io import text
from tracemesh.io.groups import set_groups

#: For each family of elements, a type that meshio knows by the digits of the name.
_FAMILIES = {
    r"(?:C|DC|DCC|AC|EMC|FC|Q)3D": {n: f"C3D{n}" for n in ("4", "6", "8", "10", "15", "20")},
    r"CP[ES]G?|CG?AX|DCAX|(?:DC|AC|EMC)2D|(?:M|R|SFM)3D|D?S|STRI": {
        "3": "CPS3",
        "4": "CPS4",
        "6": "CPE6",
        "65": "CPE6",
        "8": "S8R",
        "9": "S9R5",
    },
    r"T[23]D|DC1D|R2D": {"2": "T2D2", "3": "T2D3"},
    r"B[23]": {"1": "T2D2", "2": "T2D3", "3": "T2D2"},
}
_NODES = {"CPS3": 3, "CPS4": 4, "CPE6": 6, "S8R": 8, "S9R5": 9, "T2D2": 2, "T2D3": 3}
_NODES |= {f"C3D{count}": count for count in (4, 6, 8, 10, 15, 20)}
#: Keywords that make or place nodes and elements in ways that meshio passes over.
_GENERATING = {"INCLUDE", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_PLACING = {"INSTANCE", "SYSTEM"}
_FLATTEN = "write it as one file with plain lists, and without parts and assemblies"


@dataclass(frozen=True)
class _Block:
    keyword: str
    options: dict[str, str]
    lines: str


def _blocks(source: str) -> list[_Block]:
    source = re.sub(r"(?m)^[ \t]*(\*\*.*)?(\n|\Z)", "", source)
    blocks = []
    for block in re.split(r"(?m)^[ \t]*\*", source)[1:]:
        head, _, lines = re.sub(r"\A((?:.*,\s*\n(?=.*=))*)", _one_line, block).partition("\n")
        keyword, *words = head.split(",")
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip(' \t"') for key, _, value in pairs}
        blocks.append(_Block(keyword.strip().upper(), options, lines.rstrip() + "\n" * bool(lines)))
    return blocks


def _one_line(continued: re.Match[str]) -> str:
    return continued[0].replace("\n", "")


def _check(blocks: list[_Block]) -> None:
    for block in blocks:
        is_placed = block.keyword in _PLACING and re.search("[1-9]", block.lines)
        is_list = block.keyword in ("NODE", "ELEMENT")
        is_elsewhere = is_list and block.options.keys() & {"INPUT", "SYSTEM"}
        if block.keyword in _GENERATING or is_placed or is_elsewhere:
            raise InputError(f"has a *{block.keyword} that meshio cannot follow: {_FLATTEN}")
    if any(sum(block.keyword == word for block in blocks) > 1 for word in ("PART", "INSTANCE")):
        raise InputError(f"has several parts or instances: {_FLATTEN}")
    if not {"NODE", "ELEMENT"} <= {block.keyword for block in blocks if block.lines}:
        raise InputError("is cut short, or no Abaqus mesh: copy or save it again")


def _known_type(name: str) -> str:
    for family, types in _FAMILIES.items():
        if (found := re.match(rf"(?:{family})(\d+)", name.upper())) and found[1] in types:
            return types[found[1]]
    raise InputError(f"has elements of type {name}, which meshio cannot read: save it without")


def _labels(lines: str) -> list[str]:
    return re.findall(r"(?m)^\s*(\d+)", lines)


class _Sets:
    """The blocks that define sets of one kind, ``NSET`` or ``ELSET``, each under its own number."""

    def __init__(self, keyword: str) -> None:
        self.keyword, self.blocks = keyword, list[str]()
        self._parts: dict[str, list[int]] = defaultdict(list)
        self._spellings: dict[str, str] = {}  # names are the same in any case

    def _name(self, name: str) -> str:
        return self._spellings.setdefault(name.upper(), name)

    def add(self, name: str, lines: str, option: str = "") -> None:
        self._parts[self._name(name)].append(len(self.blocks))
        head = f"*{self.keyword}, {self.keyword}={len(self.blocks)}{option}\n"
        self.blocks.append(head + lines + "\n")

    def add_block(self, block: _Block) -> None:
        name = block.options[self.keyword]
        if block.options.keys() >= {"NSET", "ELSET"}:
            raise InputError(f"has the node set {name} from an element set: list its nodes")
        if "GENERATE" in block.options:
            for line in block.lines.splitlines():
                self.add(name, ",".join([*re.findall(r"\d+", line), "1"][:3]), ", GENERATE")
            return
        words = [word.strip(' \t"') for word in re.split(r"[,\n]", block.lines)]
        if numbers := list(filter(str.isdigit, words)):
            self.add(name, ",".join(numbers))
        for other in (word for word in words if word and not word.isdigit()):
            if other.upper() not in self._spellings:
                raise InputError(f"names in the set {name} another, {other}, that it lacks: add it")
            self._parts[self._name(name)] += self._parts[self._name(other)]

    def masks(self, found: list[Mask]) -> dict[str, Mask]:
        """Each set, from the mask of each block."""
        return {k: np.any([found[i] for i in v], axis=0) for k, v in self._parts.items() if v}


def read(path: Path) -> meshio.Mesh:
    """Nodes, elements, and the sets of both as groups."""
    raw = text.plain(path.read_bytes())
    blocks = _blocks(text.name(raw))
    _check(blocks)
    nodes, elements, sets = "", "", {keyword: _Sets(keyword) for keyword in ("NSET", "ELSET")}
    for block in (block for block in blocks if block.lines):
        if block.keyword in sets:
            sets[block.keyword].add_block(block)
        elif block.keyword == "NODE":
            nodes += re.sub(r"(?m),[ \t]*$", "", block.lines).upper().replace("D", "E")
            if "NSET" in block.options:
                sets["NSET"].add(block.options["NSET"], ",".join(_labels(block.lines)))
        elif block.keyword == "ELEMENT":
            kind, words = _known_type(block.options["TYPE"]), re.findall(r"[^,\s]+", block.lines)
            elements += f"*ELEMENT, TYPE={kind}\n{','.join(words)}\n"
            if "ELSET" in block.options:
                sets["ELSET"].add(block.options["ELSET"], ",".join(words[:: 1 + _NODES[kind]]))
    if len(set(labels := _labels(nodes))) < len(labels):
        raise InputError(f"has two nodes of one number: {_FLATTEN}")
    copy = f"*NODE\n{nodes}{elements}" + "".join(sets["NSET"].blocks + sets["ELSET"].blocks)
    found = meshio.abaqus.read(io.StringIO(copy))
    # A quadratic truss or beam has its middle node in the middle.
    cells = [(b.type, b.data[:, [0, 2, 1]] if b.type == "line3" else b.data) for b in found.cells]
    contents = meshio.Mesh(found.points, cells)
    of_nodes = [np.isin(np.arange(len(found.points)), rows) for rows in found.point_sets.values()]
    of_cells = [
        np.concatenate(
            [np.isin(np.arange(len(b)), rows) for b, rows in zip(found.cells, parts, strict=True)]
        )
        for parts in found.cell_sets.values()
    ]
    set_groups(contents, sets["ELSET"].masks(of_cells), sets["NSET"].masks(of_nodes))
    if any(block.keyword == "SURFACE" for block in blocks):
        common.extras(contents).remarks.append(
            "*SURFACE is not read: add a set of its nodes to keep it as a group"
        )
    for name in contents.field_data if text.is_legacy(raw) else ():
        common.note_encoding(contents, name.encode(text.LEGACY, errors="replace"))
    return contents
