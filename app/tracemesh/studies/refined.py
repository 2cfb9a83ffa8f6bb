"""The h-adaptive reference: the same two-phase forms, on a mesh refined about the interface."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from tracemesh.arrays import Reals
from tracemesh.cases.case import Case
from tracemesh.cases.schema import as_toml
from tracemesh.io.atomic import write_json, write_text
from tracemesh.io.names import CASE, SUMMARY
from tracemesh.models.loop import CYCLE
from tracemesh.models.two_phase import TwoPhase
from tracemesh.parallel import on_root
from tracemesh.progress import Bar

Function = dolfinx.fem.Function
#: Cells where |φ| is below this are refined, with those that they touch.
BAND = 0.97


def _copier(
    target: dolfinx.fem.FunctionSpace, source: dolfinx.fem.FunctionSpace
) -> Callable[[Reals], Reals]:
    """What takes the dof values of a function in one space to those in another, on another mesh."""
    cells = np.arange(len(target.dofmap.list), dtype=np.int32)
    owners = dolfinx.fem.create_interpolation_data(target, source, cells, 1e-10)
    old, new = Function(source), Function(target)

    def copy(values: Reals) -> Reals:
        old.x.array[:] = values
        new.interpolate_nonmatching(old, cells, owners)
        new.x.scatter_forward()
        return new.x.array.copy()

    return copy


def _refine(mesh: dolfinx.mesh.Mesh, levels: int, phi: Callable[[Any], Reals]) -> dolfinx.mesh.Mesh:
    for _ in range(levels):
        space = dolfinx.fem.functionspace(mesh, ("P", 2))
        values, dofs = phi(space)[space.dofmap.list], space.dofmap.list
        near = Function(space).x
        near.array[dofs[(values.min(axis=1) < BAND) & (values.max(axis=1) > -BAND)]] = 1
        near.scatter_reverse(dolfinx.la.InsertMode.add)
        near.scatter_forward()
        cells = np.flatnonzero(near.array[dofs].any(axis=1)).astype(np.int32)
        mesh.topology.create_connectivity(2, 1)
        edges = dolfinx.mesh.compute_incident_entities(mesh.topology, cells, 2, 1)
        mesh = dolfinx.mesh.refine(mesh, edges)[0]
    return mesh


def _remeshed(old: TwoPhase, case: Case, base: dolfinx.mesh.Mesh, levels: int) -> TwoPhase:
    source = old.phi.function_space
    mesh = _refine(base, levels, lambda space: _copier(space, source)(old.phi.x.array))
    new = TwoPhase(mesh, case["fluids"], case.adaptivity)
    copy = _copier(new.phi.function_space, source)
    # The pressure has no past, so it needs no copy.
    for part in ("phase", "flow"):
        for level in ("now", "before"):
            target, values = (getattr(getattr(m, part), level).x.array for m in (new, old))
            for to, of in zip(
                getattr(new, f"{part}_dofs").T, getattr(old, f"{part}_dofs").T, strict=True
            ):
                target[to] = copy(values[of])
    new.numbers = old.numbers
    new.keep_mass()
    new.refresh()
    old.close()
    return new


def refined_steps(case: Case, levels: int, comm: MPI.Comm) -> Iterator[tuple[float, TwoPhase]]:
    """The time and the model, at the start and after each step, on a mesh refined every few."""
    span, base = case["time"], case["mesh"].build(comm)

    def initial(space: dolfinx.fem.FunctionSpace) -> Reals:
        return case["fluids"].profile(space.tabulate_dof_coordinates().T)

    model = TwoPhase(_refine(base, levels, initial), case["fluids"], case.adaptivity)
    model.start()
    t, step = 0.0, 0
    yield t, model
    while t < span.end:
        if step and step % CYCLE == 0:
            model = _remeshed(model, case, base, levels)
        following = span.after(t)
        model.solve(t, following - t, afresh=False)
        t, step = following, step + 1
        yield t, model


def run_refined(case: Case, levels: int, folder: Path, comm: MPI.Comm) -> None:
    """Run a two-phase case on such a mesh, and write its summary. Collective."""
    began, end = time.perf_counter(), case["time"].end
    bar, sizes, history = Bar(0, end), [], []
    for step, (t, model) in enumerate(refined_steps(case, levels, comm)):
        sizes.append(model.unknowns)
        if step % case["output"].row_every == 0 or t >= end:
            history.append({"t": t} | model.measure(t))
        if step:
            bar.update(t, f"t = {t:.4g}, {model.unknowns:,} unknowns")
    bar.close()
    model.close()
    summary = {"status": "done", "ranks": comm.size, "levels": levels, "history": history}
    summary |= {"unknowns": round(np.mean(sizes)), "timings": {"wall": time.perf_counter() - began}}
    on_root(comm, lambda: write_json(folder / SUMMARY, summary))
    on_root(comm, lambda: write_text(folder / CASE, as_toml(case.settings)))
