"""Section 5.4: Burgers' equation with both densities and both metrics."""

from collections.abc import Callable

import numpy as np

from tracemesh.plotting.charts import Chart, draw_charts
from tracemesh.plotting.results import Series
from tracemesh.plotting.scenes import draw
from tracemesh.studies import paper
from tracemesh.studies.workspace import Workspace, column

NORMS = {"l2_error": "L2", "h1_error": "H1"}
QUICK = {"mesh.n": 10, "time.dt": 0.02, "output.row_every": 5}


def study(space: Workspace) -> Callable[[], list[str]]:
    """Run the four pairs, and return what writes them up."""
    runs = {
        (density, metric): space.run(
            f"burgers-{density}-{metric}",
            "burgers",
            {"mover.density": density, "metric.kind": metric} | (QUICK if space.quick else {}),
        )
        for density, metric in paper.BURGERS
    }

    def write() -> list[str]:
        rows = [
            {"error": NORMS[key], "density": pair[0], "metric": pair[1], "source": source}
            | {f"t = {t:g}": f"{v:.2e}" for t, v in zip(paper.BURGERS_TIMES, values, strict=True)}
            for key in NORMS
            for pair, summary in runs.items()
            for source, values in (
                (
                    "ours",
                    np.interp(paper.BURGERS_TIMES, column(summary, "t"), column(summary, key)),
                ),
                ("paper", paper.BURGERS[pair][key]),
            )
        ]
        charts = [
            Chart(
                f"{name} error",
                {", ".join(pair): (column(s, "t"), column(s, key)) for pair, s in runs.items()},
                logarithmic=True,
            )
            for key, name in NORMS.items()
        ]
        panels = [
            Series(space.path(f"burgers-trace-log-{metric}")).panel(t, title=f"{metric}, ")
            for metric in ("hessian", "arc-length")
            for t in paper.BURGERS_TIMES[1:-1]
        ]
        return [
            "## Burgers' equation",
            "The mesh moves by one step of the default schedule in each time step.",
            space.table("burgers", rows),
            space.figure("burgers-errors", "Error histories.", lambda p: draw_charts(charts, p)),
            space.figure("burgers-meshes", "Trace-log meshes.", lambda p: draw(panels, p)),
        ]

    return write
