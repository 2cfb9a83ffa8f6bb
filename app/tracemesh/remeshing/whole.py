"""A whole mesh on rank 0, with all that a remesher must keep of it."""

import meshio
import numpy as np
from dolfinx.mesh import MeshTags
from scipy.spatial import KDTree

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.boundary.constraints import Boundary, BoundarySettings
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh import tags
from tracemesh.io import contents as common
from tracemesh.io.gather import gather_tags, to_root
from tracemesh.io.medit import TAGS
from tracemesh.remeshing.mmg import failure

KINDS = ["vertex", "line", "triangle", "tetra"]
#: Medit's reference of an entity that has no tag. The tags follow, in their order.
UNTAGGED = 1
#: A coarse curved side changes by a few percent as it is refined. More is a part that is lost.
GREATEST_CHANGE = 0.1
#: MMG scales the mesh and scales it back, which moves a vertex by this share of its coordinates.
ROUND_OFF = 1e-13


def _sizes(points: Reals, simplices: Indices) -> Reals:
    """In proportion to their lengths, areas or volumes."""
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    return np.sqrt(abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))


def listed(mesh: meshio.Mesh, dim: int) -> tuple[Indices, Indices]:
    """A Medit mesh's entities of a dimension, and their references."""
    simplices, chosen = common.cells_of_type(mesh, KINDS[dim])
    return simplices.reshape(-1, dim + 1), np.concatenate(mesh.cell_data[TAGS])[chosen]


class WholeMesh:
    """Making one is collective. On the other ranks than 0, it is empty.

    Attributes:
        contents: The cells, the facets that keep their shape, and in 3D the ridges and the tagged
            edges, with Medit's lists of corners and of required entities.
        tags: The user's, by dimension.
    """

    def __init__(self, frame: Frame, boundary: Boundary, settings: BoundarySettings) -> None:
        mesh, grid, d = frame.mesh, frame.grid, frame.grid.dim
        comm, strata = grid.comm, boundary.freedom.strata
        given = {d - 1: settings.facet_tags, d: settings.cell_tags}
        found = tags.pinned_tags(mesh, settings.pinned) | given
        self.tags: dict[int, MeshTags] = {k: v for k, v in found.items() if v is not None}
        self._tagged = {dim: gather_tags(mesh.dolfinx, each) for dim, each in self.tags.items()}
        points, self._kept = to_root(comm, frame.x[: grid.owned]), to_root(comm, boundary.fixed)
        is_fixed = tags.fixed_nodes(mesh, settings.rule, settings.facet_tags)[: grid.owned]
        # A corner ends a ridge, or is a point of a side that is on none, as the tip of a cone.
        on_ridge = grid.mask_owned(strata[-1].entities.ids.ravel())
        is_corner = strata[-1].at_end | (strata[0].at_end & ~on_ridge)
        lists = {"Corners": to_root(comm, is_corner), "RequiredVertices": self._kept}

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
        lists[f"Required{'Edges' if d == 2 else 'Triangles'}"] = to_root(comm, is_fixed)[blocks[-2]].all(axis=1)
        cells = blocks[-1]
        is_turned = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
        cells[is_turned, :2] = cells[is_turned, 1::-1]  # MMG wants them all one way round

        self.contents = meshio.Mesh(
            points, list(zip(KINDS[1:], blocks, strict=False)), cell_data={TAGS: references}
        )
        common.extras(self.contents).medit_lists = {
            name: 1 + np.flatnonzero(mask) for name, mask in lists.items() if mask.any()
        }

    def tags_on(self, new: meshio.Mesh) -> dict[int, tuple[Indices, Indices]]:
        """By dimension, the tagged entities of a new mesh, and their tags. For rank 0.

        This refuses a mesh that has lost anything, and gives kept vertices their very coordinates.
        """
        old, found = self.contents, {}
        distances, places = KDTree(new.points).query(old.points[self._kept])
        if distances.max(initial=0) > ROUND_OFF * abs(old.points).max():
            raise failure("has moved a corner, or a vertex that must stay")
        new.points[places] = old.points[self._kept]
        if 0 in self._tagged:
            vertices, values = self._tagged[0]
            found[0] = places[np.cumsum(self._kept)[vertices] - 1], values

        for dim in range(1, old.points.shape[1] + 1):
            (simplices, references), (old_simplices, old_references) = listed(new, dim), listed(old, dim)
            before = np.bincount(old_references, _sizes(old.points, old_simplices))
            after = np.bincount(references, _sizes(new.points, simplices), len(before))
            is_changed = abs(after[: len(before)] - before) > GREATEST_CHANGE * before
            if len(after) > len(before) or is_changed[UNTAGGED:].any():
                raise failure(f"has changed the size of a region, a side or an edge by over a tenth")
            if dim in self._tagged:
                is_tagged, values = references > UNTAGGED, np.unique(self._tagged[dim][1])
                found[dim] = simplices[is_tagged], values[references[is_tagged] - UNTAGGED - 1]
        return found
