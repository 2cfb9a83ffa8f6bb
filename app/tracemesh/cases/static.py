"""Runs that adapt a mesh once: to a function, or to the woven metric."""

import dataclasses
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dolfinx
import meshio
import numpy as np
import ufl

from tracemesh import checks
from tracemesh.arrays import Reals
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.io import expression
from tracemesh.io.atomic import replacing
from tracemesh.io.gather import gather
from tracemesh.io.names import FIRST_MESH, MESH
from tracemesh.models.adaptivity import Adaptivity
from tracemesh.models.base import Integrals
from tracemesh.mover.mover import MeshMover
from tracemesh.mover.report import Report
from tracemesh.progress import say, table
from tracemesh_forms.metrics import WOVEN_WIDTH, woven_metric

MEASURES = {"l2_error": "L2 error", "q_eq": "Q_eq", "q_ali": "Q_ali", "q_geo": "Q_geo"}
MEANINGS = {
    "l2_error": "of linear interpolation: lower is better",
    "q_eq": "equidistribution of the cell sizes in the metric: 1 is best",
    "q_ali": "alignment of the cell shapes with the metric: 1 is best",
    "q_geo": "stretching of the cells: 1 is best for solvers, but a front needs more",
}


@dataclass(frozen=True)
class FunctionSettings:
    """``[function]``."""

    expression: str

    def __post_init__(self) -> None:
        expression.parse(self.expression)


@dataclass(frozen=True)
class WovenSettings:
    """``[woven]``: ``junctions`` arms each way, with the compression Λ."""

    junctions: int = 3
    compression: float = 96.0

    def __post_init__(self) -> None:
        checks.number("junctions", self.junctions, least=1, most=20, whole=True)
        checks.number("compression", self.compression, least=1, most=1e5)


def _show_epoch(report: Report) -> None:
    say(
        f"epoch {report.epochs:3d}  residual strain {report.change[-1]:<8.3g}  "
        f"minimum volume {report.min_volume[-1]:.3g}"
    )


def adapt(
    mover: MeshMover, function: Callable[[Reals], Reals] | None, **arguments: Any
) -> dict[str, Any]:
    """Move the mesh, show progress and a before-and-after table, and return the figures."""

    def error() -> dict[str, float]:
        return {"l2_error": interpolation_error(mover.mesh, function)} if function else {}

    quality = mover.quality()
    before = error() | {key: getattr(quality, key) for key in MEASURES if hasattr(quality, key)}
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        report = mover.move(progress=_show_epoch, **arguments)
    for warning in caught:  # once, and in the command's terms
        say(str(warning.message).replace("to MeshMover as cell_tags", "as integers, with --as-tag"))
    seconds = time.perf_counter() - began
    after = error() | {key: getattr(report, key) for key in MEASURES if hasattr(report, key)}
    say(f"{report.reason} after {report.epochs} epochs, in {seconds:.2f} s\n")
    # A mesh can lower the error while these two get worse, so they are for the paper's tables,
    # and for a metric that models no error.
    is_judged_by_error = report.gain is not None and not any(report.details)
    shown = [key for key in after if not (is_judged_by_error and key in ("q_eq", "q_ali"))]
    rows = ((MEASURES[key], before[key], after[key], MEANINGS[key]) for key in shown)
    say(table([("", "before", "after", ""), *rows]))
    if report.gain is not None:
        say(f"\npredicted gain {report.gain:.3g} (interpolation error before, over after)")
    outcome = dataclasses.asdict(report)
    return after | {"before": before, "report": outcome, "timings": {"mover": seconds}}


def _gather(mover: MeshMover, nodal: dict[str, Reals], cellwise: dict[str, Reals]) -> meshio.Mesh:
    measures = dict(zip(["q_eq", "q_ali", "q_geo"], mover.quality().cells.T, strict=True))
    return gather(mover.mesh, nodal, measures | cellwise)


def write(folder: Path, meshes: dict[str, meshio.Mesh]) -> None:
    """Write the meshes that a run gave, by their files' names."""
    for name, whole in meshes.items():
        with replacing(folder / name) as draft:
            meshio.vtu.write(draft, whole)


def run_function(
    mesh: dolfinx.mesh.Mesh, settings: FunctionSettings, adaptivity: Adaptivity
) -> tuple[dict[str, Any], dict[str, meshio.Mesh]]:
    """Adapt to a formula. Collective."""
    function = expression.parse(settings.expression)
    mover = adaptivity.build(mesh, adaptivity.metric.build(function))

    def whole() -> meshio.Mesh:
        return _gather(mover, {"u": function(Nodes(mesh).points().T)}, {})

    first, figures = whole(), adapt(mover, function, **adaptivity.stopping)
    return figures, {FIRST_MESH: first, MESH: whole()}


def run_woven(
    mesh: dolfinx.mesh.Mesh, settings: WovenSettings, adaptivity: Adaptivity
) -> tuple[dict[str, Any], dict[str, meshio.Mesh]]:
    """The woven stress test, with the compression of the junctions' cores. Collective."""
    compression = dolfinx.fem.Constant(mesh, settings.compression)
    M = woven_metric(ufl.SpatialCoordinate(mesh), settings.junctions, compression)
    # The metric is a product of the same profile in x and y, so its volume is a square.
    line = dolfinx.mesh.create_unit_interval(mesh.comm, 20 * round(settings.compression) + 100)
    s = ufl.SpatialCoordinate(line)[0]
    profile = woven_metric(
        [s, s], settings.junctions, dolfinx.fem.Constant(line, settings.compression)
    )
    volume = Integrals(line, side=ufl.sqrt(profile[0, 0]) * ufl.dx(degree=8))()["side"] ** 2
    mover = adaptivity.build(mesh, adaptivity.metric.build(M / dolfinx.fem.Constant(mesh, volume)))
    first, figures = _gather(mover, {}, {}), adapt(mover, None, **adaptivity.stopping)

    q, slope = mover.compression().T
    nodes = Nodes(mesh)
    centres = nodes.coordinates()[nodes.of_cells[: len(q)]].mean(axis=1)
    places = np.arange(1, settings.junctions + 1) / (settings.junctions + 1)
    gaps = abs(centres[:, :, None] - places).min(axis=2).max(axis=1)
    core = gaps <= WOVEN_WIDTH / settings.compression
    core_q, core_slope = (np.concatenate(mesh.comm.allgather(a[core])) for a in (q, slope))
    figures["core"] = {"cells": len(core_q)}
    if len(core_q):
        figures["core"] |= {"q_95": np.percentile(core_q, 95), "median_pi": np.median(core_slope)}
    return figures, {FIRST_MESH: first, MESH: _gather(mover, {}, {"q": q, "pi": slope})}
