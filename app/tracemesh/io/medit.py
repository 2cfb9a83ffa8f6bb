"""Medit meshes. They hold one tag for each cell, and no fields or names."""

import re
from pathlib import Path

import meshio
import numpy as np

from tracemesh.errors import InputError
from tracemesh.io import contents as common

_CELLS = [
    b"Edges",
    b"Triangles",
    b"Quadrilaterals",
    b"Tetrahedra",
    b"Prisms",
    b"Pyramids",
    b"Hexahedra",
]


def _sections(path: Path) -> dict[bytes, bytes]:
    text = re.sub(rb"#.*", b"", common.as_text(path.read_bytes()))
    parts = re.split(rb"(?:^|(?<=\s))([A-Z][a-z]\w+)(?=\s|$)", text)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def read(path: Path) -> meshio.Mesh:
    """Vertices, cells and tags. Corners and required vertices are marked to stay."""
    if path.suffix.lower() == ".meshb":
        return common.parse_with(meshio.medit.read, path.read_bytes(), ".meshb")
    sections = _sections(path)
    for name in sections:
        if re.fullmatch(rb"\w+[PQ][2-9]", name):
            raise InputError(f"has curved cells ({name.decode()}): make a first-order mesh")
    # meshio wants one layout, and reads version 1 in single precision.
    lines = [b"MeshVersionFormatted 2", b"Dimension " + sections[b"Dimension"].strip()]
    for name in sections:
        if name == b"Vertices" or name in _CELLS:
            lines += [name, *sections[name].split(None, 1)]
    contents = common.parse_with(meshio.medit.read, b"\n".join([*lines, b"End\n"]), ".mesh")
    if b"End" not in sections and not sections[list(sections)[-1]][-1:].isspace():
        raise InputError("is cut short: copy or save it again")
    listed = [
        w for k in (b"Corners", b"RequiredVertices") for w in sections.get(k, b"").split()[1:]
    ]
    if listed:
        numbers = 1 + np.arange(len(contents.points))
        contents.point_data[common.PINNED] = np.isin(numbers, np.array(listed, int))
    return contents


def rewrite(source: Path, path: Path, contents: meshio.Mesh) -> None:
    """Copy a text file, with the coordinates of ``contents``."""
    sections, points = _sections(source), contents.points
    rows = np.column_stack([points, contents.point_data["medit:ref"]])
    table = common.text_rows(rows, ["%r"] * points.shape[1] + ["%d"])
    sections |= {b"MeshVersionFormatted": b" 2\n", b"Vertices": b"\n%d\n%s" % (len(rows), table)}
    # Normals and tangents belong to the old places.
    kept = {k: v for k, v in sections.items() if not k.startswith((b"Normal", b"Tangent"))}
    path.write_bytes(b"".join(name + body for name, body in kept.items()))


def write(path: Path, contents: meshio.Mesh) -> None:
    """A new file, with the first tags."""
    first = next(iter(common.tags_first(contents)), None)
    blocks = []
    for kind in ("line", "triangle", "tetra"):
        chosen = [i for i, block in enumerate(contents.cells) if block.type == kind]
        if chosen:
            cells = np.concatenate([contents.cells[i].data for i in chosen]).astype(np.int32)
            tags = (
                [contents.cell_data[first][i] for i in chosen] if first else [np.ones(len(cells))]
            )
            blocks.append(
                ((kind, cells), np.nan_to_num(np.concatenate(tags)).ravel().astype(np.int32))
            )
    labels = {k: v for k, v in contents.point_data.items() if k == "medit:ref"}
    bare = meshio.Mesh(
        contents.points, [b for b, _ in blocks], labels, {"ref": [t for _, t in blocks]}
    )
    draft = path.with_suffix(
        path.suffix.lower()
    )  # meshio tells binary from text by the last letter
    meshio.medit.write(str(draft), bare)
    draft.replace(path)
