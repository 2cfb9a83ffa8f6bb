"""What differs between the releases of DOLFINx, and what only its C++ layer offers."""

from typing import Any

import dolfinx
import numpy as np

from tracemesh.arrays import Indices


def coordinate_element(mesh: dolfinx.mesh.Mesh) -> Any:
    """The element that maps the reference cell. From 0.11 on, there is one for each kind."""
    geometry = mesh.geometry
    return geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap


def cell_nodes(mesh: dolfinx.mesh.Mesh) -> Indices:
    """The geometry nodes of each cell."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def is_real(space: dolfinx.fem.FunctionSpace) -> bool:
    """Whether it holds global constants: 0.11's real element, or scifem's DG0 with one dof."""
    return getattr(space.ufl_element(), "is_real", False) or space.dofmap.index_map.size_global == 1


def sub_index_map(index_map: dolfinx.common.IndexMap, chosen: Indices) -> tuple[Any, Indices]:
    """The map of some of the entries, with their owners as they are, and where each came from."""
    return dolfinx.cpp.common.create_sub_index_map(index_map, chosen, False)


def partitioner(*, with_ghosts: bool) -> Any:
    """DOLFINx's own for cells. From 0.11 on, it must be told that two cells share a facet."""
    mode = dolfinx.mesh.GhostMode.shared_facet if with_ghosts else dolfinx.mesh.GhostMode.none
    links = [] if dolfinx.__version__.startswith("0.10") else [2]
    return dolfinx.mesh.create_cell_partitioner(mode, *links)


def on_first_rank(count: int) -> Any:
    """A partitioner that sends this rank's ``count`` cells to rank 0."""
    return lambda *_: dolfinx.graph.adjacencylist(np.zeros((count, 1), np.int32))._cpp_object


def is_same_topology(first: Any, second: Any) -> bool:
    """Tags hold a topology's C++ object in some releases, and its wrapper in others."""
    return getattr(first, "_cpp_object", first) is getattr(second, "_cpp_object", second)
