"""Abaqus and CalculiX decks: nodes, elements, sets, surfaces, and the materials of sections."""

import re
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial.transform import Rotation

from tracemesh.arrays import Indices, Reals
from tracemesh.errors import InputError
from tracemesh.io import abaqus_deck, text
from tracemesh.io import contents as common
from tracemesh.io.abaqus_deck import Block
from tracemesh.io.cells import element_kind
from tracemesh.io.groups import Set, add_facets, mark_nodes, outer_facets, set_groups
from tracemesh.io.numbers import miscounted, parse

_SHELLS = r"(?:M|R|SFM)3D|D?S|STRI"
_PLANE = rf"CP[ES]G?|CG?AX|DCAX|(?:DC|AC|EMC)2D|{_SHELLS}"
_SOLID = r"(?:C|DC|DCC|AC|EMC|FC?|Q)3D"
#: The shape of each type of element, and its number of nodes unless the name gives that.
_TYPES = {
    rf"(?:{_PLANE})(3|6)5?": ("triangle", 0),
    rf"(?:{_PLANE})(4|8|9)": ("quad", 0),
    rf"{_SOLID}(4|10)": ("tetra", 0),
    rf"{_SOLID}(8|20)": ("hexahedron", 0),
    rf"{_SOLID}(6)": ("wedge", 0),
    r"(?:T[23]D|DC1D|R2D)(2|3)": ("line", 0),
    r"(B[23][13]|(?:SPRING|DASHPOT)[A2]|GAPUNI|CONN[23]D2)": ("line", 2),
    r"(B[23]2)": ("line", 3),
    r"(MASS|ROTARYI|(?:SPRING|DASHPOT)1|DCOUP[23]D)": ("vertex", 1),
}
#: Each instance numbers its own nodes and elements. Its labels are offset by a multiple of this.
_STRIDE = 2**32
#: How an element of the assembly names the node of an instance.
_OF_INSTANCE = re.compile(r"(?<=,)([^,\n]+)\.(\d+)")


def _nodes(block: Block, placement: Reals) -> tuple[Reals, Reals]:
    """Labels and coordinates. A blank or missing coordinate is 0."""
    fields = np.char.strip(re.findall(r"(?m)^([^,\n]+)" + 3 * r",?([^,\n]*)", block.lines))
    fields = np.where(fields == "", "0", fields)
    if len(numbers := parse(" ".join(fields.ravel()).encode(), "*NODE")) != fields.size:
        raise InputError("has numbers in *NODE that are not separated by commas: add them")
    labels, points = numbers[::4], numbers.reshape(-1, 4)[:, 1:]
    points = points + np.pad(placement, (0, 3))[:3]
    if len(placement) == 10:  # after the translation: two points of an axis, and an angle
        start, axis = placement[3:6], placement[6:9] - placement[3:6]
        turn = Rotation.from_rotvec(placement[9] * axis / np.linalg.norm(axis), degrees=True)
        points = start + turn.apply(points - start)
    return labels, points


def _elements(block: Block) -> tuple[str, Indices]:
    """Their kind, and rows of a label and the labels of its nodes."""
    name, lines = block.options["TYPE"].upper(), block.lines.replace(",", " ").encode()
    shape, size = "", 0
    for pattern, known in _TYPES.items():
        if found := re.match(pattern + r"(?!\d)", name):
            shape, size = known[0], known[1] or int(found[1])
    kind, numbers = element_kind(name, shape, size), parse(lines, "*ELEMENT").astype(np.int64)
    width = max(1 + size, len(lines.partition(b"\n")[0].split()))  # a beam may add a node
    if len(numbers) % width:
        raise miscounted("*ELEMENT")
    # A quadratic truss or beam has its middle node in the middle.
    return kind, numbers.reshape(-1, width)[:, [0, 1, 3, 2] if kind == "line3" else range(1 + size)]


