"""A time step in which the target leaps: the mesh is made fine over all that a front sweeps."""

from collections.abc import Callable

from tracemesh.arrays import Reals
from tracemesh.flow.settling.flow import Settling
from tracemesh.geometry.frame import Frame
from tracemesh.metrics.base import intersect

#: A mesh that is about to move on need not settle further than this strain, or in more epochs.
TOLERANCE, EPOCHS = 0.1, 6
#: Shares of a leap that are tried in turn, until the vertices can make it in straight lines.
SHARES = (1, 0.85, 0.7, 0.5, 0.25)


def settled(flow: Settling, frame: Frame, tensors: Callable[[Frame], Reals]) -> Frame:
    """The mesh after a few epochs of a move. Collective."""
    run_epoch = flow.start_move()
    for _ in range(EPOCHS):
        epoch = run_epoch(frame, tensors(frame))
        frame = epoch.frame
        if epoch.failure or epoch.change < TOLERANCE:
            break
    return frame


def swept(flow: Settling, frame: Frame, tensors: Callable[[Frame], Reals], leap: Reals) -> Frame:
    """The mesh for the metric as it is, and as it would be if it rode on ``leap``. Collective."""
    grid, now = frame.grid, tensors(frame)
    leaps = (flow.reaches(frame, frame.x + share * leap) for share in SHARES)
    ahead = next(filter(None, leaps), frame)

    def both(at: Frame) -> Reals:
        metric = tensors(at)
        for share in (0.5, 1):
            x = frame.x + share * (ahead.x - frame.x)
            located = at.locator.locate(x, at.x[: grid.owned], at.locator.node_cells)
            metric = intersect(
                grid.comm, metric, grid.fill_ghosts(located.interpolate(now, clip=True))
            )
        return grid.periodic_mean(metric, grid.valence)

    return settled(flow, flow.reaches(frame, (frame.x + ahead.x) / 2) or frame, both)
