"""Meshes that Gmsh makes, and what each format's own program reads from a file."""

import contextlib
from dataclasses import dataclass, field

from mpi4py import MPI

import dolfinx
import dolfinx.io.gmsh
import gmsh
import meshio
import numpy as np
import pyvista

NAMES = {(0, 1): "steel", (0, 2): "Stütze", (1, 5): "the floor", (1, 7): "wall"}  # by codimension


@contextlib.contextmanager
def gmsh_open(**options):
    gmsh.initialize(interruptible=False)
    try:
        for name, value in ({"General.Terminal": 0} | options).items():
            gmsh.option.setNumber(name, value)
        yield gmsh.model
    finally:
        gmsh.finalize()


def two_blocks(path, dim=2, version=4.1, binary=False, change=None, size=None, **options):
    """The unit box in halves of 0.4 and 0.6, with a floor and a wall. ``change`` adds to it."""
    options |= {"Mesh.MeshSizeMax": size or (0.12 if dim == 2 else 0.25)}
    options |= {"Mesh.MshFileVersion": version, "Mesh.Binary": binary}
    with gmsh_open(**options) as model:
        add, depth = (model.occ.addRectangle, []) if dim == 2 else (model.occ.addBox, [1])
        halves = [(dim, add(x, 0, 0, width, 1, *depth)) for x, width in ((0, 0.4), (0.4, 0.6))]
        model.occ.fragment(halves[:1], halves[1:])
        model.occ.synchronize()
        floor, wall = (
            [tag for _, tag in model.getEntitiesInBoundingBox(-1, -1, -1, *high, 2, dim - 1)]
            for high in ((2, 0.01), (0.01, 2))
        )
        for (codim, tag), members in zip(NAMES, ([1], [2], floor, wall), strict=True):
            model.addPhysicalGroup(dim - codim, members, tag, NAMES[codim, tag])
        if change:
            change(model)
        model.mesh.generate(dim)
        gmsh.write(str(path))
    return path


def measures(points, cells):
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / [1, 1, 2, 6][edges.shape[1]]


@dataclass
class Seen:
    """The count of cells, and each group's count and measure by its dimension and tag."""

    cells: int = 0
    groups: dict = field(default_factory=dict)
    names: dict = field(default_factory=dict)

    def add(self, points, cells, tags):
        for tag in set(tags.tolist()) - {0}:
            key, sizes = (cells.shape[1] - 1, tag), measures(points, cells[tags == tag])
            count, size = self.groups.get(key, (0, 0))
            self.groups[key] = count + len(sizes), round(size + sizes.sum(), 9)


def by_gmsh(path):
    with gmsh_open() as model:
        gmsh.open(str(path))
        tags, coordinates, _ = model.mesh.getNodes()
        points = np.zeros((int(tags.max()) + 1, 3))
        points[tags] = coordinates.reshape(-1, 3)
        seen = Seen(len(model.mesh.getElements(model.getDimension())[1][0]))
        groups = {key: model.getEntitiesForPhysicalGroup(*key) for key in model.getPhysicalGroups()}
        seen.names = {key: name for key in groups if (name := model.getPhysicalName(*key))}
        if path.suffix == ".mesh":  # Gmsh takes Medit's tags for entities
            groups = {key: [key[1]] for key in model.getEntities() if key[0]}
        for (dim, tag), entities in groups.items():
            nodes = np.concatenate([n for e in entities for n in model.mesh.getElements(dim, e)[2]])
            cells = nodes.reshape(-1, dim + 1)
            seen.add(points, cells, np.full(len(cells), tag))
    return seen


def by_dolfinx(path):
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "r") as file:
        mesh = file.read_mesh(name="Grid")
        tags = [file.read_meshtags(mesh, name="Grid")]
    dim = mesh.topology.dim
    assert mesh.geometry.dim == dim
    mesh.topology.create_connectivity(dim - 1, dim)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path.with_stem(path.stem + "_facets"), "r") as file:
        tags.append(file.read_meshtags(mesh, name="Grid"))
    seen = Seen(mesh.topology.index_map(dim).size_local, names=_names(meshio.read(path).field_data))
    for each in tags:
        mesh.topology.create_connectivity(each.dim, dim)
        mesh.topology.create_connectivity(dim, each.dim)
        nodes = dolfinx.mesh.entities_to_geometry(mesh, each.dim, each.indices)
        seen.add(mesh.geometry.x, nodes, each.values)
    return seen


def by_dolfinx_gmsh(path):
    data = dolfinx.io.gmsh.read_from_msh(path, MPI.COMM_SELF)
    mesh, dim = data.mesh, data.mesh.topology.dim
    seen = Seen(mesh.topology.index_map(dim).size_local)
    seen.names = {(group.dim, group.tag): name for name, group in data.physical_groups.items()}
    for each in filter(None, [data.cell_tags, data.facet_tags]):
        mesh.topology.create_connectivity(each.dim, dim)
        nodes = dolfinx.mesh.entities_to_geometry(mesh, each.dim, each.indices)
        seen.add(mesh.geometry.x, nodes[:, : each.dim + 1], each.values)
    return seen


def _names(field_data):
    return {(int(value[1]), int(value[0])): name for name, value in field_data.items()}


def by_vtk(path):
    grid = pyvista.read(path)
    tags = grid.cell_data[next(n for n in ("gmsh:physical", "medit:ref") if n in grid.cell_data)]
    seen = Seen(int(np.sum(grid.celltypes == grid.celltypes.max())), names=_names(grid.field_data))
    for kind, cells in grid.cells_dict.items():
        seen.add(np.array(grid.points), cells, np.array(tags)[grid.celltypes == kind])
    return seen


def by_meshio(path):
    contents = meshio.read(path)
    seen = Seen(len(max(contents.cells, key=lambda block: block.dim)))
    for block, tags in zip(contents.cells, contents.cell_data["medit:ref"], strict=True):
        seen.add(contents.points, block.data, tags)
    return seen


#: No program of Medit's own is at hand, so meshio reads its binary files.
CONSUMERS = {
    ".msh": by_gmsh,
    ".xdmf": by_dolfinx,
    ".vtu": by_vtk,
    ".vtk": by_vtk,
    ".mesh": by_gmsh,
    ".meshb": by_meshio,
}
