"""Turns TOML tables into settings dataclasses and back, with errors that name the key."""

import dataclasses
import difflib
import functools
import json
import re
import tomllib
import typing
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from tracemesh import checks
from tracemesh.errors import InputError
from tracemesh.io import text as encodings

MAX_BYTES = 1_000_000
_BEFORE_COMMENT = re.compile(rb"""(?:"(?:\\.|[^"\\])*"|'[^']*'|[^#])*""")
_WORDS = {int: "an integer", float: "a number", str: "text in quotes"}


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file in Unicode, with any line ends. Its comments may be in any code page."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES:,} bytes, so it is not a case file.")
    try:
        raw = encodings.plain(path.read_bytes())
        for number, line in enumerate(raw.split(b"\n"), 1):
            if encodings.is_legacy(_BEFORE_COMMENT.match(line)[0]):  # type: ignore[index]
                raise UnicodeError(f"in line {number}")
        return tomllib.loads(raw.decode(errors="replace"))
    except UnicodeError as error:
        raise InputError(f"{path} is not in UTF-8 or UTF-16 ({error}): save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def as_toml(settings: Mapping[str, Any]) -> str:
    """Keys and sections of keys, as TOML."""
    quoted = functools.partial(json.dumps, ensure_ascii=False)

    def lines(table: Mapping[str, Any]) -> list[str]:
        plain = {k: v for k, v in table.items() if v is not None and not isinstance(v, Mapping)}
        keys = [k if re.fullmatch(r"[\w-]+", k, re.ASCII) else quoted(k) for k in plain]
        return [f"{key} = {quoted(value)}" for key, value in zip(keys, plain.values(), strict=True)]

    sections = [[f"\n[{k}]", *lines(v)] for k, v in settings.items() if isinstance(v, Mapping)]
    return "\n".join([*lines(settings), *(line for part in sections for line in part), ""])


def override(table: dict[str, Any], assignment: str) -> None:
    """Apply ``section.key=value``. A value that is no TOML is taken as text."""
    key, equals, text = (part.strip() for part in assignment.partition("="))
    if not (equals and key):
        raise InputError(f"--set takes key=value, such as mesh.n=40, not {assignment!r}.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text
    section, dot, name = key.partition(".")
    if dot and isinstance(table.setdefault(section, {}), dict):
        table[section][name] = value
    else:
        table[key] = value


def unknown(key: str, valid: Collection[str]) -> InputError:
    """The error for a key that does not exist, with the nearest one that does."""
    same = [v for v in valid if v.rpartition(".")[2] == key.rpartition(".")[2]]
    nearest = difflib.get_close_matches(key, valid, 1, 0.8) or same
    nearest = nearest or difflib.get_close_matches(key, valid, 1, 0)
    return InputError(f"There is no setting {key!r}. Did you mean {nearest[0]}?")


def _typed(key: str, value: Any, hint: Any) -> Any:
    if typing.get_origin(hint) is tuple:
        if not isinstance(value, list):
            raise InputError(f"{key} must be a list of numbers, such as [1, 2], not {value!r}.")
        return tuple(_typed(key, item, float) for item in value)
    kind = next(k for k in typing.get_args(hint) or [hint] if k in _WORDS)
    if kind is float and type(value) in (int, float):
        checks.number(key, value)
        return float(value)
    if type(value) is not kind:
        raise InputError(f"{key} must be {_WORDS[kind]}, not {value!r}.")
    return value


def build[T](kind: type[T], section: str, table: Mapping[str, Any]) -> T:
    """A section's settings. Its keys are known to exist."""
    hints = typing.get_type_hints(kind)
    for entry in dataclasses.fields(kind):  # type: ignore[arg-type]
        if entry.name not in table and entry.default is dataclasses.MISSING:
            raise InputError(f"The case lacks {section}.{entry.name}: add it.")
    values = {key: _typed(f"{section}.{key}", value, hints[key]) for key, value in table.items()}
    try:
        return kind(**values)
    except InputError as error:
        named = str(error).split()[0] in hints
        raise InputError(f"{section}.{error}" if named else f"[{section}] {error}") from None
