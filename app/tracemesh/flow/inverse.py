"""From a shifted ξ mesh to the next physical mesh, without inverting a cell."""

import numpy as np

from tracemesh.flow.energy import Energy
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import Array, anywhere

#: A cell must keep this share of the smaller of its old and its predicted volume.
KEPT_VOLUME = 0.1
#: A cell that has shrunk to this share of its neighbours may shrink no further.
SLIVER = 0.05
#: From this fraction of the shift down, trouble is taken to be local.
LOCAL = 0.25
LOCAL_TRIES = 5
LEAST_FRACTION = 1e-3


def plain_map(energy: Energy, frame: Frame, xi: Array) -> Frame:
    """Evaluate the map from ``xi`` to x at the reference vertices. Cells may invert."""
    grid = energy.grid
    locator, boundary = frame.locator, energy.boundary
    query = (xi, energy.reference[: grid.owned], locator.node_cells)
    located = (
        locator.locate_near(*query, boundary.inward) if boundary.walls else locator.locate(*query)
    )
    return frame.moved(grid.fill_ghosts(boundary.snap(located.interpolate(frame.x))))


def _evenness(energy: Energy, frame: Frame) -> Array:
    """Each cell's dilation over that of its neighbours."""
    grid, dilation = energy.grid, frame.volumes / energy.reference_volumes
    return dilation / grid.cell_mean(grid.patch_sum(dilation) / grid.valence)


def _attempt(energy: Energy, frame: Frame, shift: Array) -> tuple[Frame | None, Array]:
    """The mapped frame if it is sound; else None, and a mask of the cells at fault."""
    comm, xi = energy.grid.comm, energy.reference + shift
    growth = energy.grid.volumes(xi) / energy.reference_volumes
    if anywhere(comm, bad := ~(growth > 0)):
        return None, bad
    moved = plain_map(energy, frame, xi)
    if anywhere(
        comm, bad := ~(moved.volumes > KEPT_VOLUME * frame.volumes / np.maximum(growth, 1))
    ):
        return None, bad
    evenness = _evenness(energy, moved)
    if anywhere(comm, bad := evenness < SLIVER):
        bad &= evenness < 0.999 * _evenness(energy, frame)
    return (None if anywhere(comm, bad) else moved), bad


def safe_map(energy: Energy, frame: Frame, shift: Array, fraction: float) -> tuple[Frame, float]:
    """The next frame and the fraction of ``shift`` that it took; 0 if none could be. Collective.

    Straight cells do not follow the map exactly, so a valid ξ mesh can give an inverted one.
    The shift is then halved, and if that is not enough it fades to nothing round the cells at
    fault, so that they do not hold up the whole mesh. Damping the physical move instead leaves
    slivers, on which later epochs stall.
    """
    grid = energy.grid
    least = fraction * LEAST_FRACTION
    while fraction > least:
        scaled = fraction * shift
        for _ in range(1 + LOCAL_TRIES * (fraction <= LOCAL)):
            moved, bad = _attempt(energy, frame, scaled)
            if moved is not None:
                return moved, fraction
            if fraction <= LOCAL:
                held = grid.mark(grid.cells[bad].ravel()).astype(float)
                scaled *= np.maximum(0, 1 - held - 3 * grid.smooth(held, 4))[:, None]
        fraction /= 2
    return frame, 0.0
