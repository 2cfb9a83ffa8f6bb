# # A Gmsh mesh with a hole and two materials
#
# `plate.msh`, made from `plate.geo`, has a hole and a circular inclusion. Both circles keep their
# shape, so the tags still mean what they did. The argument is the mesh file.

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np
import ufl

import tracemesh
import tracemesh.plotting

# With the `gmsh` package, `dolfinx.io.gmsh.read_from_msh` gives the mesh and its tags in a line.
# meshio does not need that package. Rank 0 passes all cells, and DOLFINx distributes them.

comm = MPI.COMM_WORLD
file = meshio.gmsh.read(sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("plate.msh"))
mine = slice(None if comm.rank == 0 else 0)
triangles = file.get_cells_type("triangle")[mine].astype(np.int64)
element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
mesh = dolfinx.mesh.create_mesh(comm, triangles, element, file.points[mine, :2])


def read_tags(kind: str, dim: int) -> dolfinx.mesh.MeshTags:
    mesh.topology.create_connectivity(dim, 2)
    cells, values = file.get_cells_type(kind), file.get_cell_data("gmsh:physical", kind)
    cells, values = dolfinx.io.distribute_entity_data(
        mesh, dim, cells[mine].astype(np.int64), values[mine].astype(np.int32)
    )
    entities = dolfinx.graph.adjacencylist(cells.astype(np.int32))
    return dolfinx.mesh.meshtags_from_entities(mesh, dim, entities, values)


cell_tags, facet_tags = read_tags("triangle", 2), read_tags("line", 1)
LEFT, HOLE, INCLUSION = 1, 2, 2  # two facet tags, and a cell tag
area = dolfinx.fem.form(1 * ufl.dx(mesh, subdomain_data=cell_tags)(INCLUSION))
before = comm.allreduce(dolfinx.fem.assemble_scalar(area))

# The front crosses the hole and the inclusion. The left boundary is fixed, as for an inflow
# profile. The hole's exact geometry is given, so vertices slide freely on it. The inclusion is
# known only by its facets, so vertices slide on it only while the geometric error does not grow.


def front(x: np.ndarray) -> np.ndarray:
    return np.tanh(30 * (x[1] - 0.5 - 0.15 * np.sin(4 * x[0])))


mover = tracemesh.MeshMover(
    mesh,
    tracemesh.HessianMetric(front),
    cell_tags=cell_tags,
    facet_tags=facet_tags,
    boundary={LEFT: "fixed"},
    surfaces={HOLE: lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.2},
)
report = mover.move()
change = comm.allreduce(dolfinx.fem.assemble_scalar(area)) / before - 1
if comm.rank == 0:
    print(f"{report}\nthe inclusion's area changed by {change:.2%}")
assert report.converged and 0 < abs(change) <= 0.005

tracemesh.plotting.plot_before_after(mover, front, file="gmsh.png")
