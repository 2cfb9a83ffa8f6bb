"""Section 5.5: Rayleigh-Taylor with both metrics, beside an h-adaptive reference."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tracemesh.plotting.charts import Chart, draw_charts
from tracemesh.plotting.results import Series
from tracemesh.plotting.scenes import draw
from tracemesh.studies.refined import run_refined
from tracemesh.studies.workspace import Summary, Workspace, column

CASE, METRICS, TIPS = "rayleigh-taylor", ("hessian", "eigen"), ("spike_y", "bubble_y")
QUICK = {"fluids.epsilon": 0.03, "fluids.mobility": 3e-4, "time.dt": 0.025, "output.row_every": 5}
ROLL_UP = (0.1, 0.5, 0.6, 1.05)


def _refined(space: Workspace, n: int, levels: int, settings: dict[str, Any]) -> Summary:
    name = f"{CASE}-refined-{levels}"
    case = space.case(CASE, settings | {"mesh.n": n, "metric.kind": "none"})
    return space.kept(name, case, lambda _: run_refined(case, levels, space.path(name), space.comm))


def tip_gap(summary: Summary, reference: Summary) -> float:
    """The greatest distance, at any time, of either tip from the reference's."""
    t = column(summary, "t")
    return max(
        float(
            np.max(
                abs(
                    column(summary, tip)
                    - np.interp(t, column(reference, "t"), column(reference, tip))
                )
            )
        )
        for tip in TIPS
    )


def study(space: Workspace) -> Callable[[], list[str]]:
    """Run all meshes, and return what writes them up."""
    settings: dict[str, Any] = QUICK if space.quick else {}
    n, finest = (8, 1) if space.quick else (42, 3)
    base = 6 if space.quick else n // 2
    reference = _refined(space, base, finest, settings)
    runs = {f"refined {finest}× (reference)": reference}
    meshes = [(kind, size) for size in ([n] if space.quick else [n, base]) for kind in METRICS]
    for kind, size in meshes + [("none", n)] * (not space.quick):
        runs[f"{'fixed' if kind == 'none' else kind}, n = {size}"] = space.run(
            f"{CASE}-{kind}-{size}", CASE, settings | {"mesh.n": size, "metric.kind": kind}
        )
    for levels in range(finest - 1, 0, -1):
        runs[f"refined {levels}×"] = _refined(space, base, levels, settings)

    def write() -> list[str]:
        rows = [
            {
                "mesh": name,
                "unknowns (mean)": summary["unknowns"],
                "ranks": summary["ranks"],
                "seconds": sum(v for k, v in summary["timings"].items() if k != "wall")
                or summary["timings"]["wall"],
                "tip gap": None if summary is reference else tip_gap(summary, reference),
                "mass drift": float(np.ptp(column(summary, "mass"))),
                "mass put back": summary["history"][-1]["mass_correction"],
            }
            for name, summary in runs.items()
        ]
        shown = {"reference": (reference, "g-")}
        shown |= {
            k: (runs[f"{k}, n = {n}"], style)
            for k, style in zip(METRICS, ["r--", "b:"], strict=True)
        }

        def tips(title: str, keys: tuple[str, ...], start: float) -> Chart:
            curves = {}
            for name, (summary, style) in shown.items():
                late = column(summary, "t") >= start
                values = np.column_stack([column(summary, key)[late] for key in keys])
                curves[name] = (column(summary, "t")[late], values, style)
            return Chart(title, curves)

        charts = [
            tips("tips", TIPS, 0),
            tips("spike", TIPS[:1], 2.4),
            tips("bubble", TIPS[1:], 2.4),
        ]
        series = {kind: Series(space.path(f"{CASE}-{kind}-{n}")) for kind in METRICS}

        def panel(kind: str, **more: Any) -> Any:
            return series[kind].panel(
                series[kind].times[-1], title=f"{kind}, ", limits=(-1, 1), **more
            )

        whole = [panel(kind, edges=edges) for kind in METRICS for edges in (False, True)]
        close = [panel(kind, view=ROLL_UP) for kind in METRICS]
        return [
            "## Rayleigh-Taylor",
            space.figure("rayleigh-taylor", "Interface and mesh.", lambda p: draw(whole, p)),
            space.figure("roll-up", "The roll-up, magnified.", lambda p: draw(close, p)),
            space.figure("tips", "Tips beside the reference.", lambda p: draw_charts(charts, p)),
            f"Cost and accuracy. Refined meshes begin from n = {base}, and each refinement halves "
            "the cells about the interface. The tip gap is the greatest distance from the "
            "reference's tips. Compare seconds only between runs on as many ranks.",
            space.table("rayleigh-taylor", rows),
        ]

    return write
