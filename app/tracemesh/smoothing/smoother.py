"""The public function that smooths and untangles a mesh, and its report."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import dolfinx
from dolfinx.io.gmsh import MeshData

from tracemesh.errors import SolveError
from tracemesh.geometry.boundary.arguments import read_arguments
from tracemesh.geometry.boundary.constraints import BoundarySettings
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.locate import OUTSIDE, Locator
from tracemesh.geometry.mesh.functions import SavedValues
from tracemesh.geometry.mesh.tags import BoundaryRule, Pin
from tracemesh.parallel import refuse
from tracemesh.petsc import logged
from tracemesh.progress import table
from tracemesh.smoothing.descent import Descent
from tracemesh.smoothing.measures import Samples, ShapeQuality
from tracemesh.smoothing.sliding import Sliding
from tracemesh.transfer.carry import Transfer


@dataclass(frozen=True)
class SmoothingReport:
    """The outcome of :func:`smooth`, the same on every rank.

    Attributes:
        before: The shapes of the input mesh's cells.
        after: Those of the smoothed mesh.
        iterations: The number of Newton steps.
    """

    before: ShapeQuality
    after: ShapeQuality
    iterations: int

    def __str__(self) -> str:
        before, after = self.before.rows(), self.after.rows()
        return table([("", "before", "after"), *((k, before[k], after[k]) for k in before)])


@logged("smooth")
def smooth(
    mesh: dolfinx.mesh.Mesh | MeshData,
    *,
    boundary: BoundaryRule = "slide",
    cell_tags: dolfinx.mesh.MeshTags | None = None,
    facet_tags: dolfinx.mesh.MeshTags | None = None,
    pinned: Pin | Sequence[Pin | None] | None = None,
    periodic: Sequence[Sequence[float]] | None = None,
    feature_angle: float = 30.0,
    volume_tolerance: float = 0.005,
    carry: Sequence[dolfinx.fem.Function] = (),
) -> SmoothingReport:
    """Untangle a mesh if any cell is inverted, and improve the shapes of its cells, in place.

    The topology, the grading and the boundary layers are preserved. The minimum scaled Jacobian of
    a valid mesh does not decrease. Boundaries and interfaces keep their shape as they do under
    :class:`MeshMover`. Collective.

    Args:
        mesh: Intervals, triangles, quadrilaterals, tetrahedra or hexahedra, of degree 1 to 3. Or
            the ``MeshData`` from DOLFINx's Gmsh reader, whose tags are then used.
        boundary: ``"slide"``, ``"fixed"``, or a dict of these by facet tag (the rest slides).
        cell_tags: Interfaces between different tags keep their shape.
        facet_tags: Tagged interior facets keep their shape; where a tag changes, vertices stay.
        pinned: Vertices that stay: a predicate of ``x``, a facet tag, ``MeshTags``, a pair
            ``(MeshTags, tag)``, or a list of these.
        periodic: Translations, such as ``[(1, 0)]``. The two boundaries that each joins slide
            together.
        feature_angle: Facets that meet at this angle (degrees) or more form a corner or a ridge.
        volume_tolerance: The relative change that sliding on curved boundaries may cause in the
            volume of a region, or in the area of one such boundary.
        carry: Functions to transfer to the smoothed mesh. Any other keeps its nodal values. From
            a tangled mesh, only Lagrange and DG functions can be transferred.

    Returns:
        The number of inverted cells, the scaled Jacobians and the extreme angles, before and after.

    Raises:
        InputError: If an argument is invalid, or the kind of mesh is not supported.
        SolveError: If the mesh cannot be untangled. It is then unchanged, and the message says how
            many cells remain inverted, and where.

    Example:
        >>> report = tracemesh.smooth(mesh, boundary="fixed")
        >>> report.after.inverted
        0
    """
    settings = BoundarySettings(
        rule=boundary,
        cell_tags=cell_tags,
        facet_tags=facet_tags,
        pinned=pinned,
        feature_angle=feature_angle,
        frees_poor_cells=True,
    )
    own, settings, periodicity = read_arguments(
        mesh, settings, periodic, volume_tolerance, may_be_tangled=True
    )
    samples, sliding = Samples(own), Sliding(own, settings, periodicity, volume_tolerance)
    transfer = Transfer(own, sliding.boundary.regions, carry, conserve=False)
    given = Frame(Locator(own, far=OUTSIDE), own.coordinates())
    before = samples.quality(given.nodes)
    if before.inverted:
        transfer.require_nodal()  # before the work, and not after it

    descent = Descent(given, samples, sliding, is_tangled=before.inverted > 0)
    with closing(descent.newton):
        nodes = descent.untangle(given.nodes) if before.inverted else given.nodes
        refuse(
            own.comm,
            samples.scaled_jacobians(nodes)[1],
            lambda: given.nodes[own.cell_nodes].mean(axis=1),
            "The mesh could not be untangled, and is unchanged: {count} cells remain inverted, for "
            "example at {where}. Free the vertices there, or mesh that part more finely.",
            SolveError,
        )
        nodes = descent.improve(nodes)
    smoothed = given.moved(nodes)
    with SavedValues(transfer.functions):
        if smoothed.differs_from(given):
            # A valid hexahedron can be so warped that its simplices overlap.
            overlaps = before.inverted or not (given.is_valid() and smoothed.is_valid())
            (transfer.carry_tangled if overlaps else transfer.carry)(given, smoothed)
        own.place(nodes)
    return SmoothingReport(before, samples.quality(nodes), descent.steps)
