"""The commands that run on every rank."""

import copy
import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import meshio
import numpy as np

from tracemesh.cases import files, remeshed, static, surfaces
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.cases.case import load, load_adaptivity
from tracemesh.cases.folder import default_folder
from tracemesh.cases.run import run as run_case
from tracemesh.errors import InputError, SolveError
from tracemesh.flow.published.schedule import PublishedSchedule
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.io import contents as common
from tracemesh.io import expression, meshfile, selection
from tracemesh.io.gather import gather, gather_cells
from tracemesh.io.loaded import LoadedMesh
from tracemesh.models.adaptivity import Adaptivity
from tracemesh.parallel import on_root
from tracemesh.plotting import canvas, results, scenes
from tracemesh.plotting.shapes import SCALED_JACOBIAN, draw_shapes
from tracemesh.progress import say, table
from tracemesh.smoothing.measures import Samples
from tracemesh.smoothing.smoother import smooth as smooth_mesh

COMM = MPI.COMM_WORLD


def _stalled(figures: dict[str, Any], written: Path) -> None:
    if figures.get("report", {}).get("stalled"):
        raise SolveError(
            f"The mover {figures['report']['reason']}. {written} has the last valid mesh: for a "
            "gentler metric, raise metric.smoothing or set metric.size_ratio."
        )


def run(arguments: Namespace) -> None:
    """``run``."""
    case = on_root(COMM, lambda: load(arguments.case, arguments.set, COMM.size))
    case = dataclasses.replace(case, petsc=case.petsc | arguments.petsc)
    reuse = arguments.resume or arguments.overwrite
    folder = arguments.out or on_root(COMM, lambda: default_folder(case.name, reuse=reuse))
    summary = run_case(case, folder, COMM, resume=arguments.resume, overwrite=arguments.overwrite)
    say(f"\nresults are in {folder}")

    def draw() -> None:
        for name, task in results.pictures(folder, None, movie=False).items():
            say(canvas.picture(folder / name, task) or f"wrote {folder / name}")

    if not arguments.no_plot:
        on_root(COMM, draw)
    _stalled(summary, folder)


def _open(arguments: Namespace, *more: str) -> tuple[LoadedMesh, Any, Any, Adaptivity]:
    """The mesh, the formula or None, the metric's field, and the settings."""
    formula = None if arguments.function is None else expression.parse(arguments.function)
    adaptivity = load_adaptivity([*arguments.set, *more], arguments.petsc)
    tags = not getattr(arguments, "ignore_tags", False)
    chosen = {k: v for k, v in vars(arguments).items() if k in ("as_tags", "as_fields", "remesh")}
    domain = LoadedMesh(arguments.mesh, COMM, field=arguments.field, tags=tags, **chosen)
    function = formula and files.in_file_coordinates(domain, formula)
    source = function if arguments.field is None else domain.function(arguments.field)
    return domain, function, source, adaptivity


def _picture(arguments: Namespace, beside: Path) -> Path | None:
    """The file of ``--plot``, which is checked before any work is done."""
    picture = beside.with_suffix(".png") if arguments.plot is True else arguments.plot
    if picture:
        on_root(COMM, lambda: canvas.check_picture(picture))
    return picture


def _check_output(arguments: Namespace, domain: LoadedMesh) -> None:
    """On rank 0, refuse an output file that could not be written."""
    meshfile.check_output(arguments.out, arguments.mesh, overwrite=arguments.overwrite)
    meshfile.check_cells_fit(arguments.out, domain.contents, arguments.mesh)
    for name in arguments.group:
        selection.named(domain.contents, name)


def _write(arguments: Namespace, domain: LoadedMesh, copied_from: Path | None) -> None:
    """On rank 0, write the output file, and say what it lacks."""
    out = arguments.out
    lost = meshfile.write(out, domain.contents, copied_from, domain.roles.tags, arguments.group)
    say(f"\nwrote {out}" + (f", whose format cannot hold {', '.join(lost)}" if lost else ""))
    for note in common.extras(domain.contents).notes:
        say(note)


def _draw_shapes(meshes: dict[str, meshio.Mesh], picture: Path) -> None:
    on_root(COMM, lambda: draw_shapes(meshes, picture))
    say(f"wrote {picture}")


