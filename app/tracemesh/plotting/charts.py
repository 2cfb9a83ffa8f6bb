"""Line charts and histograms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tracemesh.io.atomic import replacing


@dataclass(frozen=True)
class Chart:
    """Named curves ``(x, y)`` or ``(x, y, style)``; or named samples, for a histogram."""

    title: str
    curves: Mapping[str, Any]
    x_label: str = "t"
    logarithmic: bool = False
    histogram: bool = False


def draw_charts(charts: Sequence[Chart], file: Path, columns: int = 3) -> None:
    """Draw charts in rows."""
    from matplotlib.figure import Figure

    columns = min(columns, len(charts))
    rows = -(-len(charts) // columns)
    figure = Figure(figsize=(4.4 * columns, 3.3 * rows), layout="constrained")
    for index, chart in enumerate(charts, 1):
        axes = figure.add_subplot(rows, columns, index, title=chart.title, xlabel=chart.x_label)
        for name, curve in chart.curves.items():
            if chart.histogram:
                span = np.percentile(np.concatenate(list(chart.curves.values())), [0, 99.5])
                axes.hist(curve, 60, range=span, alpha=0.55, label=name)
            else:
                axes.plot(*curve)[0].set_label(name)
        if chart.logarithmic:
            axes.set_yscale("log")
        if any(chart.curves):
            axes.legend(fontsize=8)
        axes.grid(alpha=0.3)
    with replacing(file) as draft:
        figure.savefig(draft, dpi=90)
