"""Runs a case into a folder."""

import platform
import resource
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

import tracemesh
from tracemesh.cases import domain, schema, static
from tracemesh.cases import folder as folders
from tracemesh.cases.case import Case
from tracemesh.errors import InputError, SolveError, Stopped
from tracemesh.io import stored_mesh
from tracemesh.io.atomic import write_json, write_text
from tracemesh.io.names import CASE, CHECKPOINT, SUMMARY
from tracemesh.models.base import Model
from tracemesh.models.burgers import Burgers
from tracemesh.models.loop import Loop
from tracemesh.models.two_phase import TwoPhase
from tracemesh.native import library
from tracemesh.parallel import global_max, on_root
from tracemesh.progress import say, table


def versions() -> dict[str, str]:
    """Of all that shapes a result."""
    return {
        "tracemesh": tracemesh.__version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
        "python": platform.python_version(),
    }


def build_model(case: Case, comm: MPI.Comm) -> Model:
    """The model of a time-dependent case, on the case's own mesh. Collective."""
    if case.model == "burgers":
        return Burgers(case["mesh"].build(comm), case["burgers"], case.adaptivity)
    mesh, tags = domain.build(case, comm)
    return TwoPhase(mesh, case["fluids"], case.adaptivity, wall_tags=tags)


def _cell_count(mesh: dolfinx.mesh.Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_global


def _loop_figures(loop: Loop) -> dict[str, Any]:
    record, quality = loop.record, loop.model.mover and loop.model.mover.quality()
    measures = {key: getattr(quality, key) for key in static.MEASURES if hasattr(quality, key)}
    return measures | {
        "t": record.t,
        "steps": record.step,
        "held_steps": record.held_steps,
        "remeshes": record.remeshes,
        "failed_remeshes": record.failed_remeshes,
        "cells": _cell_count(loop.model.mesh),
        "unknowns": loop.model.unknowns,
        "timings": record.timings,
        "history": record.history,
    }


def run(
    case: Case, folder: Path, comm: MPI.Comm, *, resume: bool = False, overwrite: bool = False
) -> dict[str, Any]:
    """Run a case, and return its summary, which is written even if the solve fails. Collective."""
    began = time.perf_counter()
    if case.model != "function" and dolfinx.default_scalar_type != np.float64:
        raise InputError(f"The model {case.model} needs a real build of PETSc: install that one.")
    header = on_root(
        comm, lambda: folders.inspect(folder, case, resume=resume, overwrite=overwrite)
    )
    library.load(comm)
    model: Model | None = None
    settings = case.settings
    if header and "mesh_dim" in header:
        mesh, tags = stored_mesh.read(folder / CHECKPOINT, comm, header)
        model = TwoPhase(mesh, case["fluids"], case.adaptivity, wall_tags=tags, is_remeshed=True)
    elif "time" in case.sections:
        model = build_model(case, comm)
    mesh = model.mesh if model else case["mesh"].build(comm)
    cells = _cell_count(mesh)
    say(f"{case.name}: {cells:,} cells on {comm.size} rank{'s' * (comm.size > 1)}")

    def claim() -> None:
        """Called once the input has passed every check."""
        on_root(comm, lambda: folders.clear(folder, results=header is None))
        on_root(comm, lambda: write_text(folder / CASE, schema.as_toml(settings)))

    def summarise(status: str, figures: dict[str, Any]) -> dict[str, Any]:
        summary = {"case": case.name, "status": status, "ranks": comm.size, "cells": cells}
        summary |= {"versions": versions(), "settings": settings}
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        summary["peak_megabytes"] = global_max(
            comm, peak / 1024 ** (1 + (platform.system() == "Darwin"))
        )
        summary |= figures | {"timings": figures["timings"] | {"wall": time.perf_counter() - began}}
        on_root(comm, lambda: write_json(folder / SUMMARY, summary))
        return summary

    if model is None:
        adapt = static.run_woven if case.model == "woven" else static.run_function
        figures, meshes = adapt(mesh, case[case.model], case.adaptivity)
        claim()
        on_root(comm, lambda: static.write(folder, meshes))
        return summarise("stalled" if figures["report"]["stalled"] else "done", figures)

    loop = Loop(model, case["time"], case["output"], folder, settings)
    if header:
        loop.restore(header)
        say(f"resuming at t = {loop.record.t:.6g}")
    else:
        loop.start()
    claim()
    try:
        loop.run()
    except (SolveError, Stopped) as error:
        summarise("stopped" if isinstance(error, Stopped) else "failed", _loop_figures(loop))
        raise
    first, last = loop.record.history[0], loop.record.history[-1]
    say(table([("", "start", "end"), *((key, first[key], last[key]) for key in last)]))
    summary = summarise("done", _loop_figures(loop))
    loop.model.close()
    return summary
