"""Messages and progress bars. Rank 0 alone prints."""

import os
import sys
import time
from collections.abc import Iterable, Sequence
from typing import TextIO

from tracemesh.environment import rank

#: Seconds between the lines of a batch log, and between redraws on a terminal.
LOG_INTERVAL, REDRAW_INTERVAL = 10.0, 0.1


def write(stream: TextIO, text: str) -> None:
    """Write at once. Neither a reader that has left nor an ASCII locale ends the program."""
    try:
        try:
            stream.write(text)
        except UnicodeEncodeError:
            stream.flush()
            stream.buffer.write(text.encode(errors="surrogateescape"))
        stream.flush()
    except BrokenPipeError:  # as after `| head -1`: the results are still wanted
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def say(text: str = "") -> None:
    """Print a line."""
    if rank() == 0:
        write(sys.stdout, text + "\n")


def table(rows: Iterable[Sequence[object]]) -> str:
    """Rows as aligned columns."""
    cells = [[f"{c:.4g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)) for row in cells)
    return "\n".join(line.rstrip() for line in lines)


def _clock(seconds: float) -> str:
    return f"{int(seconds) // 60}:{int(seconds) % 60:02d}"


class Bar:
    """Shows the way from ``start`` to ``end`` with the time left: a bar, or lines in a log."""

    def __init__(self, start: float, end: float) -> None:
        self._start, self._end = start, end
        self._began, self._shown = time.monotonic(), -LOG_INTERVAL
        self._terminal = sys.stdout.isatty() and rank() == 0

    def update(self, value: float, note: str) -> None:
        """Show that ``value`` has been reached."""
        spent = time.monotonic() - self._began
        interval = REDRAW_INTERVAL if self._terminal else LOG_INTERVAL
        if value < self._end and spent - self._shown < interval:
            return
        self._shown, share = spent, value / self._end
        left = spent * (self._end - value) / (value - self._start)
        line = f"{share:4.0%}  {note}  {_clock(spent)} spent, {_clock(left)} left"
        if self._terminal:
            write(sys.stdout, f"\r[{'#' * round(24 * share):24}] {line}\033[K")
        else:
            say(line)

    def close(self) -> None:
        """End the bar's line."""
        if self._terminal:
            say()
