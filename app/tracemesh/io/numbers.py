"""Reads a run of numbers, as text or binary, without trusting the counts that a file states."""

from typing import Any

import numpy as np

from tracemesh.arrays import Array, Reals
from tracemesh.errors import InputError
from tracemesh.io.contents import text_rows


def parse(body: bytes, where: str) -> Reals:
    """All the numbers of a text. Fortran's ``1d-3`` is one."""
    try:
        return np.array(body.replace(b"d", b"e").replace(b"D", b"e").split(), float)
    except ValueError:
        word = next(word for word in body.split() if not _is_number(word))
        shown = word[:20].decode(errors="replace")
        raise InputError(f"has {shown!r} in {where}, which is no number: correct it") from None


def _is_number(word: bytes) -> bool:
    try:
        float(word.lower().replace(b"d", b"e"))
    except ValueError:
        return False
    return True


def miscounted(where: str) -> InputError:
    """The error for a count that does not fit what follows it."""
    return InputError(f"is cut short, or has a wrong count, in {where}: copy or save it again")


class Numbers:
    """The numbers of one section of a file. What is taken can be changed in place.

    Args:
        body: The section.
        where: Its name, for messages.
        order: For binary, the byte order ``"<"`` or ``">"``. For text, "".
    """

    def __init__(self, body: bytes, where: str, order: str = "") -> None:
        self._where, self._order, self._at = where, order, 0
        self._store: Any = bytearray(body) if order else parse(body, where)
        self._taken: list[tuple[Array, list[str]]] = []

    def take(self, count: Any, *columns: tuple[str, int]) -> list[Array]:
        """``count`` rows, as one array for each ``(type, width)``."""
        count, widths = int(count), [width for _, width in columns]
        sizes = [np.dtype(code).itemsize if self._order else 1 for code, _ in columns]
        length = count * sum(size * width for size, width in zip(sizes, widths, strict=True))
        if min(count, *widths) < 0 or self._at + length > len(self._store):
            raise miscounted(self._where)
        start, self._at = self._at, self._at + length
        if not length:
            return [np.empty((count, 0) if not w else (0, w), code) for code, w in columns]
        if self._order:
            kind = np.dtype([("", self._order + code, (width,)) for code, width in columns])
            rows = np.frombuffer(self._store, kind, count, start)
            return [rows[name] for name in kind.names or ()]
        rows = self._store[start : self._at].reshape(count, sum(widths))
        parts = np.split(rows, np.cumsum(widths)[:-1], axis=1)
        whole = [part for part, (code, _) in zip(parts, columns, strict=True) if code[0] != "f"]
        if any(np.any(part != np.round(part)) for part in whole):
            raise miscounted(self._where)
        formats = ["%r" if code[0] == "f" else "%d" for code, w in columns for _ in range(w)]
        self._taken.append((rows, formats))
        return parts

    def line(self, *columns: tuple[str, int]) -> list[int]:
        """One row of whole numbers."""
        return [int(value) for part in self.take(1, *columns) for value in part[0]]

    def counted(self, count_type: str, *columns: tuple[str, int]) -> list[Array]:
        """A count, and then so many rows."""
        return self.take(self.line((count_type, 1))[0], *columns)

    def finish(self) -> None:
        """Refuse a section that holds more than its counts said."""
        rest = self._store[self._at :]
        if len(rest.strip() if self._order else rest):
            raise miscounted(self._where)

    def to_bytes(self) -> bytes:
        """All that was taken, as it is now."""
        if self._order:
            return bytes(self._store)
        return b"".join(text_rows(rows, formats) for rows, formats in self._taken)
