"""The mesh of a two-phase case, with the condition on each of its boundary facets."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

from tracemesh.arrays import Indices
from tracemesh.cases.case import Case
from tracemesh.errors import InputError
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.io import contents as common
from tracemesh.io import selection
from tracemesh.io.loaded import LoadedMesh
from tracemesh.models import walls
from tracemesh.parallel import global_any, on_root


def _labels(domain: LoadedMesh, name: str) -> Indices:
    """On rank 0, the values of ``domain.facet_tags`` that belong to a group."""
    contents, dim = domain.contents, domain.mesh.topology.dim - 1
    facets, dims = domain.tagged(dim), common.cell_dims(contents)
    tags = common.main_tags(contents, domain.roles.tags)[0]
    table = np.column_stack([tags, common.group_table(contents)])
    groups = selection.groups_in(contents, table * (dims == dim)[:, None])
    numbers = [number for (number, _), each in groups.items() if name in (each, str(number))]
    if not numbers:
        known = ", ".join(dict.fromkeys(groups.values())) or "none"
        raise InputError(
            f"boundaries.{name} is not a group of facets in mesh.file. It has: {known}."
        )
    return np.unique(facets.labels[facets.rows[np.isin(table[dims == dim], numbers).any(axis=1)]])


def _from_file(case: Case, comm: MPI.Comm) -> tuple[dolfinx.mesh.Mesh, dolfinx.mesh.MeshTags]:
    domain = LoadedMesh(Path(case["mesh"].file), comm)
    if domain.kind.name not in ("triangle", "tetra"):
        raise InputError(
            f"mesh.file has {domain.kind.name} cells, but the model two-phase needs triangles or "
            "tetrahedra of degree 1: mesh the domain with those."
        )
    UserMesh(domain.mesh)  # which refuses a tangled mesh, even if it is not to move
    facets, tags = walls.boundary_facets(domain.mesh), domain.facet_tags
    values = np.full(len(facets), walls.CONDITIONS["no-slip"])
    for name, condition in case.boundaries.items():
        labels = on_root(comm, lambda name=name: _labels(domain, name))  # type: ignore[misc]
        is_named = np.isin(facets, tags.indices[np.isin(tags.values, labels)])
        if not global_any(comm, is_named):
            raise InputError(
                f"boundaries.{name} lies inside the mesh: name a group on its boundary."
            )
        values[is_named] = walls.CONDITIONS[condition]
    return domain.mesh, walls.facet_tags(domain.mesh, values)


def build(case: Case, comm: MPI.Comm) -> tuple[dolfinx.mesh.Mesh, dolfinx.mesh.MeshTags]:
    """The mesh and the tags of its conditions. Collective."""
    if case["mesh"].file is not None:
        return _from_file(case, comm)
    mesh = case["mesh"].build(comm)
    return mesh, walls.of_box(mesh, case["fluids"].sides, case.boundaries)
