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


def _core_row(summary: Summary, theirs: tuple[float | None, ...] = ()) -> dict[str, Any]:
    settings, last = summary["settings"], summary["report"]["details"][-1]
    return {
        "junctions": settings["woven"]["junctions"] ** 2,
        "μ": settings["mover"].get("mu"),
        "Λ": settings["woven"]["compression"],
        "complete": "yes" if _completed(summary) else "no",
        "q.95": summary["core"].get("q_95"),
        "median Π": summary["core"].get("median_pi"),
        "rejections": last["rejections"],
        "last step": last["last_step"],
    } | dict(zip(["q.95, paper", "rejections, paper", "last step, paper"], theirs, strict=False))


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
                _name(*case, f"huang-{mu:.2f}"),
                "woven",
                published | {"mover.density": "huang", "mover.mu": mu},
            )
            for mu in MUS[: 2 if space.quick or case[1] >= NARROWED else None]
        ]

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
            _core_row(huang[case][0], paper.CORE.get(case, ()))
            for case in cases
            if case in paper.CORE or space.quick
        ]
        runs = [summary for case in cases for summary in [trace_log[case], *huang[case]]]
        cores += [_core_row(summary) for summary in runs if not _completed(summary)]
        guarded = sum(min(d["fraction"] for d in s["report"]["details"]) < 1 for s in runs)
        levels = [16, 32] if space.quick else [32, 96, 160]
        shown = {f"Lambda = {level}": space.path(_name(3, level, "trace-log")) for level in levels}
        return [
            "## The woven stress test",
            "A run is complete if it reaches all twenty epochs. For Huang's density the count is "
            "that of the complete values of μ.",
            space.table("woven-completion", rows),
            f"In {guarded} of these runs the plain inverse map would have inverted a cell, and "
            "took a part of the shift.",
            "Compression of the junctions' cores under Huang's density, in the last epoch: at the "
            "paper's levels, and in every run that did not complete.",
            space.table("woven-cores", cores),
            space.figure("woven", "Trace-log meshes, 9 junctions.", lambda p: draw_runs(shown, p)),
        ]

    return write
