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
        input_frame: The input mesh.
        constrained: The vertices that may be constrained.
    """

    def __init__(self, input_frame: Frame, constrained: Indices) -> None:
        self._input_frame, self._constrained = input_frame, constrained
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
        """Return the solver for a purpose, which keeps the cells close to those of ``like``.

        Each purpose has other constraints, and so a factorisation of its own.
        """
        if purpose not in self._extensions:
            newton = ShapeNewton(self._input_frame.grid, self._constrained)
            self._extensions[purpose] = Extension(newton, self._input_frame)
        self._extensions[purpose].newton.refer_to(like)
        return self._extensions[purpose]

    def straight(self, x: Reals) -> Frame:
        """Return the mesh of straight cells with these vertices, as a base has them."""
        return self._input_frame.moved(self._input_frame.mesh.at_nodes(x))

    def relax(
        self, frame: Frame, boundary: Boundary, tolerance: float, complete: Completion | None = None
    ) -> Extended:
        """Bring the cells closer to their reference shapes. Vertices slide where they may."""
        return self.extension("relax", self._input_frame.x).run(
            frame,
            boundary=boundary,
            given=np.zeros(len(frame.x), bool),
            steps=np.zeros_like(frame.x),
            complete=complete or (lambda at, x, _: at.moved(boundary.snap(x[: at.grid.owned]))),
            tolerance=tolerance,
        )

    def relax_base(
        self, x: Reals, boundary: Boundary, tolerance: float = STEP_TOLERANCE
    ) -> Extended:
        """Relax a base. A vertex that cannot slide keeps its own position, and not the mesh's."""
        mesh = self._input_frame.mesh
        stays: Mask = np.zeros((len(x), 1), bool)
        stays[boundary.nodes, 0] = ~boundary.physical.any(axis=(1, 2))

        def complete(_: Frame, points: Reals, __: float) -> Frame:
            snapped = mesh.at_vertices(boundary.snap(points[: mesh.grid.owned]))
            return self.straight(np.where(stays, x, snapped))

        return self.relax(self.straight(x), boundary, tolerance, complete)
