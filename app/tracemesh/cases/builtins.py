"""The case files that come with tracemesh."""

from pathlib import Path

from tracemesh.errors import InputError

BUILT_IN = {p.stem: p for p in sorted(Path(__file__).with_name("builtin").glob("*.toml"))}


def find(name: str) -> Path:
    """The file of a built-in case, or the file of that name."""
    path = BUILT_IN.get(name, Path(name))
    if not path.is_file():
        raise InputError(f"There is no case {name!r}: name a TOML file, or {', '.join(BUILT_IN)}.")
    return path
