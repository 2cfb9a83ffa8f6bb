"""Brings a distributed mesh to rank 0, for a picture, a serial file or a remesher, and back."""

from collections.abc import Mapping

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np

from tracemesh.arrays import Array, Indices
from tracemesh.exchange import Exchange
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.io.cells import Kind
from tracemesh.io.contents import distinct_rows


def to_root(comm: MPI.Comm, rows: Array) -> Array:
    """The rows of all ranks in turn, on rank 0; elsewhere none. Collective."""
    return Exchange(comm, np.zeros(len(rows), int)).send(rows)


def _on_root(mesh: dolfinx.mesh.Mesh, places: Indices, rows: Array) -> Array:
    exchange = Exchange(mesh.comm, np.zeros(len(places), int))
    return exchange.send(rows)[np.argsort(exchange.send(places))]


def gather_nodes(mesh: dolfinx.mesh.Mesh, nodal: Array) -> Array:
    """Rows by geometry node, on rank 0; elsewhere none. Collective."""
    nodes = Nodes(mesh)
    return _on_root(mesh, nodes.input_numbers[: nodes.owned], nodal[: nodes.owned])


def gather_cells(mesh: dolfinx.mesh.Mesh, cellwise: Array) -> Array:
    """Rows by cell, on rank 0; elsewhere none. Collective."""
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    try:
        places = np.asarray(mesh.topology.original_cell_index)[: cell_map.size_local]
    except RuntimeError:  # a submesh has no input order
        places = np.arange(*cell_map.local_range)
    return _on_root(mesh, places, cellwise[: cell_map.size_local])


def gather(
    mesh: dolfinx.mesh.Mesh, point_data: Mapping[str, Array], cell_data: Mapping[str, Array]
) -> meshio.Mesh:
    """The whole mesh on rank 0; elsewhere an empty one. Collective."""
    nodes = Nodes(mesh)
    inputs = nodes.input_numbers
    kind = Kind.of_cell(nodes.cell.type.name, nodes.cell.degree)
    in_vtk_order = np.argsort(kind.places(nodes.cell.element.points))
    cells = gather_cells(mesh, inputs[nodes.of_cells[:, in_vtk_order]])
    cells = np.searchsorted(gather_nodes(mesh, inputs), cells)
    return meshio.Mesh(
        gather_nodes(mesh, nodes.points()),
        [(kind.name, cells)],
        {name: gather_nodes(mesh, values) for name, values in point_data.items()},
        {name: [gather_cells(mesh, values)] for name, values in cell_data.items()},
    )


def gather_tags(mesh: dolfinx.mesh.Mesh, *tags: dolfinx.mesh.MeshTags) -> tuple[Indices, Indices]:
    """On rank 0, the global nodes of each tagged entity, and its first tag. Collective."""
    dim, entities = tags[0].dim, np.concatenate([each.indices for each in tags])
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, entities)
    nodes = Nodes(mesh).index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
    values = np.concatenate([each.values for each in tags])
    nodes, values = to_root(mesh.comm, nodes), to_root(mesh.comm, values)
    first = distinct_rows(np.sort(nodes))[0]  # ranks share the entities between them
    return nodes[first], values[first]


def spread_tags(
    mesh: dolfinx.mesh.Mesh, dim: int, corners: Indices, values: Indices
) -> dolfinx.mesh.MeshTags:
    """Tags from entities that rank 0 lists, by their corners' input numbers. Collective."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    known, places = np.unique(values, return_inverse=True)  # DOLFINx would send only 32 bits
    local, places = dolfinx.io.distribute_entity_data(mesh, dim, corners, places.astype(np.int32))
    tagged = dolfinx.graph.adjacencylist(local.astype(np.int32))
    found = dolfinx.mesh.meshtags_from_entities(mesh, dim, tagged, places)
    return dolfinx.mesh.meshtags(mesh, dim, found.indices, mesh.comm.bcast(known)[found.values])
