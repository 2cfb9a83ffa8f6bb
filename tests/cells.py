"""Small meshes of every kind of cell, and measures of them that owe nothing to tracemesh."""

import numpy as np
import ufl
from harm.meshes import bend, lattice

from support import COMM, function, integral

DIMS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
#: Each kind of cell with a degree of its geometry, but for straight triangles and tetrahedra.
KINDS = [
    ("interval", 1),
    ("interval", 2),
    ("quadrilateral", 1),
    ("hexahedron", 1),
    ("triangle", 2),
    ("triangle", 3),
    ("quadrilateral", 2),
    ("quadrilateral", 3),
    ("tetrahedron", 2),
    ("hexahedron", 2),
]


def shuffled(layout):
    """The vertices in a random order, so that edges and faces have every orientation."""
    order = np.random.default_rng(0).permutation(len(layout.points))
    layout.points[order], layout.cells[:] = layout.points.copy(), order[layout.cells]
    return layout


def block(cell, degree=1, comm=COMM, *, curvature=0, n=None):
    """The unit box, or with a curvature a part of a ring."""
    dim = DIMS[cell]
    layout = shuffled(lattice(cell, *[n or (30, 10, 5)[dim - 1]] * dim)).raised(degree)
    return (bend(layout, curvature) if curvature and dim > 1 else layout).build(comm)


def slanted(mesh):
    """A front through the middle of a mesh, that meets its sides at an angle."""
    points = np.concatenate(mesh.comm.allgather(mesh.geometry.x))
    middle, steepness = (points.min(axis=0) + points.max(axis=0)) / 2, 36 / mesh.topology.dim
    return lambda x: np.tanh(steepness * (x.T - middle) @ [0.8, 0.35, 0.45])


def error(mesh, formula, degree=1):
    """The L2 error of interpolation."""
    gap = function(mesh, ("P", degree), formula) - function(mesh, ("P", 4), formula)
    return abs(integral(ufl.inner(gap, gap) * ufl.dx(degree=8))) ** 0.5
