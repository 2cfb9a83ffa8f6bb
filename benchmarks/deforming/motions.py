"""Domains in the unit box, each with a side that moves: turning, towing, squeezing and more."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np
from harm import meshes

Array = np.ndarray
#: The facet tag of the side that moves.
MOVING = 1
#: The width of Gmsh's cells, by dimension.
WIDTH = {2: 0.04, 3: 0.1}


@dataclass(frozen=True)
class Motion:
    """Points have the shape ``(d, n)``, and the time runs from 0 to 1.

    Attributes:
        make: Gives the mesh and the mover's arguments for its tags.
        carry: Where the points that are on the moving side at one time are at another.
        distance: That of points from the moving side, at a time.
    """

    dim: int
    make: Callable[[MPI.Comm], tuple[dolfinx.mesh.Mesh, dict[str, Any]]]
    carry: Callable[[Array, float, float], Array]
    distance: Callable[[Array, float], Array]

    def displacement(self, start: float, end: float) -> dict[int, Callable[[Array], Array]]:
        """The mover's argument, for a step between two times."""
        return {MOVING: lambda x: self.carry(x[: self.dim], start, end) - x[: self.dim]}


def by_gmsh(comm: MPI.Comm, dim: int, draw: Callable[[Any], object], width: float) -> Any:
    """Each volume that is drawn gets a cell tag of its own."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", width)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 20 if dim == 2 else 0)
        draw(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        for _, tag in gmsh.model.getEntities(dim):
            gmsh.model.addPhysicalGroup(dim, [tag], tag)
        gmsh.model.mesh.generate(dim)
        return dolfinx.io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=dim)
    finally:
        gmsh.finalize()


def _tagged(mesh: dolfinx.mesh.Mesh, is_moving: Callable[[Array], Array]) -> dict[str, Any]:
    dim = mesh.topology.dim
    facets = dolfinx.mesh.locate_entities(mesh, dim - 1, lambda x: is_moving(x[:dim]))
    return {"facet_tags": dolfinx.mesh.meshtags(mesh, dim - 1, np.sort(facets), MOVING)}


def _turned(x: Array, angle: float) -> Array:
    """About the last axis."""
    turned = (x[0] + 1j * x[1]) * np.exp(1j * angle)
    return np.vstack([turned.real, turned.imag, x[2:]])


def body(
    radii: tuple[float, ...],
    *,
    turn: float = 0.0,
    way: float = 0.0,
    growth: float = 0.0,
    is_meshed: bool = False,
) -> Motion:
    """An ellipse or a ball, which turns by an angle, is towed along x, or grows by a fraction."""
    dim, axes = len(radii), np.array(radii)[:, None]

    def centre(t: float) -> Array:
        return 0.5 + (t - 0.5) * way * np.eye(dim)[:, :1]

    def in_own_frame(x: Array, t: float) -> Array:
        return _turned(x - centre(t), -turn * t) / (1 + growth * t)

    def distance(x: Array, t: float) -> Array:
        level = np.linalg.norm(in_own_frame(x, t) / axes, axis=0)
        return abs(level - 1) * min(radii) * (1 + growth * t)

    def draw(shapes: Any) -> None:
        if dim == 2:
            box, inner = (
                shapes.addRectangle(0, 0, 0, 1, 1),
                shapes.addDisk(*centre(0).flat, 0, *radii),
            )
        else:
            box, inner = (
                shapes.addBox(0, 0, 0, 1, 1, 1),
                shapes.addSphere(*centre(0).flat, radii[0]),
            )
        (shapes.fragment if is_meshed else shapes.cut)([(dim, box)], [(dim, inner)])

    def make(comm: MPI.Comm) -> tuple[dolfinx.mesh.Mesh, dict[str, Any]]:
        data = by_gmsh(comm, dim, draw, WIDTH[dim])
        tags = _tagged(data.mesh, lambda x: distance(x, 0) < 1e-7)
        return data.mesh, tags | {"cell_tags": data.cell_tags}

    def carry(x: Array, start: float, end: float) -> Array:
        return centre(end) + _turned(in_own_frame(x, start) * (1 + growth * end), turn * end)

    return Motion(dim, make, carry, distance)


def round_tank(comm: MPI.Comm, width: float = WIDTH[3]) -> dolfinx.mesh.Mesh:
    """The cylinder in the unit cube, in Gmsh's tetrahedra."""
    return by_gmsh(comm, 3, lambda occ: occ.addCylinder(0.5, 0.5, 0, 0, 0, 1, 0.5), width).mesh


def lid(dim: int, kind: str, *, stroke: float = 0.0, slope: float = 0.0) -> Motion:
    """The top goes down and tilts. ``kind`` is ``"round"``, or one of ``harm.meshes``."""

    def height(x: Array, t: float) -> Array:
        return 1 + t * (slope * (x[0] - 0.5) - stroke)

    def make(comm: MPI.Comm) -> tuple[dolfinx.mesh.Mesh, dict[str, Any]]:
        if kind == "round":
            mesh = round_tank(comm)
        else:
            mesh = meshes.MESHES[kind](dim, np.random.default_rng(1), np.full(dim, 0.5)).build(comm)
        return mesh, _tagged(mesh, lambda x: np.isclose(x[-1], 1))

    return Motion(
        dim,
        make,
        carry=lambda x, start, end: np.vstack([x[:-1], x[-1] + height(x, end) - height(x, start)]),
        distance=lambda x, t: height(x, t) - x[-1],
    )


MOTIONS = {
    "turning disk": body((0.15, 0.15), turn=np.pi),
    "turning ellipse": body((0.22, 0.11), turn=np.pi),
    "small turning disk": body((0.05, 0.05), turn=np.pi),
    "towed disk": body((0.12, 0.12), way=0.5),
    "growing inclusion": body((0.12, 0.12), growth=2, is_meshed=True),
    "squeezed box": lid(2, "unstructured", stroke=0.7),
    "tilted box": lid(2, "graded", slope=1.2),
    "turning ball": body((0.22,) * 3, turn=np.pi / 2),
    "towed ball": body((0.2,) * 3, way=0.3),
    "growing ball": body((0.2,) * 3, growth=0.8, is_meshed=True),
    "squeezed cylinder": lid(3, "round", stroke=0.7),
    "tilted cylinder": lid(3, "round", slope=0.8),
}
