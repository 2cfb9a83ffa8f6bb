"""The conditions on the velocity at the boundary, which facet tags state."""

from collections.abc import Mapping

import dolfinx
import numpy as np

from tracemesh.arrays import Indices, Mask
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.parallel import global_any, global_max, global_min

#: The tag of each condition.
CONDITIONS = {"no-slip": 1, "slip": 2}
#: The names of a box's sides, at the low and the high end of each axis.
SIDES = {
    2: ["left", "right", "bottom", "top"],
    3: ["left", "right", "front", "back", "bottom", "top"],
}


def boundary_facets(mesh: dolfinx.mesh.Mesh) -> Indices:
    """Those that this rank owns. Collective."""
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return dolfinx.mesh.exterior_facet_indices(mesh.topology)


def facet_tags(mesh: dolfinx.mesh.Mesh, values: Indices | Mask) -> dolfinx.mesh.MeshTags:
    """Tags with a value for each of :func:`boundary_facets`."""
    facets = boundary_facets(mesh)
    return dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, facets, values.astype(np.int32))


def _sides_of(mesh: dolfinx.mesh.Mesh, facets: Indices) -> Indices:
    """The side of the bounding box in which each facet lies, or -1. Collective."""
    points, d = Nodes(mesh).coordinates(), mesh.topology.dim
    bounds = np.column_stack([global_min(mesh.comm, points, 0), global_max(mesh.comm, points, 0)])
    corners = points[dolfinx.mesh.entities_to_geometry(mesh, d - 1, facets)]
    gaps = abs(corners[..., None] - bounds).max(axis=1).reshape(-1, 2 * d)
    return np.where(gaps.min(axis=1) <= 1e-12 * np.ptp(bounds, axis=1).max(), gaps.argmin(1), -1)


def of_box(mesh: dolfinx.mesh.Mesh, sides: str, named: Mapping[str, str]) -> dolfinx.mesh.MeshTags:
    """No slip at the top and the bottom, and ``sides`` at the others, unless they are named."""
    chosen = {"bottom": "no-slip", "top": "no-slip", **named}
    by_side = np.array([CONDITIONS[chosen.get(name, sides)] for name in SIDES[mesh.topology.dim]])
    return facet_tags(mesh, by_side[_sides_of(mesh, boundary_facets(mesh))])


def conditions(
    velocity: dolfinx.fem.FunctionSpace, tags: dolfinx.mesh.MeshTags
) -> tuple[list[dolfinx.fem.DirichletBC], dolfinx.mesh.MeshTags | None]:
    """The velocity's Dirichlet conditions, and tags of 1 where slip must be imposed weakly.

    A slip wall in a side of the bounding box holds one component. None means that all do.
    """
    mesh, d = velocity.mesh, velocity.mesh.topology.dim
    facets = boundary_facets(mesh)
    slips, axes = np.isin(facets, tags.find(CONDITIONS["slip"])), _sides_of(mesh, facets) // 2
    held = []
    for axis in range(d):
        part, chosen = velocity.sub(axis), facets[~slips | (axes == axis)]
        dofs = dolfinx.fem.locate_dofs_topological(part, d - 1, chosen)
        held.append(dolfinx.fem.dirichletbc(0.0, dofs, part))
    is_weak = slips & (axes < 0)
    return held, facet_tags(mesh, is_weak) if global_any(mesh.comm, is_weak) else None


def at_one_vertex(pressure: dolfinx.fem.FunctionSpace) -> dolfinx.fem.DirichletBC:
    """Hold a P1 function at the mesh's first vertex, since the pressure's level is free."""
    nodes = Nodes(pressure.mesh)
    is_first = nodes.input_numbers == global_min(pressure.mesh.comm, nodes.input_numbers)
    dofs = np.unique(pressure.dofmap.list[is_first[nodes.of_cells]])
    return dolfinx.fem.dirichletbc(0.0, dofs, pressure)