class _Model:
    """A deck's mesh, and its sets by their keyword, instance and name, all in upper case."""

    def __init__(self, blocks: list[Block]) -> None:
        self.instances = list(dict.fromkeys(["", *(block.instance.upper() for block in blocks)]))
        self.sets: dict[tuple[str, str, str], Set] = {}
        placements = {b.instance: b.lines for b in blocks if b.keyword == "INSTANCE"}
        nodes, elements, shells = [], [], []
        for block in (block for block in blocks if block.lines):
            offset = _STRIDE * self.instances.index(block.instance.upper())
            if block.keyword == "NODE":
                placement = placements.get(block.instance, "").replace(",", " ").encode()
                labels, points = _nodes(block, parse(placement, "*INSTANCE"))
                nodes.append(np.column_stack([offset + labels, points]))
                self._add("NSET", block, sum(map(len, nodes)) - 1 - np.arange(len(labels)))
            elif block.keyword == "ELEMENT":
                kind, rows = _elements(
                    replace(block, lines=_OF_INSTANCE.sub(self._label, block.lines))
                )
                elements.append((kind, offset + rows))
                shells += [bool(re.match(_SHELLS, block.options["TYPE"].upper()))] * len(rows)
                self._add("ELSET", block, len(shells) - 1 - np.arange(len(rows)))
        table, self._is_shell = np.concatenate(nodes), np.array(shells)
        if len(np.unique(table, axis=0)) > len(np.unique(table[:, 0])):
            raise InputError("has two nodes of one number: renumber them, or put them in parts")
        self._labels = {"NSET": table[:, 0].astype(np.int64)}
        self._labels["ELSET"] = np.concatenate([rows[:, 0] for _, rows in elements])
        cells = [(kind, common.places(table[:, 0], rows[:, 1:])) for kind, rows in elements]
        self.contents = meshio.Mesh(table[:, 1:], cells)

    def _label(self, found: re.Match[str]) -> str:
        return str(_STRIDE * self.instances.index(found[1].strip().upper()) + int(found[2]))

    def _add(self, keyword: str, block: Block, members: Indices, kind: str = "") -> None:
        if name := block.options.get("NAME" if kind else keyword):
            key = keyword, block.instance.upper(), name.upper()
            kind = kind or ("nodes" if keyword == "NSET" else "elements")
            old = self.sets.get(key, Set(name, kind, members))
            self.sets[key] = Set(old.name, kind, np.union1d(old.members, members))

    def key(self, keyword: str, block: Block, word: str) -> tuple[str, str, str]:
        """The set that a block means by a name."""
        scope, word = block.options.get("INSTANCE", block.instance).upper(), word.upper()
        choices = [(scope, word), word.partition(".")[::2], *((k, word) for k in self.instances)]
        for instance, name in choices:
            if (keyword, instance, name) in self.sets:
                return keyword, instance, name
        raise InputError(f"names in a *{block.keyword} the set {word}, which it lacks: add it")

    def _local_labels(self, keyword: str, instance: str) -> Indices:
        """The labels as an instance knows them. Without any, the model knows the first's."""
        labels = self._labels[keyword]
        index = self.instances.index(instance.upper()) if instance else labels.min() // _STRIDE
        return labels - _STRIDE * index

    def _members(self, keyword: str, block: Block, words: list[str]) -> Indices:
        """From labels and names. Labels that do not exist are passed over, as the solvers do."""
        scope = block.options.get("INSTANCE", block.instance)
        upper = np.char.upper(np.char.strip([*words, ""]))
        heads, _, tails = np.char.rpartition(upper, ".").T
        is_label = np.char.isdigit(tails) & np.isin(heads, self.instances)
        names = set(upper[~is_label].tolist()) - {""}
        found = [self.sets[self.key(keyword, block, name)].members for name in names]
        for head in np.unique(heads[is_label]):
            wanted = tails[is_label & (heads == head)].astype(np.int64)
            found.append(
                np.flatnonzero(np.isin(self._local_labels(keyword, head or scope), wanted))
            )
        return np.concatenate([np.empty(0, np.int64), *found])

    def add_set(self, block: Block) -> None:
        """Read a *NSET or an *ELSET."""
        keyword, options = block.keyword, block.options
        if "GENERATE" in options:
            labels = self._local_labels(keyword, options.get("INSTANCE", block.instance))
            for line in block.lines.splitlines():
                first, last, step, *_ = *parse(line.replace(",", " ").encode(), "*" + keyword), 1
                is_in = (first <= labels) & (labels <= last) & ((labels - first) % (step or 1) == 0)
                self._add(keyword, block, np.flatnonzero(is_in))
            return
        words = re.split(r"[,\n]", block.lines)
        if keyword == "NSET" and "ELSET" in options:
            elements = self._members("ELSET", block, [options["ELSET"], *words])
            self._add(keyword, block, common.nodes_of(self.contents, elements))
        else:
            self._add(keyword, block, self._members(keyword, block, words))

    def add_surface(self, block: Block) -> list[tuple[str, str, str]]:
        """Read a *SURFACE, and return the element sets that it names."""
        rows = np.array(re.findall(r"(?m)^([^,\n]+),?[ \t]*(\w*)", block.lines.upper()))
        kind = block.options.get("TYPE", "ELEMENT").upper()
        if kind == "NODE":
            self._add("SURFACE", block, self._members("NSET", block, list(rows[:, 0])), "nodes")
        if kind != "ELEMENT" or block.options.keys() & {"COMBINE", "CROP"}:
            remark = f"the surface {block.options['NAME']} lists no faces, and is left out"
            common.extras(self.contents).remarks += [remark] if kind != "NODE" else []
            return []
        for face in np.unique(rows[:, 1]):
            elements = self._members("ELSET", block, list(rows[rows[:, 1] == face, 0]))
            self._add("SURFACE", block, self._faces(elements, face), "facets")
        words = {word.strip() for word in rows[:, 0].tolist()}
        return [self.key("ELSET", block, w) for w in words if not w.rpartition(".")[2].isdigit()]

    def _faces(self, elements: Indices, face: str) -> Indices:
        """S1 to S6 are facets, E1 to E4 a shell's edges, and no face means the free ones."""
        contents, is_shell = self.contents, self._is_shell[elements]
        dims = common.cell_dims(contents)
        local = np.full(len(elements), int(face[1:]) - 1 if re.fullmatch(r"[SE]\d", face) else -1)
        local[is_shell & face.startswith("S")] -= 2  # in CalculiX, S1 and S2 are a shell's faces
        local[dims[elements] == 1] = -1
        is_solid = ~is_shell & (dims[elements] == dims.max())
        if face or not is_solid.any() or (outer := outer_facets(contents)) is None:
            return add_facets(contents, elements, local)
        free = outer.data[np.isin(outer.data, common.nodes_of(self.contents, elements)).all(axis=1)]
        return common.add_cells(contents.cells, meshio.CellBlock(outer.type, free))


