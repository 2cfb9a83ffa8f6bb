"""A mesh of simplices as the last columns of a checkpoint's table. Every call is collective.

For each corner of a cell they hold the vertex's number, the tag of the facet opposite it or 0, and
its coordinates.
"""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.exchange import Exchange
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.io import checkpoint
from tracemesh.parallel import global_max


def _facets_of_cells(mesh: dolfinx.mesh.Mesh) -> Indices:
    """Basix numbers the facets of a simplex as the corners opposite them."""
    d = mesh.topology.dim
    mesh.topology.create_connectivity(d, d - 1)
    return mesh.topology.connectivity(d, d - 1).array.reshape(-1, d + 1)


def columns(mesh: dolfinx.mesh.Mesh, x: Reals | None, tags: dolfinx.mesh.MeshTags) -> Reals:
    """A row for each local cell, with the coordinates ``x`` if they are given."""
    nodes, facets = Nodes(mesh), _facets_of_cells(mesh)
    values = np.zeros(facets.max(initial=0) + 1)
    values[tags.indices] = tags.values
    corners = (nodes.coordinates() if x is None else x)[nodes.of_cells]
    rows: Reals = np.dstack([nodes.input_numbers[nodes.of_cells], values[facets], corners])
    return rows.reshape(len(rows), (nodes.dim + 1) * (nodes.dim + 2))


def read(
    path: Path, comm: MPI.Comm, header: dict[str, Any]
) -> tuple[dolfinx.mesh.Mesh, dolfinx.mesh.MeshTags]:
    """The mesh that a checkpoint holds, and its facet tags."""
    d = header["mesh_dim"]

    def by_corner(table: Reals) -> Reals:
        return table[:, -(d + 1) * (d + 2) :].reshape(-1, d + 2)

    corners = by_corner(checkpoint.read_block(path, comm, header))
    numbers = corners[:, 0].astype(np.int64)
    # DOLFINx takes the vertices in their order, so each rank collects a range of them.
    exchange = Exchange(comm, numbers * comm.size // int(global_max(comm, numbers) + 1))
    first = np.unique(exchange.send(numbers), return_index=True)[1]
    element = basix.ufl.element("P", ("triangle", "tetrahedron")[d - 2], 1, shape=(d,))
    points = exchange.send(corners[:, 2:])[first]
    mesh = dolfinx.mesh.create_mesh(comm, numbers.reshape(-1, d + 1), element, points)

    values = by_corner(checkpoint.read_table(path, mesh, header))[:, 1].astype(np.int32)
    facets, first = np.unique(_facets_of_cells(mesh).ravel()[values > 0], return_index=True)
    return mesh, dolfinx.mesh.meshtags(mesh, d - 1, facets, values[values > 0][first])
