"""Seeded meshes of the kinds that users bring, as arrays that are the same on every rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from scipy.spatial import Delaunay

Array = np.ndarray
Random = np.random.Generator


@dataclass(frozen=True)
class Layout:
    """A mesh of the unit box, or of its image.

    Attributes:
        to_box: Takes points of shape ``(d, n)`` back to the unit box, where fields are stated.
        stretch: The linear map that made a thin domain of the box.
    """

    points: Array
    cells: Array
    to_box: Callable[[Array], Array] = np.asarray
    stretch: Array | None = None

    def build(self, comm: MPI.Comm) -> dolfinx.mesh.Mesh:
        """The mesh, spread over the ranks."""
        dim = self.points.shape[1]
        element = basix.ufl.element("P", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
        mine = slice(None if comm.rank == 0 else 0)
        points = np.ascontiguousarray(self.points[mine])
        return dolfinx.mesh.create_mesh(comm, self.cells[mine].astype(np.int64), element, points)


def _layout(mesh: dolfinx.mesh.Mesh) -> Layout:
    return Layout(mesh.geometry.x[:, : mesh.geometry.dim].copy(), mesh.geometry.dofmaps[0].copy())


def _box(dim: int, random: Random, coarsening: float = 1.0) -> dolfinx.mesh.Mesh:
    if dim == 3:
        n = round(random.integers(9, 14) / coarsening)
        return dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, n, n, n)
    diagonal = random.choice(["right", "left", "right_left", "crossed"])
    n = round(random.integers(24, 49) / coarsening / (2**0.5 if diagonal == "crossed" else 1))
    return dolfinx.mesh.create_unit_square(
        MPI.COMM_SELF, n, n, diagonal=getattr(dolfinx.mesh.DiagonalType, diagonal)
    )


def uniform(dim: int, random: Random, focus: Array) -> Layout:
    """Equal cells, with any of DOLFINx's diagonals."""
    return _layout(_box(dim, random))


def thin(dim: int, random: Random, focus: Array) -> Layout:
    """The uniform mesh of the same seed, flattened 10 to 1,000 times and turned."""
    box = uniform(dim, random, focus)
    sides = np.ones(dim)
    sides[-1] = random.choice([1e-1, 1e-2, 1e-3])
    stretch = np.linalg.qr(random.normal(size=(dim, dim)))[0] * sides
    return Layout(box.points @ stretch.T, box.cells, lambda x: np.linalg.solve(stretch, x), stretch)


def graded(dim: int, random: Random, focus: Array) -> Layout:
    """Layers that are 7 to 400 times thinner at the floor than at the top."""
    box, rate = uniform(dim, random, focus), random.uniform(2, 6)
    box.points[:, -1] = np.expm1(rate * box.points[:, -1]) / np.expm1(rate)
    return box


def _bend(flat: Layout, curvature: float) -> Layout:
    """The floor as an arc of unit length. With a negative curvature, the mesh is inside it."""
    turn, radius = curvature * (flat.points[:, 0] - 0.5), 1 / curvature + flat.points[:, -1]
    flat.points[:, 0], flat.points[:, -1] = radius * np.sin(turn), radius * np.cos(turn)
    side = np.sign(curvature)

    def to_box(x: Array) -> Array:
        along = np.arctan2(side * x[0], side * x[-1]) / curvature + 0.5
        return np.array([along, *x[1:-1], side * np.hypot(x[0], x[-1]) - 1 / curvature])

    return replace(flat, to_box=to_box)


def bent(dim: int, random: Random, focus: Array) -> Layout:
    """The graded mesh, with its floor bent into an arc."""
    return _bend(graded(dim, random, focus), random.uniform(0.5, 1.5))


def arc(dim: int, random: Random, focus: Array) -> Layout:
    """Wall cells of aspect 25 to 1,000, outside an arc or inside it."""
    along, layers = (40, 30) if dim == 2 else (9, 20)
    if dim == 2:
        flat = _layout(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, along, layers))
    else:
        flat = _layout(dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, along, along, layers))
    aspect = random.choice([25, 100, 300, 1000])
    heights = np.append(0, np.geomspace(1 / (along * aspect), 1, layers))
    flat.points[:, -1] = heights[np.rint(layers * flat.points[:, -1]).astype(int)]
    return _bend(flat, random.choice([1, -0.5]))


def refined(dim: int, random: Random, focus: Array) -> Layout:
    """Refined two or three times round a point: in half of the cases, the field's own centre."""
    mesh = _box(dim, random, coarsening=1.25)
    centre = focus if random.random() < 0.5 else random.uniform(0.2, 0.8, dim)
    for reach in (0.25, 0.15, 0.08)[: random.integers(2, 4) if dim == 2 else 2]:
        mesh.topology.create_entities(1)
        near = dolfinx.mesh.locate_entities(
            mesh, 1, lambda x, reach=reach: np.linalg.norm(x[:dim].T - centre, axis=1) < reach
        )
        mesh = dolfinx.mesh.refine(mesh, near)[0]
    return _layout(mesh)


def unstructured(dim: int, random: Random, focus: Array) -> Layout:
    """Delaunay cells of shaken points, up to 4 times finer at one side than at the other."""
    n = random.integers(17, 35) if dim == 2 else random.integers(7, 11)
    corners = np.indices((n + 1,) * dim).reshape(dim, -1).T
    centres = np.indices((n,) * dim).reshape(dim, -1).T + 0.5
    points = np.concatenate([corners, centres]) / n
    inside = (points > 0) & (points < 1)
    points += inside * random.uniform(-0.2, 0.2, points.shape) / n
    cells = Delaunay(points).simplices
    rates = random.uniform(-1.4, 1.4, dim)
    if dim == 3:  # bending the lattice afterwards would turn its slivers over
        return Layout(points, cells)
    points = np.expm1(rates * points) / np.expm1(rates)
    return Layout(points, Delaunay(points).simplices)


MESHES = {kind.__name__: kind for kind in (uniform, thin, graded, bent, arc, refined, unstructured)}
