"""Turns a file's contents into a distributed DOLFINx mesh with its tags and fields, and back."""

from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np

from tracemesh.errors import InputError
from tracemesh.io import contents as common
from tracemesh.io import meshfile
from tracemesh.io.gather import gather_cells, gather_nodes
from tracemesh.parallel import Array, Post, on_root, together

_SIMPLICES = ["vertex", "line", "triangle", "tetra"]
_WORDS = {
    "quad": "quadrilaterals",
    "hexahedron": "hexahedra",
    "wedge": "prisms",
    "pyramid": "pyramids",
}


def _check_cells(contents: meshio.Mesh, path: Path) -> int:
    """Refuse, by name, all but straight triangles in a plane and tetrahedra."""
    dim = max(block.dim for block in contents.cells if len(block))
    kinds = {block.type for block in contents.cells if len(block)}
    top = {block.type for block in contents.cells if len(block) and block.dim == dim}
    if curved := sorted(k for k in kinds if k[-1].isdigit() or "LAGRANGE" in k):
        raise InputError(
            f"{path} has curved, second-order cells ({curved[-1]}), which are not supported: "
            "make a first-order mesh (in Gmsh, Mesh.ElementOrder = 1)."
        )
    if other := " and ".join(_WORDS.get(k, k) for k in sorted(kinds - set(_SIMPLICES))):
        found = f"mixed cells, with {other}" if top & set(_SIMPLICES) else other
        raise InputError(
            f"{path} has {found}, which are not supported: mesh the domain with triangles or "
            "tetrahedra alone (in Gmsh, without Recombine)."
        )
    if dim < 2:
        raise InputError(
            f"{path} has no triangles or tetrahedra: mesh the domain, and in Gmsh put it in a "
            "physical group."
        )
    return dim


@dataclass
class _Entities:
    """A file's cells of one dimension, each once, with one number for each set of tags."""

    cells: Array
    rows: Array  # of each of the file's cells: its place in ``cells``
    labels: Array  # 0 where there is no tag
    blocks: list[int]


def _entities(contents: meshio.Mesh, dim: int, tags: list[str]) -> _Entities:
    blocks = [i for i, block in enumerate(contents.cells) if block.dim == dim and len(block)]
    if not blocks:
        return _Entities(np.empty((0, dim + 1), np.int64), np.empty(0, int), np.empty(0, int), [])
    cells = np.concatenate([contents.cells[i].data for i in blocks]).astype(np.int64)
    _, first, rows = np.unique(np.sort(cells), True, True, axis=0)
    rows, first = np.argsort(np.argsort(first))[rows], np.sort(first)
    # Gmsh 2.2 lists a cell once for each of its groups: sum a random number for each tag.
    marks, random = np.zeros(len(first), np.int64), np.random.default_rng(0)
    for name in tags:
        values = np.nan_to_num(
            np.concatenate([contents.cell_data[name][i] for i in blocks])
        ).ravel()
        known, inverse = np.unique(values, return_inverse=True)
        np.add.at(marks, rows, (random.integers(1, 2**48, len(known)) * (known != 0))[inverse])
    labels = np.unique(np.append(0, marks), return_inverse=True)[1][1:]
    return _Entities(cells[first], rows, labels, blocks)


