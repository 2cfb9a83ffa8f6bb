"""The inverse map: from a shifted ξ mesh to the next physical mesh, without inverting a cell."""

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.flow.core.energy import Energy
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.jacobians import ROUND_OFF
from tracemesh.parallel import global_any
from tracemesh.petsc import logged

#: A cell must keep this fraction of the smaller of its old and its predicted volume. One that
#: enters a thin front may rightly shrink far more than predicted: a tenth doubles the epochs on
#: fine meshes.
KEPT_VOLUME = 0.005
#: A cell whose least Jacobian has fallen to this fraction of its mean may get no worse. Its
#: simplices cannot show that: a quadrilateral can turn concave with both its triangles valid.
LEAST_MARGIN = 0.05
#: Where this fraction of the shift still fails, the cause is local, and halving will not help.
LOCAL_FRACTION = 0.25
#: Freezing some cells can invalidate their neighbours, so the frozen region grows by one layer at a
#: time, up to this many. The shift is ramped up over as many layers, since a jump would shear them.
LAYERS = 3
#: Ten halvings, after which the motion is negligible.
LEAST_FRACTION = 1e-3


def plain_map(energy: Energy, frame: Frame, xi: Reals) -> Frame:
    """Evaluate the map from ``xi`` to x at the reference vertices. Cells may invert. Collective."""
    locator, vertices = frame.locator, energy.reference[: energy.grid.owned]
    locate = locator.locate_near if energy.boundary.curved_boundary else locator.locate
    located = locate(xi, vertices, locator.node_cells)
    return frame.moved(energy.surfaces.snap(located.interpolate(frame.x)))


def cells_at_fault(frame: Frame, moved: Frame, growth: Reals | float = 1.0) -> Mask:
    """The cells that a move would collapse or distort. Collective.

    A ξ cell that has grown by ``growth`` makes its physical cell shrink as much.
    """
    crushed = ~(moved.volumes > KEPT_VOLUME * frame.volumes / np.maximum(growth, 1))
    if frame.mesh.cell.is_affine or global_any(frame.grid.comm, crushed):
        return crushed
    old, new = frame.measures.margins, moved.measures.margins
    return frame.mesh.by_simplex(~(new >= np.minimum(LEAST_MARGIN, old) - ROUND_OFF))


def _attempt(energy: Energy, frame: Frame, shift: Reals) -> tuple[Frame, Mask]:
    """The mapped frame, and a mask of the cells that make it unacceptable."""
    xi = energy.reference + shift
    growth = energy.grid.volumes(xi) / energy.reference_volumes
    if global_any(energy.grid.comm, inverted := ~(growth > 0)):
        return frame, inverted
    moved = plain_map(energy, frame, xi)
    return moved, cells_at_fault(frame, moved, growth)


@logged("inverse_map")
def safe_map(energy: Energy, frame: Frame, shift: Reals, fraction: float) -> tuple[Frame, float]:
    """The next frame and the fraction of ``shift`` that it took; 0 if none could be. Collective.

    Straight cells do not follow the map exactly, so a valid ξ mesh can give an inverted one.
    The shift is then halved, and if that is not enough it is faded out around the offending cells,
    so that they do not block the whole mesh. Damping the physical move instead leaves slivers, on
    which later epochs stall.
    """
    grid, least = energy.grid, fraction * LEAST_FRACTION
    while fraction > least:
        scaled, is_local = fraction * shift, fraction <= LOCAL_FRACTION
        for _ in range(1 + LAYERS * is_local):
            moved, at_fault = _attempt(energy, frame, scaled)
            if not global_any(grid.comm, at_fault):
                return moved, fraction
            if is_local:
                held = grid.mark(grid.cells[at_fault].ravel()).astype(float)
                held = np.ceil(grid.periodic_mean(held, grid.valence))  # partners are held together
                scaled *= ((1 - held) * (1 - grid.smooth(held, LAYERS)) ** LAYERS)[:, None]
        fraction /= 2
    return frame, 0.0
