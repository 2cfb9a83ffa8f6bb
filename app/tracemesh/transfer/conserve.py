"""Gives an interpolated function back the integral that it had, within its old bounds."""

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_max, global_min, global_sum
from tracemesh.transfer.components import Component

#: A correction must be this much smaller than the variation that it is spread over.
GENTLE = 10
#: Rounds of spreading what the bounds have cut off. Each fills some dofs up, and two or three do.
ROUNDS = 30
#: A defect of this share of the integral of the function's size is round-off.
ROUND_OFF = 1e-15


def _variation(frame: Frame, means: Reals, points: Reals) -> Reals:
    """A continuous field that is large where the cells' means differ, at points of each cell."""
    mesh, grid, volumes = frame.mesh, frame.grid, frame.volumes
    means = mesh.by_simplex(means)
    gaps = abs(grid.patch_mean(means, volumes)[grid.cells] - means[:, None]).sum(axis=(1, 2))
    return grid.patch_mean(gaps, volumes)[mesh.corners] @ mesh.cell.corner_weights(points).T


def restore_integrals(
    part: Component, old: Frame, new: Frame, values: Reals, *, bounded: bool
) -> Reals:
    """Correct the new dofs, so that each component has its old integral. Collective.

    The correction goes where the function varies, which is where interpolation errs. Where it is
    flat, as in the bulk of a phase, it stays as it is. If the dofs are point values, the correction
    makes no new extremes, and with ``bounded`` neither does the interpolation.
    """
    element, comm, before = part.element, new.grid.comm, part.read()
    weights = element.integrals(new)

    def integral(dofs: Reals) -> Reals:
        return global_sum(comm, np.einsum("ck,ckw->w", dofs, weights))

    def along_each_axis(shape: Reals) -> list[Reals]:
        return [
            element.interpolate(shape[:, :, None] * axis, new) for axis in np.eye(element.width)
        ]

    wanted = global_sum(comm, np.einsum("ck,ckw->w", before, element.integrals(old)))
    defect = wanted - integral(values)
    means = np.einsum("ck,ckw->cw", values, weights) / new.cell_volumes[:, None]
    shape = _variation(new, means, element.points)
    # A constant serves a function too flat to take the defect, as when the domain's own volume has
    # changed. It alone leaves a divergence as it is.
    too_flat = integral(along_each_axis(shape)[0])[0] <= GENTLE * abs(defect).max()
    corrections = along_each_axis(
        np.ones_like(shape) if too_flat or element.has_divergence else shape
    )
    effects = np.column_stack([integral(each) for each in corrections])
    corrected = values + np.tensordot(np.linalg.lstsq(effects, defect)[0], corrections, 1)
    if not element.is_nodal:
        return corrected
    extremes = before if bounded else np.concatenate([before, values])
    bounds = global_min(comm, extremes), global_max(comm, extremes)
    return _within(new, corrected, bounds, weights[:, :, 0], float(wanted[0]), shape)


def _within(
    frame: Frame,
    values: Reals,
    bounds: tuple[float, float],
    weights: Reals,
    wanted: float,
    shape: Reals,
) -> Reals:
    """Cut the values to the bounds, and spread what that takes over the dofs that have room.

    If none has, the integral counts for more than the bounds.
    """
    comm, (low, high) = frame.grid.comm, bounds
    negligible = ROUND_OFF * global_sum(comm, np.sum(abs(weights * values)))
    # Some basis functions have no positive integral, such as P2's at the vertices.
    helps = global_min(comm, weights / frame.cell_volumes[:, None], 0) > 1e-9
    limited = np.clip(values, low, high)
    for attempt in range(ROUNDS):
        defect = wanted - global_sum(comm, np.sum(weights * limited))
        if abs(defect) <= negligible:
            return limited
        room = helps * ((high if defect > 0 else low) - limited)
        # At first where the function varies, and then wherever there is room.
        direction = room * shape if attempt < ROUNDS // 2 else room
        if effect := global_sum(comm, np.sum(weights * direction)):
            limited = np.clip(limited + defect / effect * direction, low, high)
    left = wanted - global_sum(comm, np.sum(weights * limited))
    return limited + left / global_sum(comm, np.sum(weights))
