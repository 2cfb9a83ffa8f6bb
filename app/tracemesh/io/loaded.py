"""Turns a file's contents into a distributed DOLFINx mesh with its tags and fields, and back."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np

from tracemesh.arrays import Array, Indices, Reals
from tracemesh.errors import InputError
from tracemesh.exchange import Exchange
from tracemesh.geometry.mesh import versions
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.geometry.periodic import find_periodicity
from tracemesh.io import contents as common
from tracemesh.io import meshfile, periodic
from tracemesh.io.cells import NAMES, Kind
from tracemesh.io.entities import FileEntities, entities, kind_of_cells
from tracemesh.io.gather import gather_cells, gather_nodes, spread_tags
from tracemesh.io.groups import facets_of
from tracemesh.io.roles import Roles
from tracemesh.io.selection import attached
from tracemesh.parallel import collective_errors, on_root


def _dofs(function: dolfinx.fem.Function) -> Indices:
    """The dof of each node, or of each cell."""
    dofs, nodes = function.function_space.dofmap.list, Nodes(function.function_space.mesh)
    if dofs.shape[1] == 1:
        return dofs[:, 0]
    by_node = np.zeros(len(nodes.input_numbers), int)
    by_node[nodes.of_cells] = dofs
    return by_node


def dof_rows(function: dolfinx.fem.Function) -> Reals:
    """A field's values, with a row for each node or for each cell."""
    return function.x.array.reshape(-1, function.function_space.dofmap.bs)[_dofs(function)]


