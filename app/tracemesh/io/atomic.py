"""Writes files so that a reader, or a crash, sees the old one or the new one and nothing else."""

import csv
import io
import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tracemesh.errors import InputError

#: Begins the name of anything that is still being written.
PARTIAL = ".partial-"


def check_writable(path: Path) -> None:
    """Refuse a file that could not be written. Missing folders are made when it is."""
    folder = next(p for p in path.absolute().parents if p.exists())
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise InputError(f"Cannot write {path}: it is read-only or no ordinary file. Name another.")
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write {path} ({error.strerror}): name another place.") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write. It then replaces ``path``; files beside it come along."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=path.parent) as folder:
        draft = Path(folder, path.name)
        yield draft
        for written in sorted(Path(folder).iterdir(), key=lambda p: p == draft):
            target = path.with_name(written.name)
            if target.is_file():
                shutil.copymode(target, written)
            written.replace(target)


def write_text(path: Path, text: str) -> None:
    """Replace a text file."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, data: Any) -> None:
    """Replace a JSON file. What is not finite becomes null."""
    write_text(path, json.dumps(_plain(data), indent=1) + "\n")


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Replace a CSV file, with a column for every key of any row."""
    text = io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())
