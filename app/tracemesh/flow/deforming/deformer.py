"""Makes the interior of a mesh follow its boundaries, by minimising the shape energy."""

from collections.abc import Callable

import numpy as np

from tracemesh.arrays import Indices, Mask, Reals
from tracemesh.flow.deforming.extension import STEP_TOLERANCE, Extended, Extension
from tracemesh.flow.deforming.newton import ShapeNewton
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.frame import Frame

#: Makes the next mesh from the last, its new vertices, and the fraction of the displacement.
type Completion = Callable[[Frame, Reals, float], Frame]


class Deformer:
    """Holds the solvers that deform the user's mesh and the base. Every method is collective.

    Args:
        first: The reference mesh.
        constrained: The vertices that may be constrained.
    """

    def __init__(self, first: Frame, constrained: Indices) -> None:
        self._first, self._constrained = first, constrained
        self._extensions: dict[str, Extension] = {}

    def close(self) -> None:
        """Free the solvers."""
        for extension in self._extensions.values():
            extension.newton.close()

    def forget_factors(self) -> None:
        """Make the next steps depend on the state alone."""
        for extension in self._extensions.values():
            extension.newton.is_stale = True

    def extension(self, purpose: str, like: Reals) -> Extension:
        """Return the solver for a purpose, which keeps the cells near to those of ``like``.

        Each purpose has other constraints, and so a factorisation of its own.
        """
        if purpose not in self._extensions:
            newton = ShapeNewton(self._first.grid, self._constrained)
            self._extensions[purpose] = Extension(newton, self._first)
        self._extensions[purpose].newton.refer_to(like)
        return self._extensions[purpose]

    def straight(self, x: Reals) -> Frame:
        """Return the mesh of straight cells with these vertices, as a base has them."""
        return self._first.moved(self._first.mesh.at_nodes(x))

    def relax(
        self, frame: Frame, sides: Boundary, tolerance: float, complete: Completion | None = None
    ) -> Extended:
        """Bring the cells nearer to their reference shapes. Vertices slide where they may."""
        return self.extension("relax", self._first.x).run(
            frame,
            boundary=sides,
            given=np.zeros(len(frame.x), bool),
            steps=np.zeros_like(frame.x),
            complete=complete or (lambda at, x, _: at.moved(sides.snap(x[: at.grid.owned]))),
            tolerance=tolerance,
        )

    def relax_base(self, x: Reals, sides: Boundary, tolerance: float = STEP_TOLERANCE) -> Extended:
        """Relax a base. A vertex that cannot slide keeps its own place, and not the mesh's."""
        mesh = self._first.mesh
        stays: Mask = np.zeros((len(x), 1), bool)
        stays[sides.nodes, 0] = ~sides.physical.any(axis=(1, 2))

        def complete(_: Frame, points: Reals, __: float) -> Frame:
            snapped = mesh.at_vertices(sides.snap(points[: mesh.grid.owned]))
            return self.straight(np.where(stays, x, snapped))

        return self.relax(self.straight(x), sides, tolerance, complete)