class Domain:
    """A mesh file in memory. Rank 0 alone holds its ``contents``. Every method is collective.

    Attributes:
        fields: The names of the data that vary from place to place, and are carried.
        height: The constant z of a plane mesh.
        pinned: Tagged points, tagged edges in 3D, and vertices that the file says must stay.
    """

    def __init__(
        self, path: Path, comm: MPI.Comm, *, field: str | None = None, tags: bool = True
    ) -> None:
        self._comm, self._functions = comm, dict[str, dolfinx.fem.Function]()
        self.contents = meshio.Mesh(np.empty((0, 3)), [])
        dim, self.height, self.fields = on_root(comm, lambda: self._read(path, field, tags))
        if comm.rank:
            self._used, self._names = np.empty(0, int), list[str]()
            self._cells = _entities(self.contents, dim, [])
        cell = ("triangle", "tetrahedron")[dim - 2]
        self.mesh = dolfinx.mesh.create_mesh(
            comm, np.searchsorted(self._used, self._cells.cells),
            basix.ufl.element("P", cell, 1, shape=(dim,)),
            np.ascontiguousarray(self.contents.points[self._used, :dim]),
        )  # fmt: skip
        self._cell_numbers = np.asarray(self.mesh.topology.original_cell_index)
        self._node_numbers = np.asarray(self.mesh.geometry.input_global_indices)
        labels = self._fetch(self._cell_numbers, self._cells.labels).astype(np.int32)
        everywhere = np.arange(len(labels), dtype=np.int32)
        self.cell_tags = dolfinx.mesh.meshtags(self.mesh, dim, everywhere, labels)
        self.facet_tags = self._facet_tags(dim)
        self.pinned = self._fetch(self._node_numbers, self._pinned(dim)[self._used]) > 0

    def _read(self, path: Path, field: str | None, tags: bool) -> tuple[int, float, list[str]]:
        self.contents = contents = meshfile.read(path)
        dim = _check_cells(contents, path)
        known = [name for name in [*contents.point_data, *contents.cell_data] if ":" not in name]
        if field is not None and field not in known:
            listed = (
                f"its fields are {', '.join(known)}" if known else "it has none, so use --function"
            )
            raise InputError(f"{path} has no field {field!r}: {listed}.")
        marks = [name for name in common.tags_first(contents) if name != field]
        self._names = marks if tags else []
        self._cells = _entities(contents, dim, self._names)
        self._used = np.unique(self._cells.cells)
        points = contents.points[self._used]
        if (
            np.ptp(points[:, dim:] if points.shape[1] > dim else 0)
            > 1e-12 * np.ptp(points, axis=0).max()
        ):
            raise InputError(
                f"{path} is a surface mesh (its z is not constant), which is not supported: mesh "
                "the volume too, or turn a plane mesh into the x-y plane."
            )
        data = contents.point_data | {
            k: v[0] for k, v in contents.cell_data.items() if k not in marks
        }
        fields = [k for k, values in data.items() if values.dtype.kind == "f" or k == field]
        return dim, float(points[0, 2]) if points.shape[1] > dim else 0.0, fields

    def _fetch(self, numbers: Array, rows: Array) -> Array:
        """Rows of an array that rank 0 holds."""
        shape = self._comm.bcast(rows.shape[1:])
        post = Post(self._comm, np.zeros(len(numbers), int))
        asked = post.send(numbers)
        return post.reply(rows[asked].astype(float).reshape(len(asked), *shape))

    def _facet_tags(self, dim: int) -> dolfinx.mesh.MeshTags:
        facets = _entities(self.contents, dim - 1, self._names)
        kept = (facets.labels > 0) & np.isin(facets.cells, self._used).all(axis=1)
        nodes = np.searchsorted(self._used, facets.cells[kept])
        self.mesh.topology.create_connectivity(dim - 1, dim)
        local, labels = dolfinx.io.distribute_entity_data(
            self.mesh, dim - 1, nodes, facets.labels[kept].astype(np.int32)
        )
        entities = dolfinx.graph.adjacencylist(local.astype(np.int32))
        return dolfinx.mesh.meshtags_from_entities(self.mesh, dim - 1, entities, labels)

    def _pinned(self, dim: int) -> Array:
        contents = self.contents
        pinned = contents.point_data.get(common.PINNED, np.zeros(len(contents.points))).copy()
        # Gmsh saves every point and edge of a model that has no groups. Those are no tags.
        names = [name for name in self._names if name != "gmsh:geometrical"]
        for low in range(dim - 1):
            entities = _entities(contents, low, names)
            pinned[entities.cells[entities.labels > 0]] = 1
        return pinned

    def _table(self, name: str) -> Array:
        """On rank 0, a field's values by used vertex or by cell."""
        if name in self.contents.point_data:
            return common.as_rows(self.contents.point_data[name][self._used])
        blocks = [common.as_rows(self.contents.cell_data[name][i]) for i in self._cells.blocks]
        table = np.empty((len(self._cells.cells), blocks[0].shape[1]))
        table[self._cells.rows] = np.concatenate(blocks)
        return table

    def function(self, name: str) -> dolfinx.fem.Function:
        """A field as a P1 or a DG0 Function."""
        if name not in self._functions:
            nodal = self._comm.bcast(name in self.contents.point_data)
            table = np.empty(0) if self._comm.rank else self._table(name)
            rows = self._fetch(self._node_numbers if nodal else self._cell_numbers, table)
            element = ("P", 1, rows.shape[1:]) if nodal else ("DG", 0, rows.shape[1:])
            function = dolfinx.fem.Function(
                dolfinx.fem.functionspace(self.mesh, element), name=name
            )
            function.x.array.reshape(-1, rows.shape[1])[self._dofs(function)] = rows
            self._functions[name] = function
        return self._functions[name]

    def _dofs(self, function: dolfinx.fem.Function) -> Array:
        """The dof of each node, or of each cell."""
        dofs = function.function_space.dofmap.list
        if dofs.shape[1] == 1:
            return dofs[:, 0]
        by_node = np.zeros(len(self._node_numbers), int)
        by_node[self.mesh.geometry.dofmaps[0]] = dofs
        return by_node

    def collect(self) -> None:
        """Bring the coordinates and the fields, as they are now, into ``contents``."""
        mesh, contents, dim = self.mesh, self.contents, self.mesh.topology.dim
        contents.points[self._used, :dim] = gather_nodes(mesh, mesh.geometry.x[:, :dim])
        for name, function in self._functions.items():
            dofmap = function.function_space.dofmap
            rows = function.x.array.reshape(-1, dofmap.bs)[self._dofs(function)]
            nodal = dofmap.list.shape[1] > 1
            rows = gather_nodes(mesh, rows) if nodal else gather_cells(mesh, rows)
            with together(self._comm):
                if self._comm.rank == 0:
                    # Data may cover part of the mesh. At their rim, the old values stay.
                    self._store(name, np.where(np.isnan(rows), self._table(name), rows))

    def _store(self, name: str, rows: Array) -> None:
        def as_float(values: Array) -> Array:
            return values.astype(values.dtype if values.dtype.kind == "f" else float)

        if name in self.contents.point_data:
            values = self.contents.point_data[name] = as_float(self.contents.point_data[name])
            values[self._used] = rows.reshape(values[self._used].shape)
            return
        blocks = self.contents.cell_data[name] = list(map(as_float, self.contents.cell_data[name]))
        rows = rows[self._cells.rows]
        for i in self._cells.blocks:
            blocks[i], rows = (
                rows[: len(blocks[i])].reshape(blocks[i].shape).astype(blocks[i].dtype),
                rows[len(blocks[i]) :],
            )