class LoadedMesh:
    """A mesh file in memory. Rank 0 alone holds its ``contents``. Every method is collective.

    Attributes:
        kind: That of its cells.
        roles: Which of the file's data are tags, and which are fields, to be carried.
        remarks: What had to be guessed, in words.
        pinned: Tagged points, tagged edges in 3D, and vertices that the file says must stay.
        periodic: The translations of its periodic links.
    """

    def __init__(
        self,
        path: Path,
        comm: MPI.Comm,
        *,
        field: str | None = None,
        tags: bool = True,
        as_tags: Sequence[str] = (),
        as_fields: Sequence[str] = (),
        remesh: bool = False,
    ) -> None:
        """``field`` is the metric's. Without ``tags``, tagged shapes may move."""
        self._comm, self._functions = comm, dict[tuple[str, bool], dolfinx.fem.Function]()
        self._is_remeshed = remesh
        self._field, self.contents = field, meshio.Mesh(np.empty((0, 3)), [])
        as_fields = [*as_fields, *filter(None, [field])]
        self.kind, self._axes, self._origin, self.roles, self.remarks = on_root(
            comm, lambda: self._read(path, tags, as_tags, as_fields)
        )
        dim = len(self._axes)
        if comm.rank:
            self._used, self._names = np.empty(0, int), list[str]()
            self._cells = entities(self.contents, dim, [])
        self._element = functools.partial(
            basix.ufl.element,
            "P",
            NAMES[self.kind.shape][0],
            self.kind.degree,
            basix.LagrangeVariant.equispaced,
        )
        cells = self._cells.cells.reshape(-1, self.kind.size)
        # ParMETIS hangs if no two cells share a facet.
        is_loose = comm.bcast(comm.rank == 0 and self._is_loose)
        self.mesh = dolfinx.mesh.create_mesh(
            comm,
            np.searchsorted(
                self._used, cells[:, self.kind.places(self._element().basix_element.points)]
            ),
            self._element(shape=(dim,)),
            np.ascontiguousarray(self.contents.points[self._used][:, self._axes]),
            partitioner=versions.on_first_rank(len(cells)) if is_loose else None,
        )
        self._cell_numbers = np.asarray(self.mesh.topology.original_cell_index)
        self._node_numbers = Nodes(self.mesh).input_numbers
        labels = self._fetch(self._cell_numbers, self._cells.labels).astype(np.int32)
        everywhere = np.arange(len(labels), dtype=np.int32)
        self.cell_tags = dolfinx.mesh.meshtags(self.mesh, dim, everywhere, labels)
        self.facet_tags = self.tags(dim - 1)
        self.periodic, linked = self._periodic_sides(dim)
        self.pinned = self._fetch(self._node_numbers, self._pinned(dim, linked)[self._used]) > 0

    def _read(
        self, path: Path, tags: bool, as_tags: Sequence[str], as_fields: Sequence[str]
    ) -> tuple[Kind, list[int], Reals, Roles, list[str]]:
        self.contents = contents = meshfile.read(path)
        kind = kind_of_cells(contents, path)
        dim = kind.points().shape[1]
        try:
            roles = Roles.of(contents, as_tags, as_fields)
        except InputError as error:
            raise InputError(f"{path} {error}.") from None
        self._names = roles.tags if tags else []
        self._cells = entities(contents, dim, self._names)
        self._used = np.unique(self._cells.cells)
        points = contents.points[self._used]
        axes, cells = common.spanning_axes(points, dim), NAMES[kind.shape][1]
        if axes is None:
            raise InputError(
                [
                    f"{path} has no triangles, but only lines that are not on an axis: mesh the "
                    "domain, and in Gmsh put it in a physical group.",
                    f"{path} is a surface mesh (none of x, y and z is constant), which is not "
                    "supported: mesh the volume too, or turn a plane mesh into a coordinate plane.",
                    f"{path} has {cells}, but two coordinates: save it with three.",
                ][dim - 1]
            )
        block = meshio.CellBlock(kind.name, self._cells.cells)
        sharing = np.max(facets_of(block)[1] if dim > 1 else np.bincount(block.data[:, :2].ravel()))
        self._is_loose = sharing == 1
        if dim > 1 and sharing > 2:  # DOLFINx corrupts its memory on such a mesh
            raise InputError(
                f"{path} has a facet of more than two cells: remove those that overlap."
            )
        origin = np.pad(np.median(points, axis=0), (0, 3 - points.shape[1]))
        described = replace(roles, tags=self._names).describe(
            contents, is_remeshed=self._is_remeshed
        )
        return kind, axes, origin, roles, common.extras(contents).remarks + described

    def to_file(self, x: Reals) -> Reals:
        """The file's coordinates of points of shape ``(3, n)``: a plane mesh's lie in its plane."""
        points = np.repeat(self._origin[:, None], x.shape[1], axis=1)
        points[self._axes] = x[: len(self._axes)]
        return points

    def from_file(self, vector: Sequence[float]) -> list[float]:
        """A vector in the mesh's coordinates, from up to three of the file's."""
        whole = np.pad(vector, (0, 3 - len(vector)))
        if np.delete(whole, self._axes).any():
            axes = " and ".join("xyz"[axis] for axis in self._axes)
            raise InputError(
                f"The vector {','.join(f'{c:g}' for c in vector)} leaves the mesh, which extends "
                f"along {axes} alone: give x,y,z, with 0 for the others."
            )
        return whole[self._axes].tolist()

    def _fetch(self, numbers: Indices, rows: Array) -> Reals:
        """Rows of an array that rank 0 holds."""
        shape = self._comm.bcast(rows.shape[1:])
        exchange = Exchange(self._comm, np.zeros(len(numbers), int))
        asked = exchange.send(numbers)
        return exchange.reply(rows[asked].astype(float).reshape(len(asked), *shape))

    def tagged(self, dim: int) -> FileEntities:
        """On rank 0, the file's entities of a dimension, with the labels of their tags."""
        # Gmsh saves every point and edge of a model that has no groups. Those are no tags.
        is_low = dim < len(self._axes) - 1
        names = [name for name in self._names if not (is_low and name == common.ENTITIES)]
        return entities(self.contents, dim, names)

    def tags(self, dim: int) -> dolfinx.mesh.MeshTags:
        """Those labels, for the facets or for a lower dimension."""
        found = self.tagged(dim)
        kept = (found.labels > 0) & np.isin(found.cells, self._used).all(axis=1)
        # Only the corners count, which come first. A file may give no more of a curved facet.
        width = len(self._element().entity_closure_dofs[dim][0])
        corners = found.cells[kept][:, np.arange(width) % found.cells.shape[1]]
        nodes = np.searchsorted(self._used, corners)
        return spread_tags(self.mesh, dim, nodes, found.labels[kept].astype(np.int32))

    def _periodic_sides(self, dim: int) -> tuple[list[list[float]], Indices]:
        """The translations that join boundaries, and on rank 0 the nodes of the other links."""

        def joins_sides(mesh: UserMesh, vector: Reals) -> bool:
            try:
                return bool(find_periodicity(mesh, vector[self._axes]))
            except InputError:  # a link may just copy the mesh of one hole to another
                return False

        if found := self._comm.bcast(periodic.translations(self.contents, dim)):
            mesh = UserMesh(self.mesh, may_be_tangled=True)
            found = [vector for vector in found if joins_sides(mesh, vector)]
        others = periodic.other_nodes(self.contents, found)
        if self._comm.bcast(len(others)):
            self.remarks.append(
                "some periodic links are not translations between boundaries, so their nodes are "
                "fixed"
            )
        return [vector[self._axes].tolist() for vector in found], others

    def _pinned(self, dim: int, linked: Indices) -> Array:
        contents = self.contents
        pinned = contents.point_data.get(common.PINNED, np.zeros(len(contents.points))).copy()
        pinned[linked] = 1
        # A beam or a spring that leaves the mesh stays attached where it is.
        if contents.cells:
            pinned[common.nodes_of(contents, np.flatnonzero(~attached(contents)))] = 1
        for found in map(self.tagged, range(dim - 1)):
            pinned[found.cells[found.labels > 0]] = 1
        return pinned

    def _table(self, name: str, nodal: bool) -> Array:
        """On rank 0, a field's values by used vertex or by cell."""
        if nodal:
            return common.as_rows(self.contents.point_data[name][self._used])
        blocks = [common.as_rows(self.contents.cell_data[name][i]) for i in self._cells.blocks]
        table = np.empty((len(self._cells.cells), blocks[0].shape[1]))
        table[self._cells.rows] = np.concatenate(blocks)
        return table

    def fields(self) -> dict[tuple[str, bool], dolfinx.fem.Function]:
        """All the fields, by their name and by whether they are at the nodes."""
        keys = [(name, True) for name in self.roles.point_fields]
        keys += [(name, False) for name in self.roles.cell_fields]
        return {key: self.function(*key) for key in keys}

    def function(self, name: str, nodal: bool | None = None) -> dolfinx.fem.Function:
        """A field at the nodes or on the cells; by default the first, if the name has both."""
        nodal = name in self.roles.point_fields if nodal is None else nodal
        if (name, nodal) not in self._functions:
            table = np.empty(0) if self._comm.rank else self._table(name, nodal)
            rows = self._fetch(self._node_numbers if nodal else self._cell_numbers, table)
            element = self._element(shape=rows.shape[1:]) if nodal else ("DG", 0, rows.shape[1:])
            function = dolfinx.fem.Function(
                dolfinx.fem.functionspace(self.mesh, element), name=name, dtype=np.float64
            )
            function.x.array.reshape(-1, rows.shape[1])[_dofs(function)] = rows
            self._functions[name, nodal] = function
        return self._functions[name, nodal]

    def collect(self) -> None:
        """Bring the coordinates and the fields, as they are now, into ``contents``."""
        mesh, contents = self.mesh, self.contents
        contents.points[np.ix_(self._used, self._axes)] = gather_nodes(
            mesh, Nodes(mesh).coordinates()
        )
        for (name, nodal), function in self._functions.items():
            rows = dof_rows(function)
            rows = gather_nodes(mesh, rows) if nodal else gather_cells(mesh, rows)
            with collective_errors(self._comm):
                if self._comm.rank == 0:
                    # Data may cover part of the mesh. At their rim, the old values stay.
                    self._store(
                        name, nodal, np.where(np.isnan(rows), self._table(name, nodal), rows)
                    )

    def as_stored(self, name: str, old: Array, new: Reals) -> Array:
        """New rows in the form of a field's old ones. Whole numbers stay so, but the metric's."""
        new = new.reshape(-1, *old.shape[1:])
        if old.dtype.kind == "f" or name == self._field:
            return new.astype(old.dtype if old.dtype.kind == "f" else float)
        ends = (0, 1) if old.dtype == bool else (np.iinfo(old.dtype).min, np.iinfo(old.dtype).max)
        return np.clip(np.rint(new), *ends).astype(old.dtype)

    def _store(self, name: str, nodal: bool, rows: Reals) -> None:
        filled = functools.partial(self.as_stored, name)
        if nodal:
            old = self.contents.point_data[name]
            whole = common.as_rows(old).astype(float)
            whole[self._used] = rows
            self.contents.point_data[name] = filled(old, whole)
            return
        blocks, rows = self.contents.cell_data[name], rows[self._cells.rows]
        for i in self._cells.blocks:
            blocks[i], rows = filled(blocks[i], rows[: len(blocks[i])]), rows[len(blocks[i]) :]