def adapt(arguments: Namespace) -> None:
    """``adapt``."""
    out, boundary = arguments.out, arguments.boundary
    shapes = {text: expression.parse(text) for text in arguments.surface}
    domain, function, source, adaptivity = _open(
        arguments, *[f"mover.boundary={boundary}"] * bool(boundary)
    )
    on_root(COMM, lambda: _check_output(arguments, domain))
    if arguments.field:
        on_root(COMM, lambda: files.check_connected(domain, arguments.mesh))
    picture = _picture(arguments, out)
    before = copy.deepcopy(domain.contents) if picture else domain.contents
    chosen = {
        key: getattr(arguments, key) for key in ("feature_angle", "volume_tolerance", "reference")
    }
    chosen |= surfaces.find(
        domain, {text: files.in_file_coordinates(domain, shape) for text, shape in shapes.items()}
    )
    chosen["periodic"] = [domain.from_file(each) for each in arguments.periodic]
    if not arguments.remesh:
        chosen["periodic"] = domain.periodic + chosen["periodic"]
    elif COMM.bcast(bool(common.extras(domain.contents).periodic_links)):
        chosen["boundary"] = "fixed"  # MMG would give the linked boundaries different vertices
        domain.remarks.append("the boundary is fixed, so that its periodic parts still match")
    conserve = "bounded" if arguments.bounded else arguments.conserve
    mover = None if arguments.remesh else files.build_mover(domain, source, adaptivity, **chosen)
    for remark in domain.remarks:
        say(remark)
    if mover:
        carried = list(domain.fields().values())
        figures = static.adapt(
            mover, function, carry=carried, conserve=conserve, **adaptivity.stopping
        )
        domain.collect()
    else:
        figures, domain.contents = remeshed.adapt(
            domain,
            source,
            adaptivity,
            chosen,
            cells=arguments.cells,
            error=arguments.error,
            conserve=conserve,
        )

    def write() -> None:
        _write(arguments, domain, None if arguments.remesh else arguments.mesh)
        if picture:
            panels = []
            for title, contents in zip(
                results.captions(figures), (before, domain.contents), strict=True
            ):
                if function:
                    points = np.pad(contents.points, [(0, 0), (0, 3 - contents.points.shape[1])])
                    contents.point_data["function"] = expression.parse(arguments.function)(points.T)
                panels.append(results.file_panel(contents, title, arguments.field or "function"))
            say(
                canvas.picture(picture, lambda file: scenes.draw(panels, file))
                or f"wrote {picture}"
            )

    on_root(COMM, write)
    _stalled(figures, out)


def smooth(arguments: Namespace) -> None:
    """``smooth``."""
    if arguments.petsc:
        raise InputError("smooth takes no PETSc options: leave them out.")
    domain = LoadedMesh(
        arguments.mesh,
        COMM,
        tags=not arguments.ignore_tags,
        as_tags=arguments.as_tags,
        as_fields=arguments.as_fields,
    )
    on_root(COMM, lambda: _check_output(arguments, domain))
    picture = _picture(arguments, arguments.out)
    for remark in domain.remarks:
        say(remark)
    before = gather(domain.mesh, {}, {}) if picture else None
    report = smooth_mesh(
        domain.mesh,
        boundary=arguments.boundary or "slide",
        cell_tags=domain.cell_tags,
        facet_tags=domain.facet_tags,
        pinned=lambda x: domain.pinned,
        periodic=domain.periodic + [domain.from_file(each) for each in arguments.periodic],
        feature_angle=arguments.feature_angle,
        volume_tolerance=arguments.volume_tolerance,
        carry=list(domain.fields().values()),
    )
    say(str(report))
    domain.collect()
    on_root(COMM, lambda: _write(arguments, domain, arguments.mesh))
    if picture and before is not None:
        before.cell_data[SCALED_JACOBIAN] = [gather_cells(domain.mesh, report.before.cells)]
        after = gather(domain.mesh, {}, {SCALED_JACOBIAN: report.after.cells})
        _draw_shapes({"before": before, "after": after}, picture)


def quality(arguments: Namespace) -> None:
    """``quality``."""
    domain, function, source, adaptivity = _open(arguments)
    picture = _picture(arguments, arguments.mesh)
    mesh = UserMesh(domain.mesh, may_be_tangled=True)
    shapes = Samples(mesh).quality(mesh.coordinates())
    rows = {}
    if not shapes.inverted:
        mover = None
        if source is not None:  # under this schedule, a metric ignores the mesh's grading
            mover = files.build_mover(domain, source, adaptivity, schedule=PublishedSchedule())
        rows = files.describe(domain, mover)
        if function:
            rows["L2 error"] = interpolation_error(domain.mesh, function)
    say(table((rows | shapes.rows()).items()))
    if picture:
        whole = gather(domain.mesh, {}, {SCALED_JACOBIAN: shapes.cells})
        _draw_shapes({arguments.mesh.name: whole}, picture)
    if shapes.inverted:
        UserMesh(domain.mesh)  # which refuses it, and says where


def reproduce(arguments: Namespace) -> None:
    """``reproduce``."""
    from tracemesh.studies.report import reproduce

    if arguments.petsc:
        raise InputError("reproduce takes no PETSc options: pass them to `tracemesh run`.")
    folder = arguments.out or Path("results", "paper-quick" if arguments.quick else "paper")
    say(f"wrote {reproduce(arguments.study, folder, COMM, quick=arguments.quick)}")
