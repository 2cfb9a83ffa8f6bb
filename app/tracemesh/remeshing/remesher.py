"""From a distributed mesh to MMG, and back. All is collective."""

import math
import weakref
from dataclasses import replace

import dolfinx
import meshio
import numpy as np
from dolfinx.io.gmsh import MeshData

from tracemesh import checks
from tracemesh.arrays import Reals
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
RUNS, AIM, PROMISED = 6, 0.045, 0.1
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
    # The secant method, in the logarithms of the metric's volume and of the number of cells.
    volume, trials = math.log(cells / sizes.cell_count(frame, metric)), list[tuple[float, float]]()
    for _ in range(RUNS):
        scaled = intersect(comm, metric * math.exp(2 * volume / grid.dim), floor)
        scaled = to_root(comm, scaled[: grid.owned])
        with collective_errors(comm):
            new = best if comm.rank else mmg.run(whole.contents, scaled, unstretching, cells)
        miss = math.log(max(comm.bcast(len(listed(new, grid.dim)[0])), 1) / cells)
        best = new if all(abs(miss) < abs(other) for _, other in trials) else best
        if abs(miss) <= AIM:
            break
        # MMG leaves edges alone that are nearly right, so the count follows in part.
        slope = (miss - trials[-1][1]) / (volume - trials[-1][0]) if trials else 0.7
        trials.append((volume, miss))
        volume -= np.clip(miss / np.clip(slope, 0.2, 1), -2, 2)
    return best


def _finished(data: MeshData, settings: BoundarySettings) -> Frame:
    """The new mesh, with its vertices put on the true shapes. Refuses a poor one."""
    try:
        new = between.frame_of(data.mesh)
        if settings.surfaces:
            settings = replace(settings, cell_tags=data.cell_tags, facet_tags=data.facet_tags)
            boundary = Boundary(new.mesh, settings, np.eye(new.grid.dim))
            new = Frame(new.locator, boundary.snap(new.x[: new.grid.owned].copy()))
            new.mesh.check(new.nodes)
            new.mesh.place(new.nodes)
    except InputError as error:
        raise mmg.failure(f"gave a poor mesh ({str(error).split(':')[0]})") from None
    beside = (new.patches / new.grid.valence)[new.grid.cells].min(axis=1)
    if global_any(new.grid.comm, new.volumes < SLIVER * beside):
        raise mmg.failure("gave a poor mesh (a cell is nearly flat)")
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
    wanted = grid.cell_count if cells is None else cells
    aim = wanted = checks.number("cells", wanted, least=1, most=1e8, whole=True)
    on_root(grid.comm, lambda: mmg.find(grid.dim))

    last = REQUESTS.get(mesh.dolfinx)
    if last is None or global_any(grid.comm, last.x != first_x):
        last = Request(grid.cell_count, None, Resolution.measure(mesh, first_x).isotropy, first_x)
    if cells is None:
        aim = round(np.clip(last.cells, wanted * (1 - AIM), wanted * (1 + AIM)))
    # A metric without an error model may state physical directions.
    unstretching = np.eye(grid.dim) if metric and not metric.model else last.unstretching
    tensors, lengths = metric.absolute(frame, unstretching) if metric else None, None
    if tensors is None:
        lengths = sizes.first_lengths(frame, last)
        tensors = np.linalg.inv(lengths @ lengths)

    whole, floor = WholeMesh(frame, boundary, settings), sizes.of_curved_sides(frame, boundary, aim)
    data, kept = whole.spread(_nearest_count(frame, whole, tensors, floor, unstretching, aim))
    holding = TrueShapes(mesh, settings.surfaces, settings.facet_tags).holding(frame, first_x)
    surfaces = {tag: shape for tag, shape in (settings.surfaces or {}).items() if tag in holding}
    settings = replace(settings, surfaces=surfaces, is_trusted=True, pinned=lambda _: kept)
    new = _finished(data, settings)
    if abs(new.grid.cell_count / wanted - 1) > PROMISED:
        raise mmg.failure(f"came no nearer to {wanted} cells than {new.grid.cell_count}")

    regions = boundary.regions, tags.of_cells(new.mesh, data.cell_tags)
    if lengths is not None:
        lengths = between.at_vertices(frame, new, lengths, between.starts(frame, new, *regions))
    between.REGIONS[mesh.dolfinx], between.REGIONS[data.mesh] = regions
    REQUESTS[data.mesh] = Request(aim, lengths, unstretching, new.x)
    return data
