"""Helpers for a file's contents, which are held as a ``meshio.Mesh``."""

import json
import tempfile
from collections.abc import Callable, Container
from pathlib import Path

import meshio
import numpy as np

Array = np.ndarray
#: Point data that marks the vertices which a file says must stay, such as periodic ones.
PINNED = "tracemesh:pinned"


def as_text(raw: bytes) -> bytes:
    """Text in any Unicode encoding, as UTF-8 with plain line ends."""
    encoding = json.detect_encoding(raw)
    if encoding != "utf-8":
        raw = raw.decode(encoding).encode()
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def parse_with(reader: Callable[[str], meshio.Mesh], raw: bytes, suffix: str) -> meshio.Mesh:
    """Hand bytes to one of meshio's readers, which want a file."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mesh" + suffix).write_bytes(raw)
        return reader(str(Path(folder, "mesh" + suffix)))


def free_name(name: str, taken: Container[str]) -> str:
    """``name``, or for its later time steps ``name@2``, ``name@3``, …"""
    result, count = name, 1
    while result in taken:
        count += 1
        result = f"{name}@{count}"
    return result


def as_rows(values: Array) -> Array:
    """One row for each entry."""
    return values.reshape(len(values), int(np.prod(values.shape[1:])))


def by_block(contents: meshio.Mesh, values: Array) -> list[Array]:
    """Split values for all cells into those of each block."""
    return np.split(values, np.cumsum([len(block) for block in contents.cells])[:-1])


def text_rows(rows: Array, formats: list[str]) -> bytes:
    """A table as lines of text."""
    return ((" ".join(formats) + "\n") * len(rows) % tuple(rows.ravel().tolist())).encode()


def tag_names(contents: meshio.Mesh) -> dict[str, tuple[int, int]]:
    """The names that stand for a tag and a dimension."""
    entries = {name: np.ravel(value) for name, value in contents.field_data.items()}
    return {
        k: (int(v[0]), int(v[1]))
        for k, v in entries.items()
        if v.size == 2 and v.dtype.kind in "iu"
    }


def is_tag(values: Array) -> bool:
    """Whether cell data are a few whole numbers, and not a field or the cells' own numbers."""
    if values.size != len(values) or not np.all(values == np.round(values)):
        return False
    few = max(8, len(values) // (2 if values.dtype.kind in "iub" else 20))
    return len(np.unique(values)) <= few


def tags_first(contents: meshio.Mesh) -> list[str]:
    """The names of the cell data that are tags, the most telling one first."""
    data = {k: np.nan_to_num(np.concatenate(v)) for k, v in contents.cell_data.items()}
    names = [name for name, values in data.items() if is_tag(values)]
    if "gmsh:physical" in names and data["gmsh:physical"].any():
        names = [name for name in names if name != "gmsh:geometrical"]
    return sorted(names, key=lambda name: (not data[name].any(), data[name].dtype.kind == "f"))
