"""A reproduction's folder: its runs, which are kept and resumed, and its report."""

import contextlib
import io
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from tracemesh.cases.case import Case, load
from tracemesh.cases.folder import difference
from tracemesh.cases.run import run
from tracemesh.cases.schema import read_toml
from tracemesh.io.atomic import write_csv
from tracemesh.io.names import CASE, SUMMARY
from tracemesh.parallel import on_root
from tracemesh.plotting.canvas import picture
from tracemesh.progress import say

Summary = dict[str, Any]


def column(summary: Summary, key: str) -> np.ndarray:
    """One measure of a run's history."""
    return np.array([row[key] for row in summary["history"]], float)


def _cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)


@dataclass(frozen=True)
class Workspace:
    """Runs are collective. Tables and pictures are made on rank 0 alone.

    Attributes:
        quick: Whether the studies are cut down to a check that everything works.
    """

    folder: Path
    comm: MPI.Comm
    quick: bool

    def path(self, name: str) -> Path:
        """The folder of a run."""
        return self.folder / "runs" / name

    def kept(self, name: str, case: Case, work: Callable[[bool], object]) -> Summary:
        """The summary of a finished run of this case, after ``work(resume)`` if there is none."""
        folder = self.path(name)

        def begun() -> bool:
            stored = folder / CASE
            return stored.exists() and not difference(read_toml(stored), case.settings, ())

        def finished() -> Summary | None:
            summary = (
                json.loads((folder / SUMMARY).read_text()) if (folder / SUMMARY).exists() else {}
            )
            return summary if summary.get("status") in ("done", "stalled") else None

        resume = on_root(self.comm, begun)
        if not (resume and on_root(self.comm, finished)):
            say(f"running {name}")
            brief = self.quick or "time" not in case.sections
            with contextlib.redirect_stdout(io.StringIO()) if brief else contextlib.nullcontext():
                work(resume)
        return on_root(self.comm, finished) or {}

    def case(self, built_in: str, settings: Mapping[str, Any]) -> Case:
        """A built-in case with other settings."""
        return load(built_in, [f"{key}={value}" for key, value in settings.items()], self.comm.size)

    def run(self, name: str, built_in: str, settings: Mapping[str, Any]) -> Summary:
        """What ``tracemesh run BUILT_IN --set …`` gives."""
        case, folder = self.case(built_in, settings), self.path(name)
        return self.kept(
            name,
            case,
            lambda resume: run(case, folder, self.comm, resume=resume, overwrite=not resume),
        )

    def table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> str:
        """Write rows as CSV, and return them as Markdown."""
        write_csv(self.folder / f"{name}.csv", rows)
        columns = list(dict.fromkeys(key for row in rows for key in row))
        lines = [
            columns,
            ["---"] * len(columns),
            *([_cell(r.get(c)) for c in columns] for r in rows),
        ]
        return (
            "\n".join(f"| {' | '.join(line)} |" for line in lines) + f"\n\n[{name}.csv]({name}.csv)"
        )

    def figure(self, name: str, caption: str, draw: Callable[[Path], object]) -> str:
        """Draw a picture, and return its Markdown, or why there is none."""
        problem = picture(self.folder / f"{name}.png", draw)
        return f"*{caption} {problem}*" if problem else f"![{name}]({name}.png)\n\n*{caption}*"
