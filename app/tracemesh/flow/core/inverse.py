"""The inverse map: from a shifted ξ mesh to the next physical mesh, without inverting a cell."""

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.flow.core.energy import Energy
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.jacobians import ROUND_OFF
from tracemesh.parallel import global_any

#: A cell must keep this share of the smaller of its old and its predicted volume. Less means that
#: its straight sides have not followed the map.
KEPT_VOLUME = 0.1
#: The same in a move to rest. A cell that it takes into a thin front may rightly shrink much more
#: than predicted, and holding it back doubles the epochs on fine meshes.
KEPT_IN_MOVE = 0.005
#: A cell that has shrunk to this share of its neighbours is a sliver, and may shrink no further.
SLIVER = 0.05
#: A sliver that loses less than this share has stayed as it was: its neighbours stir a little.
SLIVER_SLACK = 1e-3
#: A cell whose least Jacobian has fallen to this share of its mean may get no worse. Its simplices
#: cannot show that: a quadrilateral can turn concave with both its triangles sound.
LEAST_MARGIN = 0.05
#: Where this fraction of the shift still fails, the trouble is local and halving will not mend it.
LOCAL_FRACTION = 0.25
#: Holding some cells can put their neighbours at fault, so the held region grows so many times.
LOCAL_TRIES = 5
#: The shift comes back over about so many layers round a held cell. A sharp edge would shear them.
FADING_SWEEPS = 4
#: Averaging leaves about a third of the mark beside a held cell. This factor holds those too.
FADING_GAIN = 3
#: Ten halvings. What is left after them is no move.
LEAST_FRACTION = 1e-3


def plain_map(energy: Energy, frame: Frame, xi: Reals) -> Frame:
    """Evaluate the map from ``xi`` to x at the reference vertices. Cells may invert. Collective."""
    grid, locator, boundary = energy.grid, frame.locator, energy.boundary
    vertices = energy.reference[: grid.owned]
    if boundary.walls:
        located = locator.locate_near(xi, vertices, locator.node_cells, lambda: boundary.inward)
    else:
        located = locator.locate(xi, vertices, locator.node_cells)
    return frame.moved(energy.surfaces.snap(located.interpolate(frame.x)))


def _evenness(energy: Energy, frame: Frame) -> Reals:
    """Each cell's dilation over that of its neighbours."""
    grid, dilation = energy.grid, frame.volumes / energy.reference_volumes
    return dilation / grid.cell_mean(grid.patch_sum(dilation) / grid.valence)


def cells_at_fault(
    energy: Energy, frame: Frame, moved: Frame, *, kept: Reals | float | None = None
) -> Mask:
    """The cells that a move would crush, distort or make slivers. Collective."""
    kept = KEPT_VOLUME if kept is None else kept
    crushed = ~(moved.volumes > kept * frame.volumes)
    if global_any(energy.grid.comm, crushed):
        return crushed

    if not frame.mesh.cell.is_affine:
        old, new = frame.measures.margins, moved.measures.margins
        least = np.minimum(LEAST_MARGIN, (1 - SLIVER_SLACK) * old) - ROUND_OFF
        distorted = frame.mesh.by_simplex(~(new >= least))
        if global_any(energy.grid.comm, distorted):
            return distorted

    evenness = _evenness(energy, moved)
    slivers = evenness < SLIVER
    if global_any(energy.grid.comm, slivers):
        slivers &= evenness < (1 - SLIVER_SLACK) * _evenness(energy, frame)
        # One that is held while its neighbours grow is not at fault, or it would stop the mesh.
        slivers &= moved.volumes < (1 - SLIVER_SLACK) * frame.volumes
    return slivers


def _attempt(energy: Energy, frame: Frame, shift: Reals, kept: float) -> tuple[Frame, Mask]:
    """The mapped frame, and a mask of the cells for whose sake it cannot be taken."""
    xi = energy.reference + shift
    growth = energy.grid.volumes(xi) / energy.reference_volumes
    if global_any(energy.grid.comm, inverted := ~(growth > 0)):
        return frame, inverted
    moved = plain_map(energy, frame, xi)
    # A ξ cell that grows makes its physical cell shrink as much.
    return moved, cells_at_fault(energy, frame, moved, kept=kept / np.maximum(growth, 1))


def safe_map(
    energy: Energy, frame: Frame, shift: Reals, fraction: float, *, in_move: bool = False
) -> tuple[Frame, float]:
    """The next frame and the fraction of ``shift`` that it took; 0 if none could be. Collective.

    Straight cells do not follow the map exactly, so a valid ξ mesh can give an inverted one.
    The shift is then halved, and if that is not enough it fades to nothing round the cells at
    fault, so that they do not hold up the whole mesh. Damping the physical move instead leaves
    slivers, on which later epochs stall.
    """
    grid, kept = energy.grid, KEPT_IN_MOVE if in_move else KEPT_VOLUME
    least = fraction * LEAST_FRACTION
    while fraction > least:
        scaled, is_local = fraction * shift, fraction <= LOCAL_FRACTION
        for _ in range(1 + LOCAL_TRIES * is_local):
            moved, at_fault = _attempt(energy, frame, scaled, kept)
            if not global_any(grid.comm, at_fault):
                return moved, fraction
            if is_local:
                held = grid.mark(grid.cells[at_fault].ravel()).astype(float)
                held = np.ceil(grid.periodic_mean(held, grid.valence))  # partners are held together
                nearness = FADING_GAIN * grid.smooth(held, FADING_SWEEPS)
                scaled *= np.maximum(0, 1 - held - nearness)[:, None]
        fraction /= 2
    return frame, 0.0