def read(path: Path) -> meshio.Mesh:
    """Nodes and elements, with materials, surfaces and node sets as groups."""
    raw = abaqus_deck.source_of(path)
    blocks = abaqus_deck.blocks(text.name(raw))
    model = _Model(blocks)
    contents, element_blocks = model.contents, set(model.sets)
    for block in (block for block in blocks if block.keyword in ("NSET", "ELSET")):
        model.add_set(block)
    surfaces = [block for block in blocks if block.keyword == "SURFACE" and block.lines]
    behind_boundary = {key for block in surfaces for key in model.add_surface(block)}
    sections = [b for b in blocks if b.keyword.endswith("SECTION") and "ELSET" in b.options]
    materials = {model.key("ELSET", block, block.options["ELSET"]) for block in sections}
    internal = [b for b in blocks if b.keyword == "ELSET" and "INTERNAL" in b.options]
    hidden = {model.key("ELSET", block, block.options["ELSET"]) for block in internal}

    dims, sets = common.cell_dims(contents), []
    for key, each in sorted(model.sets.items(), key=lambda item: item[0][0] != "ELSET"):
        namesakes = {other[1] for other in model.sets if other[2] == key[2]}
        name = f"{key[1]}.{each.name}" if key[1] and len(namesakes) > 1 else each.name
        nodes, elements = (model.sets.get((word, *key[1:])) for word in ("NSET", "ELSET"))
        is_cells = bool(elements and (dims[elements.members] == dims.max()).any())
        # Under the name of a region or a boundary, Abaqus/CAE lists its nodes and their elements.
        is_region = is_boundary = False
        if nodes and elements and is_cells:
            is_region = np.array_equal(
                np.unique(common.nodes_of(contents, elements.members)), nodes.members
            )
            touched = [np.isin(block.data, nodes.members).any(axis=1) for block in contents.cells]
            is_boundary = not is_region and bool(np.concatenate(touched)[elements.members].all())
        if each is nodes and is_region:
            mark_nodes(contents, Set(name, "nodes", each.members), name)
            continue
        if each is elements and key not in materials:
            if key in hidden or is_boundary:
                continue
            if is_cells and (materials or key in behind_boundary - element_blocks):
                is_member = np.isin(range(len(dims)), each.members).astype(np.int32)
                contents.cell_data[name] = common.by_block(contents, is_member)
                common.extras(contents).labels.append(name)
                continue
        is_whole = each.kind == "elements" and len(each.members) >= np.sum(dims == dims.max())
        if (key in element_blocks or is_whole) and key not in materials:
            common.extras(contents).minor_groups.append(name)  # Gmsh names each block, unasked
        sets.append(Set(name, each.kind, each.members))
    set_groups(contents, sets)
    common.note_encoding(contents, text.is_legacy(raw))
    return contents
