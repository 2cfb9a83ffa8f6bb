"""Medit meshes, as text or binary. They hold one tag for each cell, and no fields or names."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import meshio
import numpy as np

from tracemesh.arrays import Array
from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io import text
from tracemesh.io.numbers import Numbers, miscounted

TAGS = "medit:ref"
#: Each keyword of cells, with its code in a binary file, meshio's name and the number of vertices.
_CELLS = {
    "Edges": (5, "line", 2),
    "Triangles": (6, "triangle", 3),
    "Quadrilaterals": (7, "quad", 4),
    "Tetrahedra": (8, "tetra", 4),
    "Prisms": (9, "wedge", 6),
    "Hexahedra": (10, "hexahedron", 8),
    "Pyramids": (49, "pyramid", 5),
    "EdgesP2": (25, "line3", 3),
    "TrianglesP2": (24, "triangle6", 6),
    "QuadrilateralsQ2": (27, "quad9", 9),
    "TetrahedraP2": (30, "tetra10", 10),
}
#: Each keyword of a list of entities, with its code and what it lists. All but ridges must stay.
_LISTS = {
    "RequiredTetrahedra": (12, "Tetrahedra"),
    "Corners": (13, "Vertices"),
    "Ridges": (14, "Edges"),
    "RequiredVertices": (15, "Vertices"),
    "RequiredEdges": (16, "Edges"),
    "RequiredTriangles": (17, "Triangles"),
    "RequiredQuadrilaterals": (18, "Quadrilaterals"),
}
_DIMENSION, _VERTICES, _END = 3, 4, 54
_CODES = {"Vertices": _VERTICES} | {k: entry[0] for k, entry in (_CELLS | _LISTS).items()}
#: Cells for whose nodes the format fixes no order.
_CURVED = {33: "HexahedraQ2", 88: "QuadrilateralsQ3", 90: "TrianglesP3", 96: "TetrahedraP3"}
_SPELLINGS = {k.lower(): k for k in [*_CODES, "MeshVersionFormatted", "Dimension", "End"]}
#: A keyword, in the group; or a quoted string, in which there are none.
_KEYWORD = re.compile(rb'"[^"]*"|(?<!\S)(?!(?i:nan|inf)\s)([A-Za-z]{2}\w+)(?!\S)')
#: A keyword's numbers: the coordinates and tags of vertices, or rows of whole numbers.
Tables = dict[str, list[Array]]


def _is_binary(path: Path) -> bool:
    return path.suffix.lower() == ".meshb"


def _columns(name: str, dim: int, real: str, whole: str) -> list[tuple[str, int]]:
    if name == "Vertices":
        return [(real, dim), (whole, 1)]
    return [(whole, _CELLS[name][2]), (whole, 1)] if name in _CELLS else [(whole, 1)]


def _refuse_curved(name: str) -> None:
    if name not in _CELLS and re.fullmatch(r"\w+[PQ][2-9](Ordering)?", name):
        raise InputError(
            f"has curved cells in an order of their own ({name}): save it as .msh or .vtu"
        )


def _text_sections(path: Path) -> list[tuple[str, bytes]]:
    """Each keyword with what follows it, up to ``End``."""
    plain = re.sub(rb"#.*", b"", text.plain(path.read_bytes()))
    if plain.lstrip().startswith(b"MFEM"):
        raise InputError(
            "is a mesh of MFEM, and not of Medit: save it as VTK, with MFEM's Mesh::PrintVTK"
        )
    words = [word for word in _KEYWORD.finditer(plain) if word[1]]
    ends = [word.start() for word in words[1:]] + [len(plain)]
    sections = []
    for word, end in zip(words, ends, strict=False):
        name = _SPELLINGS.get(word[1].decode().lower(), word[1].decode())
        sections.append((name, plain[word.end() : end] if name != "End" else b"\n"))
        if name == "End":
            break
    if "Dimension" not in dict(sections) or not sections[-1][1][-1:].isspace():
        raise InputError("is cut short, or no Medit mesh: copy or save it again")
    return sections


def _text_tables(path: Path) -> Iterator[tuple[str, list[Array]]]:
    sections = _text_sections(path)
    dim = Numbers(dict(sections)["Dimension"], "Dimension").line(("i4", 1))[0]
    names = {name for name, _ in sections}
    if names & {"EdgesP2", "TrianglesP2"} and names & {"Quadrilaterals", "Hexahedra"}:
        raise InputError(
            "has curved cells under the name of straight ones, as Gmsh writes them: save it as .msh"
        )
    for name, body in sections:
        _refuse_curved(name)
        if name in _CODES:
            numbers = Numbers(body, name)
            yield name, numbers.counted("i8", *_columns(name, dim, "f8", "i8"))
            numbers.finish()
        elif name not in _SPELLINGS.values():
            yield name, []


def _binary_tables(path: Path) -> Iterator[tuple[str, list[Array]]]:
    raw = path.read_bytes()
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(raw[:4])
    version = order and Numbers(raw[4:8], "its head", order).line(("i4", 1))[0]
    if not order or version not in (1, 2, 3, 4):
        raise InputError("is cut short, or no binary Medit mesh: copy or save it again")
    real, whole = "f4" if version == 1 else "f8", "i8" if version == 4 else "i4"
    head = [("i4", 1), ("i8" if version > 2 else "i4", 1)]  # a keyword, and where the next begins
    head_size, names = 4 + np.dtype(head[1][0]).itemsize, {v: k for k, v in _CODES.items()}
    at, dim = 8, 0
    while (code := Numbers(raw[at : at + 4], "its end", order).line(("i4", 1))[0]) != _END:
        name = names.get(code) or _CURVED.get(code, f"keyword {code}")
        following = Numbers(raw[at : at + head_size], name, order).line(*head)[1]
        if not at + head_size <= following <= len(raw):
            raise miscounted(name)
        _refuse_curved(name)
        numbers = Numbers(raw[at + head_size : following], name, order)
        if code == _DIMENSION:
            dim = numbers.line(("i4", 1))[0]
        elif name in _CODES:
            yield name, numbers.counted(whole, *_columns(name, dim, real, whole))
            numbers.finish()
        else:
            yield name, []
        at = following


def read(path: Path) -> meshio.Mesh:
    """Vertices, cells and tags. Corners and required entities are marked to stay."""
    tables: Tables = {}
    for name, columns in _binary_tables(path) if _is_binary(path) else _text_tables(path):
        if name == "Vertices" and name in tables:
            raise InputError("has several sections of Vertices: save it with one")
        if name in tables:  # meshio writes a section for each of its blocks
            columns = list(map(np.concatenate, zip(tables[name], columns, strict=True)))
        tables[name] = columns
    if "Vertices" not in tables or tables["Vertices"][0].shape[1] not in (2, 3):
        raise InputError("has no vertices in 2 or 3 dimensions: mesh the domain, and save it again")
    points, labels = tables["Vertices"]
    kinds = [name for name in tables if name in _CELLS and len(tables[name][0])]
    nodes = {name: tables[name][0].astype(np.int64) - 1 for name in kinds}
    contents = meshio.Mesh(
        np.array(points, float),
        [(_CELLS[name][1], nodes[name]) for name in kinds],
        {TAGS: labels.ravel().astype(np.int64)},
        {TAGS: [tables[name][1].ravel().astype(np.int64) for name in kinds]},
    )
    extras, pinned = common.extras(contents), [np.empty(0, np.int64)]
    nodes["Vertices"] = np.arange(len(points))
    for name in (name for name in tables if name in _LISTS and len(tables[name][0])):
        listed = tables[name][0].ravel().astype(np.int64)
        # The entities may be curved, as those of TrianglesP2 are.
        entities = next((v for k, v in nodes.items() if k.startswith(_LISTS[name][1])), np.empty(0))
        if not 1 <= listed.min() <= listed.max() <= len(entities):
            raise InputError(f"lists in {name} an entity that it lacks: save it again")
        extras.medit_lists[name] = listed
        if name != "Ridges":
            pinned.append(np.ravel(entities[listed - 1]))
    if len(pinned) > 1:
        contents.point_data[common.PINNED] = np.isin(nodes["Vertices"], np.concatenate(pinned))
    extras.only_in_own_format += [
        f"the section {name}" for name, table in tables.items() if not table
    ]
    return contents


def rewrite(source: Path, path: Path, contents: meshio.Mesh) -> list[str]:
    """Copy a text file, with the coordinates of ``contents``. Returns what was left out."""
    sections, points = _text_sections(source), contents.points
    rows = np.column_stack([points, contents.point_data[TAGS]])
    table = common.text_rows(rows, ["%r"] * points.shape[1] + ["%d"])
    new = {"MeshVersionFormatted": b" 2\n", "Vertices": b"\n%d\n%s" % (len(rows), table)}
    stale = [name for name, _ in sections if name.startswith(("Normal", "Tangent"))]
    kept = (name.encode() + new.get(name, body) for name, body in sections if name not in stale)
    path.write_bytes(b"".join(kept))
    return ["the normals and tangents of the old positions"] * bool(stale)


def _as_text(tables: Tables, dim: int) -> Iterator[bytes]:
    yield b"MeshVersionFormatted 2\nDimension %d\n" % dim
    for name, columns in tables.items():
        kinds = _columns(name, dim, "%r", "%d")
        formats = [code for code, width in kinds for _ in range(width)]
        yield b"%s\n%d\n" % (name.encode(), len(columns[0]))
        yield common.text_rows(np.column_stack(columns), formats)
    yield b"End\n"


def _as_binary(tables: Tables, dim: int) -> Iterator[bytes]:
    """Version 3, which has doubles, and places beyond 2 GB."""
    bodies = [(_DIMENSION, np.array(dim, "<i4").tobytes())]
    for name, columns in tables.items():
        kinds = _columns(name, dim, "<f8", "<i4")
        rows = np.empty(len(columns[0]), [("", code, (width,)) for code, width in kinds])
        for field, column in zip(rows.dtype.names or (), columns, strict=True):
            rows[field] = common.as_rows(column)
        bodies.append((_CODES[name], np.array(len(rows), "<i4").tobytes() + rows.tobytes()))
    yield np.array([1, 3], "<i4").tobytes()
    following = 8
    for code, body in [*bodies, (_END, b"")]:
        following = 0 if code == _END else following + 12 + len(body)
        yield np.array((code, following), "<i4, <i8").tobytes() + body


def holds(kind: str) -> bool:
    """Whether a new file can have cells of a kind."""
    return any(kind == entry[1] for entry in _CELLS.values())


def write(path: Path, contents: meshio.Mesh, tags: Sequence[str]) -> list[str]:
    """A new file, with the first ``tags``. Returns what it cannot hold."""
    points = contents.points.astype(float)
    if max(block.dim for block in contents.cells) < 3 and common.lies_at_zero(points):
        points = points[:, :2]
    labels, held = common.main_tags(contents, tags)
    tables: Tables = {"Vertices": [points, contents.point_data.get(TAGS, np.zeros(len(points)))]}
    for name, (_, kind, _) in _CELLS.items():
        cells, chosen = common.cells_of_type(contents, kind)
        if len(cells):
            tables[name] = [cells + 1, labels[chosen]]
    tables |= {name: [listed] for name, listed in common.extras(contents).medit_lists.items()}
    with path.open("wb") as file:
        file.writelines((_as_binary if _is_binary(path) else _as_text)(tables, points.shape[1]))

    lost = [f"the field {name}" for name in contents.point_data if name != TAGS]
    for name in (name for name in contents.cell_data if name not in (*held, common.ENTITIES)):
        if not name.startswith("gmsh:") or np.concatenate(contents.cell_data[name]).any():
            lost.append(f"the {'tags' if name in tags else 'field'} {name}")
    lost += ["the tags' names"] * bool(common.tag_names(contents))
    lost += ["tagged points"] * any(block.dim == 0 for block in contents.cells)
    return lost + common.other_field_data(contents)
