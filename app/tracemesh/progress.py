"""Messages and progress bars. Rank 0 alone prints."""

import os
import sys
import time
from collections.abc import Iterable, Sequence
from typing import TextIO

from tracemesh.environment import rank

#: Seconds between the lines of a batch log.
LOG_INTERVAL = 10.0
#: In tqdm's notation: such a line, and the bar on a terminal.
LINE = "{percentage:3.0f}%  {desc}  {elapsed} spent, {remaining} left"
BAR = "|{bar:24}| " + LINE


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


class Bar:
    """Shows progress from ``start`` to ``end`` with the time left: a bar, or lines in a log."""

    def __init__(self, start: float, end: float) -> None:
        from tqdm import tqdm  # late, so that --help stays quick

        self._start, self._end, self._format = start, end, tqdm.format_meter
        self._began, self._shown = time.monotonic(), -LOG_INTERVAL
        self._bar = None
        if sys.stdout.isatty() and rank() == 0 and end > start:
            self._bar = tqdm(total=end, initial=start, file=sys.stdout, bar_format=BAR)

    def update(self, value: float, note: str) -> None:
        """Show that ``value`` has been reached."""
        spent, value = time.monotonic() - self._began, min(value, self._end)
        if self._bar is not None:
            self._bar.set_description_str(note, refresh=False)
            self._bar.update(value - self._bar.n)
        elif value >= self._end or spent - self._shown >= LOG_INTERVAL:
            self._shown = spent
            say(
                self._format(
                    value, self._end, spent, prefix=note, bar_format=LINE, initial=self._start
                )
            )

    def close(self) -> None:
        """End the bar's line."""
        if self._bar is not None:
            self._bar.close()
