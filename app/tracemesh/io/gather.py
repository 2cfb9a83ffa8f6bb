"""Brings a distributed mesh to rank 0 in its input order, for a picture or a serial file."""

from collections.abc import Mapping

import dolfinx
import meshio
import numpy as np

from tracemesh.arrays import Array, Indices
from tracemesh.exchange import Exchange
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.io.cells import Kind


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
