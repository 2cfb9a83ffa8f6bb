"""A whole mesh on rank 0, with all that a remesher must keep of it."""

import itertools

import basix.ufl
import dolfinx
import meshio
import numpy as np
from dolfinx.io.gmsh import MeshData
from scipy.spatial import KDTree

from tracemesh.arrays import Indices, Mask, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.boundary.constraints import Boundary, BoundarySettings
from tracemesh.geometry.boundary.features import unit
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh import tags, versions
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.io import contents as common
from tracemesh.io.cells import SIMPLICES
from tracemesh.io.gather import gather_tags, spread_tags, to_root
from tracemesh.io.groups import outer_facets
from tracemesh.io.medit import TAGS
from tracemesh.parallel import collective_errors, global_any
from tracemesh.remeshing.mmg import failure

#: Medit's reference of an entity that has no tag. The tags follow, in their order.
UNTAGGED = 1
#: A coarse curved boundary changes by a few percent as it is refined. More means a lost part.
GREATEST_CHANGE = 0.1
#: MMG scales the mesh and scales it back, which moves a vertex by less than this fraction of its
#: coordinates, in a thin domain too.
ROUND_OFF = 1e-10
#: Facets that open by less than this angle, in radians, are the two faces of a crack.
FOLDED = 1e-3


def listed(mesh: meshio.Mesh, dim: int) -> tuple[Indices, Indices]:
    """A Medit mesh's entities of a dimension, and their references."""
    simplices, chosen = common.cells_of_type(mesh, SIMPLICES[dim])
    simplices = simplices.reshape(-1, dim + 1)
    first = common.distinct_rows(np.sort(simplices))[0]  # MMG lists an inner edge from both sides
    return simplices[first], np.concatenate(mesh.cell_data[TAGS])[chosen][first]


def edges_of(simplices: Indices) -> Indices:
    """The ends of each simplex's edges, in turn."""
    return simplices[:, list(itertools.combinations(range(simplices.shape[1]), 2))].reshape(-1, 2)


