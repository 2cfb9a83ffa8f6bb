"""Seeded poor and tangled meshes. Gmsh makes them, so that its own optimisers can be run too."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx.io.gmsh
import gmsh
import numpy as np
from scipy.spatial import KDTree

occ = gmsh.model.occ


def square() -> None:
    occ.addRectangle(0, 0, 0, 1, 1)


def cube() -> None:
    occ.addBox(0, 0, 0, 1, 1, 1)


def plate() -> None:
    """A square with a round hole and a slender one."""
    holes = [occ.addDisk(0.3, 0.35, 0, 0.2, 0.2), occ.addDisk(0.62, 0.78, 0, 0.3, 0.06)]
    occ.cut([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, hole) for hole in holes])


def cavity() -> None:
    """A cube with a spherical hole."""
    occ.cut([(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addSphere(0.5, 0.5, 0.5, 0.4))])


def bracket() -> None:
    """A block with two bores."""
    bores = [
        occ.addCylinder(0.3, 0.3, -1, 0, 0, 3, 0.2),
        occ.addCylinder(0.78, -1, 0.2, 0, 3, 0, 0.13),
    ]
    occ.cut([(3, occ.addBox(0, 0, 0, 1, 0.6, 0.4))], [(3, bore) for bore in bores])


def pipe() -> None:
    """A quarter of a hollow torus."""
    outer, inner = (occ.addTorus(0, 0, 0, 0.7, radius, angle=np.pi / 2) for radius in (0.3, 0.22))
    occ.cut([(3, outer)], [(3, inner)])


def ring() -> None:
    occ.addTorus(0, 0, 0, 0.5, 0.2)


@dataclass(frozen=True)
class Case:
    """A mesh of a part, without Gmsh's optimisers.

    Attributes:
        size: That of the cells.
        cells: ``"simplices"``, ``"recombined"``, ``"subdivided"``, or ``"lattice"`` of squares or
            cubes, or ``"split"``, which is that lattice in simplices.
        shake: How far each inner node is displaced along each axis at most, in shortest edges.
    """

    part: Callable[[], None]
    size: float
    cells: str = "simplices"
    degree: int = 1
    shake: float = 0.0

    def __str__(self) -> str:
        words = [self.part.__name__, f"{self.size:g}", self.cells]
        words += [f"degree {self.degree}"] if self.degree > 1 else []
        return " ".join(words + ([f"shaken {self.shake:g}"] if self.shake else []))

    @contextmanager
    def model(self, seed: int = 0) -> Iterator[int]:
        """Make it Gmsh's current model, and give its dimension."""
        gmsh.initialize(interruptible=False)
        try:
            options = {"MeshSizeMax": self.size, "MeshSizeFromPoints": 0, "RandomSeed": seed + 1}
            options |= {"Optimize": 0, "Smoothing": 0, "ElementOrder": self.degree}
            options |= {"RecombineAll": self.cells == "recombined", "RecombinationAlgorithm": 3}
            gmsh.option.setNumber("General.Terminal", 0)
            self.part()
            occ.synchronize()
            dim = gmsh.model.getDimension()
            options["SubdivisionAlgorithm"] = dim - 1 if self.cells == "subdivided" else 0
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            if self.cells in ("lattice", "split"):
                gmsh.model.mesh.setTransfiniteAutomatic(recombine=self.cells == "lattice")
            gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)])
            gmsh.model.mesh.generate(dim)
            gmsh.model.mesh.renumberNodes()
            if self.shake:
                _shake(dim, self.shake, np.random.default_rng(seed))
            yield dim
        finally:
            gmsh.finalize()


def _shake(dim: int, amount: float, random: np.random.Generator) -> None:
    tags, points, _ = gmsh.model.mesh.getNodes(dim, -1)
    everywhere = gmsh.model.mesh.getNodes()[1].reshape(-1, 3)
    points = points.reshape(-1, 3)
    spacings = KDTree(everywhere).query(points, k=2)[0][:, 1:]
    points[:, :dim] += amount * spacings * random.uniform(-1, 1, (len(tags), dim))
    place(tags, points)


def place(tags: np.ndarray, points: np.ndarray) -> None:
    """Move nodes of the current model. Gmsh takes them one at a time."""
    for tag, point in zip(tags, points, strict=True):
        gmsh.model.mesh.setNode(tag, point, [])


def to_dolfinx(dim: int, comm: MPI.Comm) -> dolfinx.mesh.Mesh:
    """The current model of rank 0."""
    return dolfinx.io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=dim).mesh


CASES = [
    *(Case(square, 0.05, cells, shake=s) for cells in ("split", "lattice") for s in (0.3, 1.5)),
    *(Case(cube, 0.125, cells, shake=s) for cells in ("split", "lattice") for s in (0.2, 1.5)),
    *(Case(plate, 0.04, shake=s) for s in (0, 0.3, 3)),
    *(Case(plate, 0.04, cells, shake=s) for cells in ("recombined", "subdivided") for s in (0, 1)),
    *(Case(part, 0.08) for part in (cube, cavity, bracket, pipe, ring)),
    *(Case(part, 0.08, shake=1) for part in (cavity, bracket)),
    *(Case(part, 0.2, "subdivided", shake=s) for part, s in ((cube, 0.5), (cavity, 0))),
    *(Case(plate, 0.15, c, degree) for c in ("simplices", "subdivided") for degree in (2, 3)),
    *(Case(plate, 0.06, cells, 2, shake=1) for cells in ("simplices", "subdivided")),
    *(Case(part, size, degree=2) for part in (cavity, bracket, pipe, ring) for size in (0.2, 0.12)),
    Case(cavity, 0.3, degree=3),
    Case(cube, 0.25, "lattice", 2, shake=0.7),
]
