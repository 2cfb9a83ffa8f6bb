"""SU2 meshes, read by meshio from a copy whose markers have numbers, since it drops their names."""

import itertools
import re
import tempfile
from pathlib import Path

import meshio
import numpy as np

from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io import text
from tracemesh.io.groups import Set, set_groups
from tracemesh.io.numbers import miscounted

_COUNTED = re.compile(r"(NPOIN|NELEM|MARKER_ELEMS)=\s*(\d+).*\n((?:[-+.\d].*\n)*)")
_MARKER = re.compile(r"MARKER_TAG=(.*)")


def _plain(source: str) -> str:
    """Without comments, blank lines, empty markers, and what follows the mesh."""
    source = re.sub(r"(?m)^\s+|[ \t]+(?==)", "", re.sub(r"%.*", "", source) + "\n")
    source = re.split(r"(?m)^(?:NPERIODIC|FFD_NBOX)=", source)[0]
    source = re.sub(r"(?m)^\w+(?==.*\nMARKER_ELEMS=)", "MARKER_TAG", source)  # SU2 takes any word
    if source.count("NDIME=") > 1:
        raise InputError("has several zones: save each in a file of its own")
    if "SEND_TO=" in source:
        raise InputError("has SEND_RECEIVE markers: use the mesh before SU2 added its halo cells")
    if re.search(r"NELEM=.*\n\d{3,}\s", source):
        raise InputError("has the high-order elements of SU2's DG solver: save it with degree 1")
    markers = re.search(r"NMARK=\s*(\d+)", source)
    if not markers or not all(f"{word}=" in source for word in ("NDIME", "NPOIN", "NELEM")):
        raise InputError("is cut short, or no SU2 mesh: copy or save it again")
    # meshio passes over whatever a count leaves unread.
    if not int(markers[1]) == source.count("MARKER_TAG=") == source.count("MARKER_ELEMS="):
        raise miscounted("NMARK")
    for keyword, count, lines in _COUNTED.findall(source):
        if int(count) != lines.count("\n"):
            raise miscounted(keyword)
    return re.sub(r"MARKER_TAG=.*\nMARKER_ELEMS=\s*0\s*\n", "", source)


def read(path: Path) -> meshio.Mesh:
    """Points, elements, and the markers as groups, numbered from 1 in their order."""
    raw = text.plain(path.read_bytes())
    source, numbers = _plain(text.name(raw)), itertools.count(1)
    names = list(map(str.strip, _MARKER.findall(source)))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.su2")
        copy.write_text(_MARKER.sub(lambda _: f"MARKER_TAG={next(numbers)}", source))
        found = meshio.su2.read(copy)
    contents, markers = meshio.Mesh(found.points, found.cells), found.cell_data["su2:tag"]
    # Gmsh saves only what is in a group, so the cells get one too.
    domain = "domain_cells" if "domain" in names else "domain"
    owners = np.array([domain, *names])[np.concatenate(markers)]
    in_order = dict.fromkeys([*names, domain])
    set_groups(contents, [Set(k, "elements", np.flatnonzero(owners == k)) for k in in_order])
    common.note_encoding(contents, text.is_legacy(raw))
    return contents