def _sizes(mesh: meshio.Mesh, dim: int) -> Reals:
    """For each reference, a multiple of its length, area or volume."""
    simplices, references = listed(mesh, dim)
    edges = np.diff(mesh.points[simplices], axis=1)
    sizes = np.sqrt(abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
    return np.bincount(abs(references), sizes)[UNTAGGED:]


def _check(old: meshio.Mesh, new: meshio.Mesh) -> None:
    """Refuse a new mesh that has lost part of a region, a boundary or an edge."""
    d = old.points.shape[1]
    for before, after in ((_sizes(old, dim), _sizes(new, dim)) for dim in range(1, d + 1)):
        if len(after) != len(before) or np.any(abs(after - before) > GREATEST_CHANGE * before):
            raise failure("has changed the size of a region, boundary or edge by over 10%")
    outer = outer_facets(new)
    if outer is None or len(common.unlisted(listed(new, d - 1)[0], outer.data)):
        raise failure("gave a mesh with a gap in it")


def _ordered(points: Reals, cells: Indices, references: Indices) -> tuple[Indices, Indices]:
    """The cells as MMG needs them: with equal orientation, and triangles in random order.

    MMG2D does not check the shape of the boundary as it collapses edges. If it met them in their
    order along a curve, it would merge them all into one chord.
    """
    is_turned = np.linalg.det(np.diff(points[cells], axis=1)) < 0
    cells[is_turned, :2] = cells[is_turned, 1::-1]
    order = np.arange(len(cells))
    if points.shape[1] == 2:
        np.random.default_rng(0).shuffle(order)
    return cells[order], references[order]


def _crack_fronts(points: Reals, edges: Indices, facets: Indices) -> Mask:
    """A mask of the edges at which two triangles are folded onto each other.

    MMG fails when it splits one, since the boundary has no normal there.
    """
    rotations = facets[:, [[0, 1, 2], [1, 2, 0], [2, 0, 1]]].reshape(-1, 3)
    start, end, opposite = points[rotations].transpose(1, 0, 2)
    along = unit(end - start)
    wings = unit(np.cross(np.cross(along, opposite - start), along))
    places = common.distinct_rows(np.sort(np.concatenate([edges, rotations[:, :2]])))[1]
    sums = np.zeros((len(places), 3))
    np.add.at(sums, places[len(edges) :], wings)
    return np.linalg.norm(sums[places[: len(edges)]], axis=1) > 2 * np.cos(FOLDED / 2)


class WholeMesh:
    """Making one is collective. On the other ranks than 0, it is empty.

    Attributes:
        contents: The cells, the facets that keep their shape, and in 3D the ridges and the tagged
            edges, with Medit's lists of corners and of required entities.
        fixed_edges: The ends of the edges that must stay as they are.
    """

    def __init__(self, frame: Frame, boundary: Boundary, settings: BoundarySettings) -> None:
        mesh, grid, d = frame.mesh, frame.grid, frame.grid.dim
        comm, strata = grid.comm, boundary.freedom.strata
        given = [each for each in tags.pinned_tags(mesh, settings.pinned) if each.dim < d - 1]
        given += filter(None, [settings.facet_tags, settings.cell_tags])
        self._mesh, self._names = mesh, {each.dim: each.name for each in given}
        self._tagged = {
            dim: gather_tags(mesh.dolfinx, *(each for each in given if each.dim == dim))
            for dim in sorted(self._names)
        }
        points, self._kept = to_root(comm, frame.x[: grid.owned]), to_root(comm, boundary.fixed)
        is_fixed = tags.fixed_nodes(mesh, settings.rule, settings.facet_tags)[: grid.owned]
        # A corner ends a ridge, or is a boundary point that is on none, as the tip of a cone.
        on_ridge = grid.mask_owned(strata[-1].entities.ids.ravel())
        is_corner = strata[-1].at_end | (strata[0].at_end & ~on_ridge)
        lists = {"Corners": to_root(comm, is_corner)}

        # For each dimension from 1 up: the tagged entities, and then the others that must last.
        blocks, references = [], []
        plain = [*(each.entities.ids for each in reversed(strata)), grid.node_ids[grid.cells]]
        for dim, untagged in enumerate((to_root(comm, each) for each in plain), 1):
            tagged, values = self._tagged.get(dim, (untagged[:0], np.empty(0, int)))
            numbers = UNTAGGED + 1 + np.unique(values, return_inverse=True)[1]
            simplices = np.concatenate([tagged, untagged])
            first, places = common.distinct_rows(np.sort(simplices))
            blocks.append(simplices[first])
            references.append(np.append(numbers, np.full(len(untagged), UNTAGGED))[first])
            if dim == d - 2:
                lists["Ridges"] = np.isin(np.arange(len(first)), places[len(tagged) :])
        is_fixed_facet = to_root(comm, is_fixed)[blocks[-2]].all(axis=1)
        lists["RequiredEdges" if d == 2 else "RequiredTriangles"] = is_fixed_facet
        if d == 3:
            lists["RequiredEdges"] = _crack_fronts(points, *blocks[:2])
        fixed_edges = [edges_of(blocks[-2][is_fixed_facet]), blocks[0][lists["RequiredEdges"]]]
        self.fixed_edges = np.concatenate(fixed_edges)
        if global_any(comm, len(common.unlisted(edges_of(blocks[-2]), blocks[0]))):
            raise InputError(
                "The mesh has tagged edges inside a region, which MMG cannot keep: tag facets "
                "that contain them, or pin their vertices in place of the edges."
            )
        blocks[-1], references[-1] = _ordered(points, blocks[-1], references[-1])
        named = list(zip(SIMPLICES[1:], blocks, strict=False))
        self.contents = meshio.Mesh(points, named, cell_data={TAGS: references})
        common.extras(self.contents).medit_lists = {
            name: 1 + np.flatnonzero(mask) for name, mask in lists.items() if mask.any()
        }

    def requiring(self, vertices: Mask) -> meshio.Mesh:
        """The contents, in which these owned vertices must stay too. Collective."""
        required = self._kept | to_root(self._mesh.comm, vertices)
        lists = common.extras(self.contents).medit_lists
        lists.pop("RequiredVertices", None)
        if required.any():
            lists["RequiredVertices"] = 1 + np.flatnonzero(required)
        return self.contents

    def _tags_on(self, new: meshio.Mesh) -> tuple[dict[int, tuple[Indices, Indices]], Indices]:
        """By dimension, the tagged entities of a new mesh and their tags; and its kept vertices."""
        kept, found = self.contents.points[self._kept], {}
        distances, places = KDTree(new.points).query(kept)
        if distances.max(initial=0) > ROUND_OFF * abs(new.points).max(initial=0):
            raise failure("has moved a corner, or a vertex that must stay")
        new.points[places] = kept
        for dim, (old, values) in self._tagged.items():
            if dim == 0:
                found[dim] = places[np.cumsum(self._kept)[old] - 1], values
                continue
            simplices, references = listed(new, dim)
            numbers = references - UNTAGGED - 1
            found[dim] = simplices[numbers >= 0], np.unique(values)[numbers[numbers >= 0]]
        return found, places

    def spread(self, new: meshio.Mesh) -> tuple[MeshData, Mask]:
        """Rank 0's new mesh on all ranks, and a mask of its nodes that had to stay. Collective."""
        old = self._mesh
        comm, d, width = old.comm, old.dim, old.nodes.ufl_dim
        with collective_errors(comm):
            if comm.rank == 0:
                _check(self.contents, new)
            tagged, kept = self._tags_on(new)
        cell_map = old.dolfinx.topology.index_map(d)
        with_ghosts = cell_map.num_ghosts > 0 or cell_map.size_local == cell_map.size_global
        mesh = dolfinx.mesh.create_mesh(
            comm,
            listed(new, d)[0],
            basix.ufl.element("P", old.cell.type, 1, shape=(width,)),
            np.pad(new.points, [(0, 0), (0, width - d)]),
            versions.partitioner(with_ghosts=global_any(comm, with_ghosts)),
        )
        mesh.name, spread = old.dolfinx.name, {}
        for dim, (entities, values) in tagged.items():
            spread[dim] = spread_tags(mesh, dim, entities, values)
            spread[dim].name = self._names[dim]
        data = MeshData(mesh, *(spread.get(d - codimension) for codimension in range(4)), {})
        return data, np.isin(Nodes(mesh).input_numbers, comm.bcast(kept))
