"""Runs the studies, and writes their report."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

from tracemesh.cases.run import versions
from tracemesh.io.atomic import check_writable, write_text
from tracemesh.parallel import on_root
from tracemesh.studies import burgers, quality, rayleigh_taylor, two_phase_checks, woven
from tracemesh.studies.workspace import Workspace

STUDIES = {
    "quality": quality.study,
    "woven": woven.study,
    "burgers": burgers.study,
    "rayleigh-taylor": rayleigh_taylor.study,
    "two-phase-checks": two_phase_checks.study,
}
QUICK = "**Quick mode: the sizes are cut down, so most figures are not the paper's.**"


def reproduce(names: Sequence[str] | None, folder: Path, comm: MPI.Comm, *, quick: bool) -> Path:
    """Run the named studies, or all. The report keeps those that ran earlier. Collective."""
    report, space = folder / "report.md", Workspace(folder, comm, quick)
    parts = {name: folder / "runs" / f"{name}.md" for name in STUDIES}
    on_root(comm, lambda: check_writable(report))

    def write(name: str, section: Callable[[], list[str]]) -> None:
        title, *body = section()
        write_text(parts[name], "\n\n".join([title, *[QUICK] * quick, *body]))
        made_with = ", ".join(f"{name} {version}" for name, version in versions().items())
        head = ["# tracemesh beside Wang, Huang and Wei", f"Made with {made_with}."]
        sections = [part.read_text("utf-8") for part in parts.values() if part.exists()]
        write_text(report, "\n\n".join(head + sections) + "\n")

    for name in names or STUDIES:
        on_root(comm, functools.partial(write, name, STUDIES[name](space)))
    return report
