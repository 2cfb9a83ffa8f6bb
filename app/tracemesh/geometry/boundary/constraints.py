"""The constraints on the vertices, by which boundaries and interfaces keep their shape."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.geometry.boundary.coincident import coincident_nodes
from tracemesh.geometry.boundary.curved import CurvedBoundary, FacetsAtNodes
from tracemesh.geometry.boundary.curving import Curving
from tracemesh.geometry.boundary.freedom import Freedom, held_facets
from tracemesh.geometry.boundary.projection import Projection
from tracemesh.geometry.boundary.shapes import ExactGeometry
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh import tags
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.geometry.partners import Periodicity
from tracemesh.parallel import global_max, global_sum

#: The weight of sliding in a curved piece's straight direction, against 1 in its curved one.
STRAIGHT_WAY = 1e-4
#: A bend this much gentler than the sharpest one is round-off, and has no direction.
NO_BEND = 1e-8
#: A node that is off its surface by this fraction of the domain's size has been moved off it.
OFF_SURFACE = 1e-8
#: A node that was put on a curved boundary lies on it to this fraction of the input facets'
#: distance from it.
ON_CURVED = 0.02


@dataclass(frozen=True, kw_only=True)
class BoundarySettings:
    """The arguments of ``MeshMover`` that say what keeps its shape. ``rule`` is ``boundary``.

    With ``is_trusted``, the ``surfaces`` are known to match their boundaries, however far off.
    With ``frees_poor_cells``, the vertices of cells that the grid cannot represent may move too.
    """

    rule: tags.BoundaryRule = "slide"
    cell_tags: tags.MeshTags | None = None
    facet_tags: tags.MeshTags | None = None
    pinned: tags.Pin | Sequence[tags.Pin | None] | None = None
    surfaces: Mapping[int, Any] | None = None
    feature_angle: float = 30.0
    is_trusted: bool = False
    frees_poor_cells: bool = False


class Boundary(Projection):
    """The constraints on a mesh's vertices, found from its input coordinates.

    What acts on shifts of ξ (``projectors``, ``bending``) is unstretched, as ξ is.

    Attributes:
        input_nodes, input_x: The input coordinates of the geometry nodes, and of the vertices.
        physical: The projectors in physical coordinates.
        freedom: How each owned node may move, and the pieces, ridges and corners that decide it.
        fixed: A mask of the owned nodes that may not move at all.
        is_held: Whether sliding on its curved parts must be bounded by springs.
        regions: Each simplex's region, numbered from 0.
        curved: A mask of the owned nodes on smooth curved boundaries, fixed ones included.
        loose: A mask of each simplex's inner facets that do not keep their shape.
        curving: What places the other nodes of curved cells, or None.
        curved_boundary: The curved pieces on which vertices slide, or None. Only with them are
            there:
        bending: For each owned node on a curved piece, a tensor of size up to 1 that is large
            in the directions in which sliding cuts corners. Elsewhere 0.
        guarded_bending: The same on the pieces whose error must not grow, and of size 1 however
            gently they bend: a curved boundary's error is judged against its own.
    """

    def __init__(
        self,
        mesh: UserMesh,
        settings: BoundarySettings,
        unstretching: Reals,
        periodicity: Periodicity | None = None,
        *,
        lenient: bool = False,
        original: "Boundary | None" = None,
        curved_of: "Boundary | None" = None,
    ) -> None:
        """With ``lenient``, vertices also slide at cracks and at weak corners: see ``Freedom``.

        With ``original``, these are the constraints of a moving domain, in the shape that it has
        now. Vertices that were fixed remain so, and on curved boundaries they slide only in
        straight directions. With ``curved_of`` too, those boundaries are classified as they were
        there: from cells that a piston has flattened, a smooth one would seem full of ridges.
        """
        grid = mesh.grid
        self.unstretching, facet_tags = unstretching, settings.facet_tags
        self._mesh, self.input_nodes = mesh, mesh.coordinates()
        self.input_x = x = mesh.at_vertices(self.input_nodes)
        self.regions = tags.of_cells(mesh, settings.cell_tags)
        self._region_count = grid.comm.allreduce(self.regions.max(initial=0), max) + 1
        marks = tags.of_facets(mesh, facet_tags)
        shapes = ExactGeometry(mesh, None if original else settings.surfaces, facet_tags)
        named_marks = tags.numbers_of(mesh, facet_tags, shapes.tags)
        facets, cells, sides = held_facets(
            mesh,
            regions=self.regions,
            marks=marks,
            named_marks=named_marks,
            joined=periodicity.labels if periodicity else None,
        )

        if original:
            fixed = original.fixed | original.beside_dragged(x)[: grid.owned]
        else:
            fixed = tags.fixed_nodes(mesh, settings.rule, facet_tags)
            if not settings.frees_poor_cells:
                fixed |= mesh.rigid_vertices()
            fixed = (fixed | tags.pinned_nodes(mesh, settings.pinned, facet_tags))[: grid.owned]
            if not lenient:
                fixed |= coincident_nodes(grid, x)
        freedom = Freedom(
            grid,
            facets,
            fixed=fixed,
            feature_angle=np.radians(settings.feature_angle),
            unstretching=unstretching,
            # A boundary that bends would otherwise gain and lose corners from step to step.
            weak_corners=not lenient and original is None,
        )
        rulings, on_curved = None, np.zeros(grid.owned, bool)
        self._all_curved: list[CurvedBoundary] = []
        if original and original.curved_boundary and curved_of:
            freedom.take_over(curved_of.freedom, original.curved_boundary.touched)
            if curved_of.curved_boundary:
                self._all_curved.append(
                    curved_of.curved_boundary.only_for(original.curved_boundary.touched)
                )
                on_curved[curved_of.curved_boundary.nodes] = original.curved_boundary.touched[
                    curved_of.curved_boundary.nodes
                ]
        elif original and original.curved_boundary:
            rulings = freedom.close_bends(original.curved_boundary.nodes, unstretching)
        self.freedom: Freedom = freedom
        self.curved, self.is_held = freedom.curved, original is None
        self.fixed: Mask = freedom.constraints == grid.dim
        is_free = grid.fill_ghosts(freedom.constraints)[grid.cells] < grid.dim
        self.loose = (is_free.sum(axis=1, keepdims=True) > is_free) & (marks == 0)
        self.loose &= grid.across(self.regions) == self.regions[:, None]
        constrained = np.flatnonzero(grid.fill_ghosts(freedom.constraints))
        super().__init__(grid, constrained, grid.fill_ghosts(freedom.unstretched)[constrained])
        self.physical = grid.fill_ghosts(freedom.physical)[constrained]

        self._facets = cells, sides

        self.curved_boundary: CurvedBoundary | None = None
        if curves := freedom.curves():
            at_nodes = FacetsAtNodes(grid, facets)
            if not settings.is_trusted:
                shapes.check(x, freedom.constraints < grid.dim, at_nodes.lengths)
            self.curved_boundary = CurvedBoundary(grid, x, curves, shapes, at_nodes)
            self._all_curved.append(self.curved_boundary)
            if rulings is not None:
                self.curved_boundary.extend(rulings)
            on_curved[self.curved_boundary.nodes] = True
            self.bending, own_bending = self._bending(freedom, on_curved)
            self.guarded_bending = own_bending * self.curved_boundary.guarded[:, None, None]
        # The other constrained nodes stay on their first planes, lines or points.
        self._straight = np.flatnonzero((freedom.constraints > 0) & ~on_curved)
        self._straight_projectors = freedom.physical[self._straight]

        self.curving: Curving | None = None
        if mesh.cell.degree > 1:
            self.curving = Curving(
                mesh,
                freedom.strata,
                cells=cells,
                sides=sides,
                free=grid.fill_ghosts(freedom.constraints) < grid.dim,
                shapes=shapes,
                periodic=periodicity.nodes if periodicity else None,
            )

        # Vertices that begin off their exact geometry are put on it, which is no drift.
        nodes = self.snap(x[: grid.owned].copy()) if shapes.tags else self.input_nodes
        self._input_sizes = self._sizes(mesh.at_vertices(nodes), mesh.measure(nodes).volumes)

    def held_nodes(self) -> Mask:
        """A mask of the constrained vertices, and of the held facets' other nodes. Collective."""
        mesh = self._mesh
        vertices = mesh.at_vertices(np.arange(len(self.input_nodes)))[self.nodes]
        return mesh.mark(np.append(mesh.facet_nodes(*self._facets), vertices))

    def beside_dragged(self, x: Reals) -> Mask:
        """The vertices of flat boundaries next to a corner or ridge that has left them. Collective.

        The boundary has a kink there, which sliding would remove.
        """
        grid, slid = self._grid, x - self.input_x
        closed = np.zeros((grid.size, grid.dim, grid.dim))
        closed[self.nodes] = np.eye(grid.dim) - self.physical
        facets = grid.facet_nodes(*self._facets)
        counts = np.einsum("naa->n", closed).round()[facets]
        # For each facet: how far its vertex j is off the plane or the line of its vertex i.
        gaps = abs(np.einsum("fiab,fjb->fija", closed[facets], slid[facets])).max(axis=3)
        is_off = gaps > OFF_SURFACE * grid.extent(x)
        is_dragged = (is_off & (counts[:, :, None] < counts[:, None, :])).any(axis=2)
        beside = grid.mark(facets[is_dragged & ~np.einsum("fii->fi", is_off)])
        return beside & (grid.fill_ghosts(self.curved) == 0)

    def _bending(self, freedom: Freedom, on_curved: Mask) -> tuple[Reals, Reals]:
        """The unstretched curvature tensors, relative to the sharpest one and to their own size."""
        stretching, projectors = np.linalg.inv(self.unstretching), freedom.unstretched
        bending = projectors @ (stretching @ freedom.bending @ stretching) @ projectors
        sizes = np.einsum("naa->n", bending)[:, None, None]
        sharpest = max(global_max(self._grid.comm, sizes[on_curved]), 1e-300)
        straight = STRAIGHT_WAY * projectors
        overall = (bending / sharpest + straight) * on_curved[:, None, None]
        return overall, bending / (sizes + NO_BEND * sharpest) + straight

    def _straight_places(self, points: Reals) -> Reals:
        first = self.input_x[self._straight]
        shifts = np.einsum("nab,nb->na", self._straight_projectors, points[self._straight] - first)
        return first + shifts

    def snap_to_curved(self, points: Reals) -> None:
        """Put the owned vertices that slide on curved pieces on those, in place. Collective."""
        if not self._all_curved:
            return
        before = points[self._straight]
        for curved_boundary in self._all_curved:
            curved_boundary.snap(points)
        # The nodes beside a curved boundary are taken along, but must stay on their own planes and
        # lines.
        taken_along = points[self._straight] - before
        allowed = np.einsum("nab,nb->na", self._straight_projectors, taken_along)
        points[self._straight] = before + allowed

    def snap_vertices(self, points: Reals) -> Reals:
        """Put the owned vertices on their surfaces, in place, and return them. Collective."""
        self.snap_to_curved(points)
        points[self._straight] = self._straight_places(points)
        if self._grid.periodic:
            self._grid.periodic.align(points)
        return points

    def snap(self, points: Reals) -> Reals:
        """All geometry nodes, from owned vertices that are put on their surfaces. Collective."""
        return self.all_nodes(self._grid.fill_ghosts(self.snap_vertices(points)))

    def all_nodes(self, x: Reals) -> Reals:
        """All geometry nodes, from vertices that are on their surfaces. Collective."""
        return self.curving.nodes(x) if self.curving else x

    def off_surface(self, x: Reals, *, strictly: bool = False) -> Mask:
        """A mask of the owned nodes that have left their surfaces or partners. Collective.

        Unless ``strictly``, a node may lie on a curved boundary's input facets too.
        """
        gaps = np.zeros(self._grid.owned)
        gaps[self._straight] = abs(self._straight_places(x) - x[self._straight]).max(axis=1)
        for curved_boundary in self._all_curved:
            offsets = np.linalg.norm(curved_boundary.places(x) - x[curved_boundary.nodes], axis=1)
            slack = curved_boundary.tolerance * (ON_CURVED if strictly else 1)
            has_moved = (x != self.input_x)[curved_boundary.nodes].any(axis=1)
            gaps[curved_boundary.nodes] = np.maximum(
                gaps[curved_boundary.nodes], has_moved * offsets - slack
            )
        if self._grid.periodic:
            self._grid.periodic.align(aligned := x[: self._grid.owned].copy())
            gaps = np.maximum(gaps, abs(aligned - x[: self._grid.owned]).max(axis=1))
        return ~(gaps <= OFF_SURFACE * self._grid.extent(x))

    def _sizes(self, x: Reals, volumes: Reals) -> Reals:
        regions = global_sum(
            self._grid.comm,
            np.bincount(self._mesh.by_cell(self.regions)[:, 0], volumes, self._region_count),
        )
        return (
            np.concatenate([regions, self.curved_boundary.areas(x)])
            if self.curved_boundary
            else regions
        )

    def drift(self, frame: Frame) -> float:
        """The greatest relative change in a region's volume or a curved piece's area. Collective.

        The volumes alone would let a small hole in a large region lose its shape.
        """
        change = abs(self._sizes(frame.x, frame.cell_volumes) - self._input_sizes)
        return float(np.max(change / np.where(self._input_sizes > 0, self._input_sizes, 1)))
