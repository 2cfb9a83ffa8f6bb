"""Section 5.3: the woven stress test."""

from collections.abc import Callable
from typing import Any

from tracemesh.plotting.results import draw_runs
from tracemesh.studies import paper
from tracemesh.studies.workspace import Summary, Workspace

MUS = [0.05, 0.1, 0.2, 1 / 3, 0.45, 0.49]
#: From this compression on, the paper scans only the two least values of μ.
NARROWED = 128


def _name(junctions: int, compression: int, variant: str) -> str:
    return f"woven-{junctions**2}-{compression}-{variant}"


def _completed(summary: Summary) -> bool:
    return summary["status"] == "done"


def _core_row(junctions: int, huang: dict[int, Summary]) -> dict[str, Any]:
    """Huang's runs at μ = 0.05, either side of the first level that does not complete."""
    failed = next((level for level, summary in huang.items() if not _completed(summary)), None)
    done = max((level for level in huang if failed is None or level < failed), default=None)
    row: dict[str, Any] = {"junctions": junctions**2, "Λ⁻": done, "Λ⁺": failed or "none"}
    for sign, level in (("⁻", done), ("⁺", failed)):
        core = huang[level]["core"] if level else {}
        row |= {f"q.95{sign}": core.get("q_95"), f"median Π{sign}": core.get("median_pi")}
    last = huang[failed]["report"]["details"][-1] if failed else {}
    row |= {"rejections": last.get("rejections"), "last step": last.get("last_step")}
    return row | {"paper (Λ; q.95; rejections; last step)": paper.CORE[junctions]}


def study(space: Workspace) -> Callable[[], list[str]]:
    """Run the scan, and return what writes it up."""
    cases = [(3, 16), (3, 32)] if space.quick else list(paper.COMPLETION)
    size = {"mesh.n": 16} if space.quick else {}
    trace_log, huang, default = {}, {}, {}
    for case in cases:
        common = {"woven.junctions": case[0], "woven.compression": case[1]} | size
        published = common | {"mover.schedule": "published"}
        default[case] = space.run(_name(*case, "default"), "woven", common)
        trace_log[case] = space.run(_name(*case, "trace-log"), "woven", published)
        huang[case] = [
            space.run(
                _name(*case, f"huang-{mu:.2f}"), "woven",
                published | {"mover.density": "huang", "mover.mu": mu},
            )
            for mu in MUS[: 2 if space.quick or case[1] >= NARROWED else None]
        ]  # fmt: skip

    def write() -> list[str]:
        rows = [
            {
                "junctions": case[0] ** 2,
                "Λ": case[1],
                "Huang": f"{sum(map(_completed, huang[case]))}/{len(huang[case])}",
                "Huang, paper": paper.COMPLETION[case][0],
                "trace-log": "yes" if _completed(trace_log[case]) else "no",
                "trace-log, paper": paper.COMPLETION[case][1],
                "default schedule": default[case]["report"]["reason"].split(" (")[0],
                "its Q_eq": default[case]["q_eq"],
                "its Q_ali": default[case]["q_ali"],
            }
            for case in cases
        ]
        cores = [
            _core_row(j, {level: huang[i, level][0] for i, level in cases if i == j})
            for j in sorted({case[0] for case in cases})
        ]
        levels = [16, 32] if space.quick else [32, 96, 160]
        shown = {f"Lambda = {level}": space.path(_name(3, level, "trace-log")) for level in levels}
        return [
            "## The woven stress test",
            "A run is complete if it reaches all twenty epochs. For Huang's density the count is "
            "that of the complete values of μ.",
            space.table("woven-completion", rows),
            "Compression of the junctions' cores under Huang's density with μ = 0.05, at the last "
            "complete level Λ⁻ and the first incomplete one Λ⁺.",
            space.table("woven-cores", cores),
            space.figure("woven", "Trace-log meshes, 9 junctions.", lambda p: draw_runs(shown, p)),
        ]

    return write
