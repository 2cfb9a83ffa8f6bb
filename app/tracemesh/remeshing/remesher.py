"""From a distributed mesh to MMG, and back."""

import basix.ufl
import dolfinx
import meshio
import numpy as np
from dolfinx.io.gmsh import MeshData

from tracemesh import checks
from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.geometry.boundary.constraints import Boundary, BoundarySettings
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.heritage import REGIONS, REQUESTS, Request
from tracemesh.geometry.mesh import tags, versions
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.io.cells import NAMES, Kind
from tracemesh.io.gather import spread_tags, to_root
from tracemesh.metrics.base import intersect
from tracemesh.parallel import collective_errors, global_any, on_root
from tracemesh.remeshing import mmg, sizes
from tracemesh.remeshing.whole import WholeMesh, listed
from tracemesh.transfer import between

#: MMG is run again, up to so many times in all, until its cells are within this share of the
#: number that was asked for. A miss would add up over many remeshes.
RUNS, AIM = 6, 0.045
#: The share that is promised.
GREATEST_MISS = 0.1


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


def _of_count(
    frame: Frame, whole: WholeMesh, metric: Reals, floor: Reals, cells: int, angle: float
) -> meshio.Mesh:
    """On rank 0, a mesh of this many cells, for a multiple of the metric."""
    grid, comm = frame.grid, frame.grid.comm
    program, best = on_root(comm, lambda: mmg.find(grid.dim)), whole.contents
    factor, misses = cells / sizes.cell_count(frame, metric), list[float]()
    for _ in range(RUNS):
        scaled = intersect(comm, metric * factor ** (2 / grid.dim), floor)
        scaled = to_root(comm, scaled[: grid.owned])
        with collective_errors(comm):
            new = best if comm.rank else mmg.run(program, whole.contents, scaled, cells, angle)
        ratio = comm.bcast(len(listed(new, grid.dim)[0])) / cells
        if __import__("os").environ.get("V") and not comm.rank: print("   mmg", round(ratio,3), round(__import__("time").time()%100,1),end=" ")
        misses.append(abs(ratio - 1))
        best = new if misses[-1] == min(misses) else best
        if misses[-1] <= AIM or ratio == 0:
            break
        factor /= ratio
    if min(misses) > GREATEST_MISS:
        raise mmg.failure(f"gave {ratio * cells:.0f} cells in place of {cells}")
    return best


def _spread(old: UserMesh, whole: WholeMesh, new: meshio.Mesh) -> MeshData:
    """The new mesh on the ranks of the old one, with ghost cells if that has them."""
    comm, d, width = old.comm, old.dim, old.nodes.ufl_dim
    with collective_errors(comm):
        tagged = whole.tags_on(new)
    cell_map = old.dolfinx.topology.index_map(d)
    with_ghosts = cell_map.num_ghosts > 0 or cell_map.size_local == cell_map.size_global
    mesh = dolfinx.mesh.create_mesh(
        comm,
        listed(new, d)[0],
        basix.ufl.element("P", old.cell.type, 1, shape=(width,)),
        np.pad(new.points, [(0, 0), (0, width - d)]),
        versions.partitioner(with_ghosts=global_any(comm, with_ghosts)),
    )
    mesh.name, tags = old.dolfinx.name, {}
    for dim in sorted(tagged):
        tags[dim] = spread_tags(mesh, dim, *tagged[dim])
        tags[dim].name = whole.tags[dim].name
    return MeshData(mesh, *(tags.get(d - codimension) for codimension in range(4)), {})


def _still_holding(*a): return {}


def remesh(
    frame: Frame,
    boundary: Boundary,
    settings: BoundarySettings,
    metric: Reals | None,
    cells: int | None,
) -> MeshData:
    """A new mesh for a metric, or else for the first sizes. ``boundary`` is the first mesh's."""
    _check_kind(frame.mesh)
    grid, request = frame.grid, REQUESTS.get(frame.mesh.dolfinx)
    if cells is None:
        cells = request.cells if request else grid.cell_count
    cells = checks.number("cells", cells, least=1, most=1e8, whole=True)
    lengths = None
    if metric is None:
        lengths = sizes.first_lengths(frame, boundary.first_x)
        metric = np.linalg.inv(lengths @ lengths)
    whole, floor = WholeMesh(frame, boundary, settings), sizes.of_curved_sides(frame, boundary, cells)
    data = _spread(frame.mesh, whole, _of_count(frame, whole, metric, floor, cells, settings.feature_angle))
    try:
        new = between.frame_of(data.mesh)
    except InputError as error:
        raise mmg.failure(f"gave a mesh that is not valid ({str(error).split('. ')[0]})") from None
    regions = boundary.regions, tags.of_cells(new.mesh, data.cell_tags)
    if lengths is not None:
        starts = np.zeros(new.grid.size, np.int64)
        starts[new.grid.cells] = between.starts(frame, new, *regions)[:, None]
        located = frame.locator.locate(frame.x, new.x, starts)
        lengths = new.grid.fill_ghosts(located.interpolate(lengths, clip=True)[:new.grid.owned])
    REGIONS[frame.mesh.dolfinx], REGIONS[data.mesh] = regions
    REQUESTS[data.mesh] = Request(cells, lengths, new.x)
    return data
