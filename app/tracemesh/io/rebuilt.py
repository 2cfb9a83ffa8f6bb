"""A file's contents for a new mesh of its domain, with the tags and the names of the old one."""

from collections.abc import Mapping

import dolfinx
import meshio
import numpy as np
import scipy.sparse
from dolfinx.io.gmsh import MeshData

from tracemesh.arrays import Indices, Mask
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.io import contents as common
from tracemesh.io.cells import SIMPLICES
from tracemesh.io.entities import FileEntities
from tracemesh.io.gather import gather_tags, to_root
from tracemesh.io.loaded import LoadedMesh, dof_rows


def _listed_like(old: FileEntities, labels: Indices) -> tuple[Indices, Indices]:
    """For each row of the new file: its entity, and a row of the old file with the same tags.

    A file may list an entity once for each of its groups, and then so does the new one.
    """
    examples = np.unique(old.labels, return_index=True)[1]
    rows = np.flatnonzero(np.isin(old.rows, examples))
    by_label = scipy.sparse.csr_array((np.ones(len(rows)), (old.labels[old.rows[rows]], rows)))
    return by_label[labels].nonzero()


def rebuild(
    domain: LoadedMesh,
    data: MeshData,
    fields: Mapping[tuple[str, bool], dolfinx.fem.Function],
    pinned: Mask,
) -> meshio.Mesh:
    """On rank 0, the new contents. Collective.

    Args:
        domain: The old file.
        data: The new mesh, with the old one's labels as its tags.
        fields: Functions on it, by their name and by whether they are at the vertices.
        pinned: A mask of its nodes that must stay.
    """
    mesh, nodes, old = data.mesh, Nodes(data.mesh), domain.contents
    comm, d, cell_count = mesh.comm, nodes.dim, mesh.topology.index_map(nodes.dim).size_local
    points, pinned = (to_root(comm, rows[: nodes.owned]) for rows in (nodes.points(), pinned))
    values = {
        (name, nodal): to_root(comm, dof_rows(function)[: nodes.owned if nodal else cell_count])
        for (name, nodal), function in fields.items()
    }
    cells = data.cell_tags
    own = dolfinx.mesh.meshtags(mesh, d, cells.indices[:cell_count], cells.values[:cell_count])
    tags = filter(None, [data.peak_tags, data.ridge_tags, data.facet_tags, own])
    tagged = {each.dim: gather_tags(mesh, each) for each in tags}
    if comm.rank:
        return old

    kept = [*domain.roles.tags, *domain.roles.cell_fields, common.ENTITIES]
    blocks, cell_data = [], {name: list[np.ndarray]() for name in old.cell_data if name in kept}
    for dim, (simplices, labels) in tagged.items():
        if dim < d:  # only the cells are listed without a tag too
            simplices, labels = simplices[labels > 0], labels[labels > 0]
        if not len(labels):
            continue
        entities = domain.tagged(dim)
        chosen, like = _listed_like(entities, labels)
        blocks.append((SIMPLICES[dim], simplices[chosen]))
        for name, by_block in cell_data.items():
            column = np.concatenate([old.cell_data[name][i] for i in entities.blocks])
            if (name, False) not in values:
                by_block.append(column[like])
            elif dim == d:
                by_block.append(domain.as_stored(name, column, values[name, False][chosen]))
            else:
                by_block.append(common.blank(len(chosen), column))
    new = meshio.Mesh(
        domain.to_file(points.T).T[:, : old.points.shape[1]],
        blocks,
        {k: domain.as_stored(k, old.point_data[k], v) for (k, nodal), v in values.items() if nodal},
        cell_data,
        old.field_data,
    )
    _hand_on_extras(old, new, pinned)
    return new


def _hand_on_extras(old: meshio.Mesh, new: meshio.Mesh, pinned: Mask) -> None:
    """Mark the node sets anew from their groups, and list what the new mesh lacks."""
    before, after = common.extras(old), common.extras(new)
    after.minor_groups, after.only_in_own_format = before.minor_groups, before.only_in_own_format
    if before.medit_lists and pinned.any():
        after.medit_lists["RequiredVertices"] = 1 + np.flatnonzero(pinned)
    nodes: dict[str, Mask] = {}
    table, dims = common.group_table(new), common.cell_dims(new)
    for name, (number, dim) in common.tag_names(new).items():
        members = np.flatnonzero((table == number).any(axis=1) & (dims == dim))
        mask = nodes.setdefault(common.first_name(name), np.zeros(len(new.points), bool))
        mask[common.nodes_of(new, members)] = True
    kept = {name for name, mask in nodes.items() if mask.any()}
    new.point_data |= {
        k: nodes[v].astype(np.int32) for k, v in before.node_sets.items() if v in kept
    }
    lost = sorted({*nodes, *before.node_sets.values()} - kept) if table.any() else []
    if lost := lost + (["the periodic links"] if before.periodic_links else []):
        after.notes.append(f"the new mesh lacks {', '.join(lost)}")
