"""Finds the boundaries, and the nodes on them, that the translations of ``periodic`` join."""

from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from tracemesh.arrays import Indices, Reals
from tracemesh.errors import InputError
from tracemesh.exchange import to_boxes
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.geometry.partners import Partners, Periodicity
from tracemesh.parallel import collective_errors, global_any, refuse

#: Partners may miss each other by this fraction of their shortest edge, as after a file's rounding.
MATCH = 1e-3
#: A translation that leaves a facet at a smaller sine than this runs along it.
GRAZING = 1e-6


def _translations(periodic: Any, dim: int) -> Reals:
    """The user's vectors. One alone may stand for a list, and unused coordinates may be 0."""
    try:
        vectors = np.array(periodic, float, ndmin=2)
    except (TypeError, ValueError):
        vectors = np.full((1, 1), np.nan)
    if vectors.size == 0:
        return np.empty((0, dim))
    fits = vectors.ndim == 2 and vectors.shape[1] in (dim, 3) and not vectors[:, dim:].any()
    if not (fits and np.isfinite(vectors).all() and vectors.any(axis=1).all()):
        raise InputError(
            f"periodic must list translations of {dim} numbers that are not all zero, such as "
            f"[{(1, 0, 0)[:dim]}], not {periodic!r}."
        )
    return vectors[:, :dim]


def _nearest(
    comm: MPI.Comm, points: Reals, reach: Reals, ids: Indices, candidates: Reals
) -> tuple[Indices, Reals]:
    """For each point, the id of the nearest candidate on any rank, and the step to it.

    Beyond a point's ``reach``, the step may be infinite.
    """
    exchange, rows = to_boxes(comm, points, reach, candidates)
    asked = exchange.send(points[rows])
    near = KDTree(candidates).query(asked)[1] if len(asked) else np.empty(0, int)
    steps, found = exchange.reply(candidates[near] - asked), exchange.reply(ids[near])
    by_distance = np.argsort(np.linalg.norm(steps, axis=1), kind="stable")
    answered, first = np.unique(rows[by_distance], return_index=True)
    nearest, least_steps = np.full(len(points), -1), np.full(points.shape, np.inf)
    nearest[answered], least_steps[answered] = found[by_distance[first]], steps[by_distance[first]]
    return nearest, least_steps


class _OuterFacets:
    """The grid's facets on the boundary.

    Attributes:
        cells, sides: Each one's simplex, and the vertex of that which it lies opposite.
        normals: Outward, of unit length.
        shortest, longest: Lengths among the edges of its simplex, and of its own.
    """

    def __init__(self, mesh: UserMesh) -> None:
        self._mesh, grid, x = mesh, mesh.grid, mesh.vertex_coordinates()
        self.cells, self.sides = np.nonzero(grid.neighbours < 0)
        corners, own = x[grid.cells[self.cells]], x[grid.facet_nodes(self.cells, self.sides)]
        # The derivative of the volume by the opposite vertex points inward, in a tangled mesh too.
        rows = np.insert(corners - corners[:, :1], 0, 1, axis=2)[:, None].repeat(grid.dim, axis=1)
        rows[np.arange(len(rows)), :, self.sides] = np.eye(grid.dim + 1)[1:]
        inward = np.linalg.det(rows) * grid.orientation[self.cells, None]
        self.normals = -inward / np.linalg.norm(inward, axis=1, keepdims=True)
        first, second = np.triu_indices(grid.dim + 1, 1)
        self.shortest = np.linalg.norm(corners[:, first] - corners[:, second], axis=2).min(axis=1)
        self.longest = np.linalg.norm(own - np.roll(own, 1, axis=1), axis=2).max(axis=1)

    def geometry_nodes(self) -> Indices:
        """The nodes of the mesh's facet that each is, or is part of."""
        return self._mesh.facet_nodes(self.cells, self.sides)


def find_periodicity(mesh: UserMesh, periodic: Any) -> Periodicity | None:
    """Find the partners. Collective.

    Refuses a translation that joins no boundaries, or boundaries whose meshes differ.
    """
    with collective_errors(mesh.comm):
        translations = _translations(() if periodic is None else periodic, mesh.dim)
    if not len(translations):
        return None
    facets, points, index_map = _OuterFacets(mesh), mesh.coordinates(), mesh.nodes.index_map
    ids = index_map.local_to_global(np.arange(len(points), dtype=np.int32))
    labels, pairs = np.zeros(mesh.grid.cells.shape, np.int64), []
    for bit, translation in enumerate(translations):
        named = f"The periodic translation ({', '.join(f'{c:g}' for c in translation)})"
        for way in (translation, -translation):
            joined, found = _join(mesh.comm, facets, points, ids, way, named)
            labels[facets.cells[joined], facets.sides[joined]] |= 1 << bit
            pairs.append(found)
    nodes = Partners(mesh.comm, points[: mesh.nodes.owned], np.concatenate(pairs))
    vertices = nodes if mesh.cell.degree == 1 else _among_vertices(mesh, nodes)
    return Periodicity(nodes, vertices, labels)


def _among_vertices(mesh: UserMesh, partners: Partners) -> Partners:
    """The partners among the geometry nodes that are vertices, in the grid's numbers."""
    grid, points = mesh.grid, mesh.coordinates()
    vertices, ids = (
        mesh.at_vertices(np.arange(len(points)))[: grid.owned],
        grid.node_ids[: grid.owned],
    )
    by_node = np.zeros(mesh.nodes.owned)
    by_node[vertices] = ids
    leader_ids = partners.copy_to_followers(by_node)[vertices].astype(np.int64)
    pairs = np.column_stack([ids, leader_ids])[ids != leader_ids]
    return Partners(mesh.comm, points[vertices], pairs)


def _join(
    comm: MPI.Comm, facets: _OuterFacets, points: Reals, ids: Indices, way: Reals, named: str
) -> tuple[Indices, Indices]:
    """The facets that a translation takes onto the boundary, and their pairs of nodes."""
    sines, nodes = facets.normals @ way / np.linalg.norm(way), facets.geometry_nodes()
    leaving, targets = np.flatnonzero(sines < -GRAZING), np.unique(nodes[sines > GRAZING])
    sources, width = nodes[leaving], nodes.shape[1]
    tolerance = MATCH * np.repeat(facets.shortest[leaving], width)
    reach = np.maximum(np.repeat(facets.longest[leaving], width) / 2, tolerance)
    arrivals = points[sources.ravel()] + way
    partners, steps = _nearest(comm, arrivals, reach, ids[targets], points[targets])
    distances = np.linalg.norm(steps, axis=1)
    matched = (distances <= tolerance).reshape(sources.shape).all(axis=1)
    with np.errstate(invalid="ignore"):
        heights = abs(np.sum(steps * np.repeat(facets.normals[leaving], width, axis=0), axis=1))
    lands = ((heights <= tolerance) & (distances < reach)).reshape(sources.shape).all(axis=1)
    refuse(
        comm,
        lands & ~matched,
        lambda: points[sources].mean(axis=1),
        f"{named} joins boundaries whose vertices differ, for example at {{where}}: mesh them "
        "alike (in Gmsh, with Periodic).",
    )
    if not global_any(comm, matched):
        raise InputError(f"{named} maps no boundary of the mesh onto another: check its length.")
    pairs = np.column_stack([ids[sources.ravel()], partners])
    return leaving[matched], pairs[np.repeat(matched, width)]
