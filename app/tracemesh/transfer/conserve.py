"""Gives an interpolated function back the integral that it had, within its old bounds."""

import math
from typing import Any

import dolfinx
import numpy as np
import ufl

from tracemesh import jit
from tracemesh.arrays import Reals
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.formulas import call
from tracemesh.geometry.mesh.functions import evaluate
from tracemesh.geometry.mesh.reference import mean_rule
from tracemesh.parallel import collective_errors, global_max, global_min, global_sum
from tracemesh.transfer.components import Component, components
from tracemesh.transfer.divergence import solenoidal
from tracemesh.transfer.elements import PolynomialElement, point_volumes

#: A correction must be this much smaller than the variation that it is spread over.
GENTLE = 10
#: Rounds of spreading what the bounds have cut off. Each fills some dofs up, and two or three do.
ROUNDS = 30
#: A flow that keeps less than this fraction of its integral within the walls is blocked by them.
BLOCKED = 1e-4
#: The degree of the rule that integrates a formula. It is well above that of the usual elements.
EXACTNESS = 10
#: A defect of this fraction of the integral of the function's size is round-off.
ROUND_OFF = 1e-15


def _variation(frame: Frame, means: Reals, points: Reals) -> Reals:
    """A continuous field that is large where the cells' means differ, at points of each cell."""
    mesh, grid, volumes = frame.mesh, frame.grid, frame.volumes
    means = mesh.by_simplex(means)
    gaps = abs(grid.patch_mean(means, volumes)[grid.cells] - means[:, None]).sum(axis=(1, 2))
    nodal = grid.periodic_mean(grid.patch_mean(gaps, volumes), frame.patches)
    return nodal[mesh.corners] @ mesh.cell.corner_weights(points).T


def integrals(part: Component, dofs: Reals, frame: Frame) -> Reals:
    """The integral of each entry of a component's value. Collective."""
    return global_sum(frame.grid.comm, np.einsum("ck,ckw->w", dofs, part.element.integrals(frame)))


def match_integrals(function: dolfinx.fem.Function, formula: Any, frame: Frame) -> None:
    """Give a function the integrals of the formula that it was interpolated from. Collective."""
    mesh = frame.mesh
    points, shares = mean_rule(mesh.cell.type, EXACTNESS)
    if isinstance(formula, ufl.core.expr.Expr):
        values = evaluate(mesh, jit.expression(mesh.comm, formula, points), frame.nodes)
    else:
        x = np.zeros((3, len(mesh.own_cells), len(points)))
        x[: mesh.dim] = (
            frame.nodes[mesh.cell_nodes].transpose(2, 0, 1) @ mesh.cell.node_weights(points).T
        )
        with collective_errors(mesh.comm):
            values = call(formula, x.reshape(3, -1)).T
    values = values.reshape(len(mesh.own_cells), len(points), math.prod(function.ufl_shape))
    exact = np.einsum("cq,cqw->w", point_volumes(frame, points, shares), values)
    if getattr(function.ufl_element(), "is_symmetric", False):  # only these entries are stored
        exact = exact.reshape(function.ufl_shape)[np.tril_indices(function.ufl_shape[0])]
    for part in components(mesh, function, 0):
        entries = exact[part.entries]
        wanted, dofs = (
            global_sum(mesh.comm, entries.imag if part.imaginary else entries.real),
            part.read(),
        )
        part.write(restore_integrals(part, frame, dofs, wanted, dofs))


def restore_integrals(
    part: Component, new: Frame, values: Reals, wanted: Reals, extremes: Reals
) -> Reals:
    """Correct the new dofs, so that they have the ``wanted`` integrals. Collective.

    The correction goes where the function varies, which is where interpolation errs. Where it is
    flat, as in the bulk of a phase, it stays as it is. If the dofs are point values, they end
    between the least and the greatest of ``extremes``.
    """
    element, comm = part.element, new.grid.comm
    weights = element.integrals(new)

    def integral(dofs: Reals) -> Reals:
        return global_sum(comm, np.einsum("ck,ckw->w", dofs, weights))

    def along_each_axis(shape: Reals) -> list[Reals]:
        return [
            element.interpolate(shape[:, :, None] * axis, new) for axis in np.eye(element.width)
        ]

    defect = wanted - integral(values)
    means = np.einsum("ck,ckw->cw", values, weights) / new.cell_volumes[:, None]
    shape = _variation(new, means, element.points)
    # A constant serves a function too flat to take the defect, as when the domain's own volume has
    # changed. It alone leaves a divergence as it is.
    too_flat = integral(along_each_axis(shape)[0])[0] <= GENTLE * abs(defect).max()
    corrections = along_each_axis(
        np.ones_like(shape) if too_flat or element.has_divergence else shape
    )
    if isinstance(element, PolynomialElement) and element.has_divergence:
        corrections = [solenoidal(element, part, new, each, values) for each in corrections]
    effects = np.column_stack([integral(each) for each in corrections])
    if element.has_divergence:  # in a closed domain, the divergence alone decides the integral
        left, sizes, right = np.linalg.svd(effects)
        effects = left * (sizes * (sizes > BLOCKED * new.grid.volume(new.x))) @ right
    corrected = values + np.tensordot(np.linalg.lstsq(effects, defect, 1e-12)[0], corrections, 1)
    if not element.is_nodal:
        return corrected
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
