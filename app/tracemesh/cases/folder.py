"""A run's folder: which one, whether it may be written, and what may be resumed from it."""

import itertools
import shutil
from pathlib import Path
from typing import Any

from tracemesh.cases import schema
from tracemesh.cases.case import Case
from tracemesh.errors import InputError
from tracemesh.io import checkpoint, series
from tracemesh.io.atomic import PARTIAL, check_writable
from tracemesh.io.names import CASE, CHECKPOINT, FILES, FRAMES, SUMMARY

#: Sections that a resumed run may change.
FREE = ("time", "output", "petsc", "remesh")


def holds_a_run(folder: Path) -> bool:
    """Whether anything that a run writes is there."""
    return any((folder / name).exists() for name in FILES)


def default_folder(name: str, *, reuse: bool) -> Path:
    """The first free one of ``results/NAME``, ``results/NAME-2``, …, or the last used one."""
    last = Path("results", name)
    for number in itertools.count(1):
        folder = Path("results", name if number == 1 else f"{name}-{number}")
        if not holds_a_run(folder):
            break
        last = folder
    return last if reuse else folder


def difference(stored: dict[str, Any], settings: dict[str, Any], free: tuple[str, ...]) -> str:
    """The first stored key that has another value now, in words, or ""."""
    if stored.get("model") != settings["model"]:
        return f"its model is {stored.get('model')}, not {settings['model']}"
    for name, section in settings.items():
        if isinstance(section, dict) and name not in free:
            old = stored.get(name, {})
            for key in old | section:
                if old.get(key) != section.get(key):
                    return f"its {name}.{key} is {old.get(key)}, not {section.get(key)}"
    return ""


def inspect(folder: Path, case: Case, *, resume: bool, overwrite: bool) -> dict[str, Any] | None:
    """Refuse a folder that the run may not use. Return the checkpoint's header, if resuming."""
    check_writable(folder / SUMMARY)
    if overwrite or not holds_a_run(folder):
        return None
    if not resume:
        raise InputError(
            f"{folder} holds another run: name another with --out, or add --resume or --overwrite."
        )
    header, source = None, folder / CHECKPOINT
    if source.exists():
        header = checkpoint.read_header(source)
        stored = header["settings"]
    elif (source := folder / CASE).exists():  # it was killed before its first checkpoint
        stored = schema.read_toml(source)
    else:
        raise InputError(f"{folder} has no {CHECKPOINT} to resume: start anew with --overwrite.")
    if problem := difference(stored, case.settings, FREE):
        raise InputError(
            f"{source} is from another case ({problem}): resume with the settings that it was "
            f"run with, which are in {folder / CASE}."
        )
    return header


def clear(folder: Path, *, results: bool) -> None:
    """Remove half-written files, and with ``results`` all that a run wrote. Others stay."""
    if results and (folder / FRAMES).exists():
        series.keep_frames(folder, [])
    for name in reversed(FILES) if results else [SUMMARY]:
        (folder / name).unlink(missing_ok=True)
    for path in [*folder.glob(PARTIAL + "*"), *(folder / FRAMES).glob(PARTIAL + "*")]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
