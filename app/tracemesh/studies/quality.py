"""Section 5.2: mesh quality and interpolation error on the two examples."""

from collections.abc import Callable
from typing import Any

import meshio
import numpy as np

from tracemesh.io.names import MESH
from tracemesh.plotting.charts import Chart, draw_charts
from tracemesh.plotting.results import draw_runs
from tracemesh.studies import paper
from tracemesh.studies.workspace import Summary, Workspace

MEASURES = {"q_eq": "Q_eq", "q_ali": "Q_ali", "q_geo": "Q_geo", "l2_error": "L2"}
TOLERANCES = {"q_eq": 0.05, "q_ali": 0.05, "l2_error": 0.2}
TAU, DURATION = {"huang": 0.01, "trace-log": 0.004}, {"sine": 0.05, "cross": 0.1}
#: The authors' code scales the trace-log flow otherwise than their text: by this, at θ = 1/2.
SLOWER = 2.22


def published_settings(example: str, density: str, cells: int) -> dict[str, Any]:
    """The paper's protocol for a row of its tables, with one implicit step an epoch."""
    return {
        "mesh.n": round((cells / 4) ** 0.5),
        "metric.kind": "published-hessian",
        "mover.density": density,
        "mover.schedule": "published",
        "published.tau": TAU[density],
        "published.duration": DURATION[example],
        "published.epochs": round(1 / DURATION[example]),
        "published.steps": 1,
    }


def _row(key: tuple[str, str, int], summary: Summary) -> dict[str, Any]:
    row: dict[str, Any] = {"density": key[1], "cells": key[2]}
    theirs = dict(zip([*MEASURES, "iterations"], paper.QUALITY[key], strict=True))
    for measure, name in MEASURES.items():
        row |= {name: summary[measure], f"{name}, paper": theirs[measure]}
    row |= {
        "iterations": summary["report"]["iterations"],
        "iterations, paper": theirs["iterations"],
    }
    off = [MEASURES[m] for m, most in TOLERANCES.items() if abs(summary[m] / theirs[m] - 1) > most]
    return row | {"differs in": "stalled" if summary["status"] == "stalled" else ", ".join(off)}


def _history_charts(example: str, runs: dict[str, Summary]) -> list[Chart]:
    energies, volumes = {}, {}
    for density, summary in runs.items():
        steps = summary["report"]["energy_steps"]
        # Each epoch has its own frozen energy, so the line breaks between them.
        at = np.concatenate([[*np.linspace(i, i + 1, len(e)), np.nan] for i, e in enumerate(steps)])
        energies[density] = (at, np.concatenate([[*e, np.nan] for e in steps]), ".-")
        volumes[density] = (1 + np.arange(len(steps)), summary["report"]["min_volume"])
    return [
        Chart(f"{example}: energy", energies, "epoch"),
        Chart(f"{example}: least volume", volumes, "epoch", logarithmic=True),
    ]


def study(space: Workspace) -> Callable[[], list[str]]:
    """Run both schedules, and return what writes them up."""
    finest = 1600 if space.quick else 25600
    keys = [key for key in paper.QUALITY if key[2] <= finest]
    runs = {k: space.run("-".join(map(str, k)), k[0], published_settings(*k)) for k in keys}
    slow = {
        k: space.run(
            "-".join(map(str, k)) + "-slow",
            k[0],
            published_settings(*k) | {"published.tau": SLOWER * TAU[k[1]]},
        )
        for k in keys
        if k[1] == "trace-log"
    }
    default = {
        k: space.run(f"{k[0]}-default-{k[2]}", k[0], {"mesh.n": published_settings(*k)["mesh.n"]})
        for k in keys
        if k[1] == "trace-log"
    }

    def write() -> list[str]:
        text = [
            "## Mesh quality",
            "The published schedule. The last column names the measures that are more than 5% "
            "(Q_eq, Q_ali) or 20% (L2) from the paper's.",
        ]
        folders = {(e, d): space.path(f"{e}-{d}-{finest}") for e in DURATION for d in reversed(TAU)}
        histograms, histories = [], []
        for example in DURATION:
            rows = [_row(key, runs[key]) for key in keys if key[0] == example]
            text += [f"### {example}", space.table(f"quality-{example}", rows)]
            cells = {d: meshio.vtu.read(folders[example, d] / MESH).cell_data for d in TAU}
            histograms += [
                Chart(
                    f"{example}: {MEASURES[m]}",
                    {d: cells[d][m][0] for d in TAU},
                    "",
                    histogram=True,
                )
                for m in ("q_eq", "q_ali", "q_geo")
            ]
            histories += _history_charts(example, {d: runs[example, d, finest] for d in TAU})
        rows = [
            {"example": key[0], "cells": key[2], "L2, uniform": s["before"]["l2_error"]}
            | {
                "L2, paper": paper.QUALITY[key][3],
                "L2": s["l2_error"],
                "epochs": s["report"]["epochs"],
            }
            for key, s in default.items()
        ]
        meshes = {", ".join(key): folder for key, folder in folders.items()}
        return text + [
            space.figure("meshes", f"Meshes of {finest:,} cells.", lambda p: draw_runs(meshes, p)),
            space.figure("histograms", "Cell measures.", lambda p: draw_charts(histograms, p)),
            space.figure(
                "histories", "Energy and least volume.", lambda p: draw_charts(histories, p, 2)
            ),
            "### Trace-log at the speed of the authors' code",
            f"Its flow is {SLOWER} times slower than their text's, so τ is raised as much.",
            space.table("quality-slow", [{"example": k[0]} | _row(k, s) for k, s in slow.items()]),
            "### The default schedule",
            space.table("quality-default", rows),
        ]

    return write
