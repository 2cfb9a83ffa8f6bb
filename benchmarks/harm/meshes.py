"""Seeded meshes of the kinds that users bring, as arrays that are the same on every rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from scipy.spatial import Delaunay

from tracemesh.geometry.mesh import versions

Array = np.ndarray
Random = np.random.Generator
SIMPLICES = ["interval", "triangle", "tetrahedron"]
TENSORS = ["interval", "quadrilateral", "hexahedron"]


@dataclass(frozen=True)
class Layout:
    """A mesh of the unit box, or of its image.

    Attributes:
        to_box: Takes points of shape ``(d, n)`` back to the unit box, where fields are stated.
        stretch: The linear map that made a thin domain of the box.
        cell, degree: The kind of cell, by default a simplex, and the degree of its geometry.
    """

    points: Array
    cells: Array
    to_box: Callable[[Array], Array] = np.asarray
    stretch: Array | None = None
    cell: str = ""
    degree: int = 1

    def build(self, comm: MPI.Comm, **more: Any) -> dolfinx.mesh.Mesh:
        """The mesh, spread over the ranks."""
        dim = self.points.shape[1]
        element = _element(self.cell or SIMPLICES[dim - 1], self.degree, shape=(dim,))
        mine = slice(None if comm.rank == 0 else 0)
        points = np.ascontiguousarray(self.points[mine])
        cells = self.cells[mine].astype(np.int64)
        return dolfinx.mesh.create_mesh(comm, cells, element, points, **more)

    def raised(self, degree: int) -> "Layout":
        """The same straight cells, with the nodes of a higher degree."""
        mesh = self.build(MPI.COMM_SELF)
        space = dolfinx.fem.functionspace(mesh, _element(mesh.topology.cell_name(), degree))
        points = space.tabulate_dof_coordinates()[:, : mesh.geometry.dim].copy()
        return replace(self, points=points, cells=space.dofmap.list.copy(), degree=degree)


def _element(cell: str, degree: int, **more: tuple) -> basix.ufl._ElementBase:
    return basix.ufl.element("P", cell, degree, basix.LagrangeVariant.equispaced, **more)


def _layout(mesh: dolfinx.mesh.Mesh) -> Layout:
    points, cells = mesh.geometry.x[:, : mesh.geometry.dim], versions.cell_nodes(mesh)
    return Layout(points.copy(), cells.copy(), cell=mesh.topology.cell_name())


def lattice(cell: str, *counts: int) -> Layout:
    """DOLFINx's unit interval, square or cube."""
    if len(counts) == 1:
        return _layout(dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, *counts))
    make = (dolfinx.mesh.create_unit_square, dolfinx.mesh.create_unit_cube)[len(counts) - 2]
    return _layout(make(MPI.COMM_SELF, *counts, getattr(dolfinx.mesh.CellType, cell)))


def subdivided(simplices: Layout) -> Layout:
    """A quadrilateral or a hexahedron at each corner of each simplex, as Gmsh makes them."""
    dim = simplices.points.shape[1]
    cell = TENSORS[dim - 1]
    # A new vertex is the centre of a corner and of some of the others.
    chosen = basix.geometry(getattr(basix.CellType, cell)).astype(bool)
    members = []
    for corner in range(dim + 1):
        order = np.roll(simplices.cells, -corner, axis=1)[:, None]
        members.append(np.where(np.insert(chosen, 0, True, axis=1), order, -1))
    sets, cells = np.unique(
        np.sort(np.concatenate(members)).reshape(-1, dim + 1), axis=0, return_inverse=True
    )
    weights = (sets >= 0) / (sets >= 0).sum(axis=1, keepdims=True)
    points = np.einsum("nk,nka->na", weights, simplices.points[sets])
    return Layout(points, cells.reshape(-1, 2**dim), cell=cell)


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


def bend(flat: Layout, curvature: float) -> Layout:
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
    return bend(graded(dim, random, focus), random.uniform(0.5, 1.5))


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
    return bend(flat, random.choice([1, -0.5]))


def refined(dim: int, random: Random, focus: Array) -> Layout:
    """Refined two or three times around a point: in half of the cases, the field's own centre."""
    mesh = _box(dim, random, coarsening=1.25)
    centre = focus if random.random() < 0.5 else random.uniform(0.2, 0.8, dim)
    for reach in (0.25, 0.15, 0.08)[: random.integers(2, 4) if dim == 2 else 2]:
        mesh.topology.create_entities(1)
        near = dolfinx.mesh.locate_entities(
            mesh, 1, lambda x, reach=reach: np.linalg.norm(x[:dim].T - centre, axis=1) < reach
        )
        mesh = dolfinx.mesh.refine(mesh, near)[0]
    return _layout(mesh)


def unstructured(dim: int, random: Random, focus: Array, coarsening: float = 1.0) -> Layout:
    """Delaunay cells of shaken points, up to 4 times finer at one side than at the other."""
    n = round((random.integers(17, 35) if dim == 2 else random.integers(7, 11)) / coarsening)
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
