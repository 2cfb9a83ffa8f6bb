"""From a distributed mesh to MMG, and back. All is collective."""

import math
import weakref
from collections.abc import Mapping
from typing import Any

import dolfinx
import meshio
import numpy as np
from dolfinx.io.gmsh import MeshData

from tracemesh import checks
from tracemesh.arrays import Mask, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.boundary.constraints import Boundary, BoundarySettings
from tracemesh.geometry.boundary.shapes import TrueShapes
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh import tags
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.geometry.resolution import Resolution
from tracemesh.io.cells import NAMES, Kind
from tracemesh.io.gather import to_root
from tracemesh.metrics.base import intersect
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.parallel import collective_errors, global_any, on_root
from tracemesh.remeshing import mmg, sizes
from tracemesh.remeshing.sizes import Request
from tracemesh.remeshing.whole import WholeMesh, listed
from tracemesh.transfer import between

#: MMG runs up to so many times, until its cells are within this share of the number asked for.
#: Two meshes in a row are then within the tenth that is promised.
RUNS, AIM, PROMISED = 10, 0.045, 0.1
#: On a regular mesh all edges split or merge at once, so the count can jump over its aim; and the
#: sides may take too many cells. After so many runs, the lengths are therefore scattered by up to
#: this share, and the sides are held less strictly.
STRICT_RUNS, SCATTER = 3, 0.2
#: A cell with this share of its neighbours' volume is nearly flat.
SLIVER = 1e-6
#: The request from which each mesh came, for as long as the mesh lasts.
REQUESTS = weakref.WeakKeyDictionary[dolfinx.mesh.Mesh, Request]()


def _check_kind(mesh: UserMesh) -> None:
    if mesh.dim == 1 or not mesh.cell.is_affine:
        kind = Kind.of_cell(mesh.cell.type.name, mesh.cell.degree)
        raise InputError(
            f"The mesh has {NAMES[kind.shape][1]} of degree {kind.degree}, which MMG cannot "
            "remesh: use triangles or tetrahedra of degree 1, or only move the mesh."
        )
    if mesh.grid.periodic:
        raise InputError(
            "MMG cannot keep periodic sides alike: only move the mesh, or leave out periodic and "
            "fix those sides."
        )


def _nearest_count(
    frame: Frame, whole: WholeMesh, metric: Reals, floor: Reals, unstretching: Reals, cells: int
) -> meshio.Mesh:
    """On rank 0, MMG's mesh for the multiple of the metric that comes nearest to ``cells``."""
    grid, comm, best = frame.grid, frame.grid.comm, whole.contents
    scatter = np.exp(2 * np.random.default_rng(comm.rank).uniform(-SCATTER, SCATTER, grid.size))
    # The secant method, in the logarithms of the metric's volume and of the number of cells.
    volume, trials = math.log(cells / sizes.cell_count(frame, metric)), list[tuple[float, float]]()
    for run in range(RUNS):
        if run == STRICT_RUNS:
            metric, floor = metric * scatter[:, None, None], floor / 2
        scaled = intersect(comm, metric * math.exp(2 * volume / grid.dim), floor)
        scaled, new = to_root(comm, scaled[: grid.owned]), best
        with collective_errors(comm):
            if comm.rank == 0:
                new = mmg.run(whole.contents, scaled, unstretching, cells, run >= STRICT_RUNS)
        miss = math.log(max(comm.bcast(len(listed(new, grid.dim)[0])), 1) / cells)
        best = new if all(abs(miss) < abs(other) for _, other in trials) else best
        if abs(miss) <= AIM:
            break
        # MMG leaves edges alone that are nearly right, so the count may follow only in part. It
        # is rough too, so the slope and the step are bounded.
        slope = (miss - trials[-1][1]) / (volume - trials[-1][0]) if trials else 0.7
        trials.append((volume, miss))
        volume -= np.clip(miss / np.clip(slope, 0.2, 2), -1, 1)
    return best


def _checked(data: MeshData) -> Frame:
    """The new mesh, unless it is a poor one."""
    try:
        new = between.frame_of(data.mesh)
    except InputError as error:
        raise mmg.failure(f"gave a poor mesh ({str(error).split(':')[0]})") from None
    beside = (new.patches / new.grid.valence)[new.grid.cells].min(axis=1)
    if global_any(new.grid.comm, new.volumes < SLIVER * beside):
        raise mmg.failure("gave a poor mesh (a cell is nearly flat)")
    return new


def _on_surfaces(new: Frame, data: MeshData, surfaces: Mapping[int, Any], kept: Mask) -> Frame:
    """Put the new mesh's vertices on the true shapes. Its real corners are among the kept ones."""
    settings = BoundarySettings(
        cell_tags=data.cell_tags,
        facet_tags=data.facet_tags,
        pinned=lambda _: kept,
        surfaces=surfaces,
        feature_angle=90,
        is_trusted=True,
    )
    boundary = Boundary(new.mesh, settings, np.eye(new.grid.dim))
    new = Frame(new.locator, boundary.snap(new.x[: new.grid.owned].copy()))
    if not new.is_valid():
        raise mmg.failure("gave a mesh that tangles when it is put on its surfaces")
    new.mesh.place(new.nodes)
    return new


def remesh(
    frame: Frame,
    boundary: Boundary,
    settings: BoundarySettings,
    metric: RelativeMetric | None,
    cells: int | None,
) -> MeshData:
    """A new mesh for a metric, or else for the first sizes. ``boundary`` is the first mesh's."""
    mesh, grid, first_x = frame.mesh, frame.grid, boundary.first_x
    _check_kind(mesh)
    wanted = grid.cell_count
    if cells is not None:
        wanted = checks.number("cells", cells, least=1, most=1e8, whole=True)
    on_root(grid.comm, lambda: mmg.find(grid.dim))

    last = REQUESTS.get(mesh.dolfinx)
    if last is None or global_any(grid.comm, last.x != first_x):
        last = Request(grid.cell_count, None, Resolution.measure(mesh, first_x).isotropy, first_x)
    as_before = round(np.clip(last.cells, wanted * (1 - AIM), wanted * (1 + AIM)))
    aim = as_before if cells is None else wanted
    # A metric without an error model may state physical directions.
    unstretching = np.eye(grid.dim) if metric and not metric.model else last.unstretching
    tensors, lengths = metric.absolute(frame, unstretching) if metric else None, None
    if tensors is None:
        lengths = sizes.first_lengths(frame, last)
        tensors = np.linalg.inv(lengths @ lengths)

    whole, floor = WholeMesh(frame, boundary, settings), sizes.of_curved_sides(frame, boundary, aim)
    data, kept = whole.spread(_nearest_count(frame, whole, tensors, floor, unstretching, aim))
    new = _checked(data)
    if holding := TrueShapes(mesh, settings.surfaces, settings.facet_tags).holding(frame, first_x):
        new = _on_surfaces(new, data, holding, kept)
    if abs(new.grid.cell_count / wanted - 1) > PROMISED:
        raise mmg.failure(f"came no nearer to {wanted} cells than {new.grid.cell_count}")

    regions = boundary.regions, tags.of_cells(new.mesh, data.cell_tags)
    if lengths is not None:
        lengths = between.at_vertices(frame, new, lengths, between.starts(frame, new, *regions))
    between.REGIONS[mesh.dolfinx], between.REGIONS[data.mesh] = regions
    REQUESTS[data.mesh] = Request(aim, lengths, unstretching, new.x)
    return data
