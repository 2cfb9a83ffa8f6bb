"""From a distributed mesh to MMG, and back. Every call is collective."""

import math
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dolfinx
import meshio
import numpy as np
from dolfinx.io.gmsh import MeshData

from tracemesh import checks
from tracemesh.arrays import Mask, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.boundary.constraints import Boundary, BoundarySettings
from tracemesh.geometry.boundary.shapes import ExactGeometry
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

#: MMG runs up to this many times, until the number of cells is within the promised fraction.
RUNS, PROMISED = 10, 0.1
#: On a regular mesh all edges split or merge at once, so the count can jump over its target; and
#: the boundary may need too many cells. After this many runs, the lengths are therefore perturbed
#: by up to this fraction, and the boundary tolerance is relaxed.
STRICT_RUNS, SCATTER = 3, 0.2
#: A greater miss comes from fixed or curved boundaries, and says nothing of another size of mesh.
USUAL_SURPLUS = (2 / 3, 3 / 2)
#: A cell with this fraction of its neighbours' volume is nearly flat.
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
            "MMG cannot keep periodic boundaries matching: only move the mesh, or omit periodic "
            "and fix those boundaries."
        )


@dataclass(frozen=True)
class _Job:
    """A mesh that is to be remeshed for some multiple of a metric.

    Attributes:
        floor: The coarsest metric that keeps the shapes of curved boundaries.
        unstretching: The map to the coordinates that MMG works in.
        cells: About how many the new mesh is to have.
    """

    frame: Frame
    boundary: Boundary
    whole: WholeMesh
    floor: Reals
    unstretching: Reals
    cells: int

    def run(self, metric: Reals, *, is_loose: bool = False) -> tuple[meshio.Mesh, int]:
        """Run MMG once. Returns its mesh on rank 0, and the number of cells."""
        grid, comm = self.frame.grid, self.frame.grid.comm
        metric = intersect(comm, metric, self.floor / 2 if is_loose else self.floor)
        if grid.dim == 3:
            metric = sizes.bounded_at_fixed_edges(self.frame, self.whole.fixed_edges, metric)
        staying = sizes.staying_vertices(self.frame, self.boundary, metric)
        new = self.whole.requiring(np.zeros_like(staying) if is_loose else staying)
        metric = to_root(comm, metric[: grid.owned])
        with collective_errors(comm):
            if comm.rank == 0:
                new = mmg.run(new, metric, self.unstretching, self.cells, is_loose)
        return new, max(comm.bcast(len(listed(new, grid.dim)[0])), 1)

    def run_to_count(self, metric: Reals, surplus: float, wanted: int) -> tuple[meshio.Mesh, float]:
        """MMG's mesh for the multiple of the metric that comes nearest to :attr:`cells`.

        ``surplus`` is MMG's count over the expected one: a guess, and the result's is returned.
        ``wanted`` is the user's number, which the count must be near too.
        """
        grid, expected = self.frame.grid, sizes.cell_count(self.frame, metric)
        random = np.random.default_rng(grid.comm.rank)
        scatter = np.exp(2 * random.uniform(-SCATTER, SCATTER, grid.size))
        # The secant method, in the logarithms of the metric's volume and of the number of cells.
        volume, trials = math.log(self.cells / (surplus * expected)), list[tuple[float, float]]()
        least_excess = math.inf
        for run in range(RUNS):
            if run == STRICT_RUNS:
                metric = metric * scatter[:, None, None]
            scaled = metric * math.exp(2 * volume / grid.dim)
            new, count = self.run(scaled, is_loose=run >= STRICT_RUNS)
            miss = math.log(count / self.cells)
            excess = abs(count / wanted - 1)
            if excess < least_excess:
                least_excess, best = excess, (new, count / (expected * math.exp(volume)))
            if all(abs(count / each - 1) <= PROMISED for each in (self.cells, wanted)):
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
    """Project the new vertices onto the exact geometry. All corners are among ``kept``."""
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
    error: float | None,
) -> MeshData:
    """A new mesh for a metric, or else for the input mesh's sizes. ``boundary`` is that mesh's.

    With ``error``, the metric must have an error model.
    """
    mesh, grid, input_x = frame.mesh, frame.grid, boundary.input_x
    _check_kind(mesh)
    wanted = grid.cell_count
    if cells is not None:
        wanted = checks.number("cells", cells, least=1, most=sizes.CELLS[1], whole=True)
    on_root(grid.comm, lambda: mmg.find(grid.dim))

    last = REQUESTS.get(mesh.dolfinx)
    if last is None or global_any(grid.comm, last.x != input_x):
        last = Request(grid.cell_count, None, Resolution.measure(mesh, input_x).isotropy, input_x)
    # The last request is the aim, or MMG's deviations would accumulate from one remesh to the next.
    nearest = np.clip(last.cells, wanted * (1 - PROMISED / 2), wanted * (1 + PROMISED / 2))
    aim = round(nearest) if cells is None else wanted
    # A metric without an error model may state physical directions.
    unstretching = np.eye(grid.dim) if metric and not metric.model else last.unstretching
    tensors, lengths = metric.absolute(frame, unstretching) if metric else None, None
    if tensors is None:
        lengths = sizes.input_lengths(frame, last)
        tensors = np.linalg.inv(lengths @ lengths)
    elif error is not None:
        assert metric and metric.model
        tensors = tensors * sizes.scale_for_error(frame, tensors, metric.model, error)
        aim = round(sizes.cell_count(frame, tensors))
    on_root(grid.comm, lambda: mmg.check_memory(grid.cell_count, aim))

    whole, floor = (
        WholeMesh(frame, boundary, settings),
        sizes.of_curved_boundaries(frame, boundary, aim),
    )
    job = _Job(frame, boundary, whole, floor, unstretching, aim)
    if error is not None and lengths is None:
        contents, wanted = job.run(tensors)
        surplus, aim = wanted / aim, wanted
    else:
        contents, surplus = job.run_to_count(tensors, np.clip(last.surplus, *USUAL_SURPLUS), wanted)
    data, kept = whole.spread(contents)
    new = _checked(data)
    if holding := ExactGeometry(mesh, settings.surfaces, settings.facet_tags).holding(
        frame, input_x
    ):
        new = _on_surfaces(new, data, holding, kept)
    if abs(new.grid.cell_count / wanted - 1) > PROMISED:
        raise mmg.failure(f"came no closer to {wanted} cells than {new.grid.cell_count}")

    regions = boundary.regions, tags.of_cells(new.mesh, data.cell_tags)
    if lengths is not None:
        lengths = between.at_vertices(frame, new, lengths, between.starts(frame, new, *regions))
    between.REGIONS[mesh.dolfinx], between.REGIONS[data.mesh] = regions
    REQUESTS[data.mesh] = Request(aim, lengths, unstretching, new.x, surplus)
    return data
