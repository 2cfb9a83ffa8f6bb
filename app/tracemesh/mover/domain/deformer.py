"""Makes the inside of a mesh follow its sides, by lowering the shape energy."""

from collections.abc import Callable

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.flow.deforming.extension import STEP_TOLERANCE, Extended, Extension
from tracemesh.flow.deforming.newton import ShapeNewton
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.boundary.displacement import Displacement
from tracemesh.geometry.boundary.displacing import Displacing
from tracemesh.geometry.frame import Frame
from tracemesh.mover.domain.shape import Constraints, Shape

#: Makes the next mesh from the last, its new vertices, and the share of the way that they came.
type Completion = Callable[[Frame, Reals, float], Frame]


class Deformer:
    """Deforms the user's mesh, and the base. Every method is collective.

    Only the shapes of the base's simplices count, so its cells are straight.

    Args:
        first: The first mesh.
        constraints: Those of its sides.
    """

    def __init__(self, first: Frame, constraints: Constraints) -> None:
        self._first, self._mesh, self._constraints = first, first.mesh, constraints
        self._extensions: dict[str, Extension] = {}

    def close(self) -> None:
        """Free the solvers."""
        for extension in self._extensions.values():
            extension.newton.close()

    def forget_factors(self) -> None:
        """Make the next steps depend on the state alone."""
        for extension in self._extensions.values():
            extension.newton.is_stale = True

    def displace(
        self,
        frame: Frame,
        shape: Shape | None,
        displacement: Displacement,
        *,
        held: Mask,
        like: Reals,
    ) -> Extended:
        """Displace a mesh in a domain of this shape, with cells as near as may be to ``like``."""
        given, steps = (
            self._mesh.at_vertices(displacement.given),
            self._mesh.at_vertices(displacement.steps),
        )
        sides = self._constraints.beside(shape, frame, given)
        complete = Displacing(frame, sides, held, displacement)
        return self._follow(self._extension("displace", like), frame, given, steps, sides, complete)

    def relax(self, frame: Frame, sides: Boundary, tolerance: float) -> Extended:
        """Bring the cells nearer to their first shapes, with vertices sliding where they may."""
        owned = frame.grid.owned
        return self._relax(
            frame, sides, tolerance, lambda at, x, _: at.moved(sides.snap(x[:owned]))
        )

    def displace_base(self, x: Reals, shape: Shape | None, given: Mask, steps: Reals) -> Reals:
        """As :meth:`displace`, for its vertices. It serves even if it cannot follow all the way."""
        base, owned = self._straight(x), self._mesh.grid.owned
        sides = self._constraints.beside(shape, base, given)

        def complete(_: Frame, points: Reals, share: float) -> Frame:
            if sides:
                sides.snap_to_walls(points[:owned])
            points = base.grid.fill_ghosts(points[:owned])
            return self._straight(np.where(given[:, None], x + share * steps, points))

        extension = self._extension("displace base", self._first.x)
        return self._follow(extension, base, given, steps, sides, complete).frame.x

    def relax_base(self, x: Reals, sides: Boundary, tolerance: float) -> Extended:
        """As :meth:`relax`. A vertex that cannot slide keeps its own place, and not the mesh's."""
        stays, owned = np.zeros((len(x), 1), bool), self._mesh.grid.owned
        stays[sides.nodes, 0] = ~sides.physical.any(axis=(1, 2))

        def complete(_: Frame, points: Reals, __: float) -> Frame:
            snapped = self._mesh.at_vertices(sides.snap(points[:owned]))
            return self._straight(np.where(stays, x, snapped))

        return self._relax(self._straight(x), sides, tolerance, complete)

    def _straight(self, x: Reals) -> Frame:
        return self._first.moved(self._mesh.at_nodes(x))

    def _extension(self, purpose: str, reference: Reals) -> Extension:
        """Each purpose has other constraints, and so a factorisation of its own."""
        if purpose not in self._extensions:
            newton = ShapeNewton(self._mesh.grid, self._constraints.original.nodes)
            self._extensions[purpose] = Extension(newton, self._first)
        self._extensions[purpose].newton.refer_to(reference)
        return self._extensions[purpose]

    def _follow(
        self,
        extension: Extension,
        frame: Frame,
        given: Mask,
        steps: Reals,
        sides: Boundary | None,
        complete: Completion,
    ) -> Extended:
        if sides:
            dragged = self._constraints.original.beside_dragged
            given = given | dragged(frame.x) | dragged(frame.x + steps)
        return extension.run(
            frame,
            boundary=sides or self._constraints.moving_reference,
            given=given,
            steps=steps,
            complete=complete,
            tolerance=STEP_TOLERANCE,
        )

    def _relax(
        self, frame: Frame, sides: Boundary, tolerance: float, complete: Completion
    ) -> Extended:
        return self._extension("relax", self._first.x).run(
            frame,
            boundary=sides,
            given=np.zeros(len(frame.x), bool),
            steps=np.zeros_like(frame.x),
            complete=complete,
            tolerance=tolerance,
        )
