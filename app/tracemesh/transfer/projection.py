"""Remaps discontinuous functions conservatively, by L2 projection on the intersections of cells.

Interpolation cannot do that: while a step is shorter than a cell, a cell's inner points stay in
it, and nothing passes from cell to cell. The projection is found as a correction to the
interpolant, which therefore stands for the old function in any part that the old mesh lacks.

The intersections are those of the straight simplices. On a quadrilateral or a hexahedron, a
function of degree 1 stands for the one with its corner values that is linear on each simplex.
"""

import functools

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.grid import barycentric
from tracemesh.geometry.locate import OUTSIDE
from tracemesh.geometry.mesh.reference import basis_at, lagrange, mean_rule
from tracemesh.geometry.supermesh import integrate_differences
from tracemesh.native.overlap import SIMPLICES, Piecewise, factors
from tracemesh.transfer.bounds import limited, spread_defects
from tracemesh.transfer.components import Pair
from tracemesh.transfer.elements import (
    CellElement,
    PolynomialElement,
    QuadratureElement,
    point_volumes,
)
from tracemesh.transfer.meshes import Meshes


def applies(element: CellElement, meshes: Meshes) -> bool:
    """Whether an element is a polynomial on each simplex, or is determined by one."""
    is_affine = meshes.old.mesh.cell.is_affine and meshes.new.mesh.cell.is_affine
    return is_affine or element.degree <= 1


class _Space:
    """Functions that are Lagrange polynomials on each simplex, and continuous within a cell.

    Their values are arrays of shape ``(nodes of a cell, fields, cells)``.

    Attributes:
        element: The Lagrange element that has those nodes.
        weights: The weight of each node in its cell's mean, of shape ``(nodes, cells)``.
    """

    def __init__(self, frame: Frame, degree: int) -> None:
        self._frame, mesh = frame, frame.mesh
        self.element = lagrange(mesh.cell.type, degree)
        on_simplex = lagrange(SIMPLICES[mesh.dim], degree)
        terms = barycentric(on_simplex.points)[:, factors(mesh.dim, degree)].prod(axis=2)
        self._to_terms = np.linalg.inv(terms)
        points, weights = mean_rule(on_simplex.cell_type, 2 * degree)
        table = basis_at(on_simplex, points)
        self._mass = table.T * weights @ table
        self.weights = np.outer(weights @ table, np.ones(len(mesh.own_cells)))
        if not mesh.cell.is_simplex:
            volumes = mesh.by_cell(frame.volumes)
            fractions = volumes / volumes.sum(axis=1, keepdims=True)
            # From a cell's nodes to those of each of its simplices, and by volume back again.
            self._to_simplices = np.eye(self.element.dim)[mesh.splitting.local_corners()]
            self._to_cell = fractions[:, :, None, None] * self._to_simplices.swapaxes(2, 3)
            self.weights = self._to_cell.mean(axis=3).sum(axis=1).T

    def means(self, values: Reals) -> Reals:
        """Those over each cell, of shape ``(fields, cells)``."""
        return np.einsum("kc,kfc->fc", self.weights, values)

    def coefficients(self, values: Reals) -> Reals:
        """Those on each simplex, as :class:`Piecewise` has them."""
        if self._frame.mesh.cell.is_simplex:
            return np.tensordot(self._to_terms, values, 1).transpose(2, 0, 1).copy()
        by_simplex = self._to_simplices @ values.transpose(2, 0, 1)[:, None]
        return by_simplex.reshape(-1, *by_simplex.shape[2:])

    def with_moments(self, moments: Reals) -> Reals:
        """The function that has these means on the simplices, against the basis of those."""
        mesh = self._frame.mesh
        if mesh.cell.is_simplex:
            to_values = np.linalg.solve(self._mass, self._to_terms.T)
            return np.tensordot(to_values, moments.transpose(1, 2, 0), 1)
        mass = (self._to_cell @ self._mass @ self._to_simplices).sum(axis=1)
        loads = (self._to_cell @ mesh.by_cell(moments)).sum(axis=1)
        return np.linalg.solve(mass, loads).transpose(1, 2, 0)

    @functools.cached_property
    def _excess_weights(self) -> Reals:
        frame, cell = self._frame, self._frame.mesh.cell
        points, shares = mean_rule(cell.type, cell.degree * frame.mesh.dim + 1)
        exact = point_volumes(frame, points, shares) @ cell.corner_weights(points)
        difference = (exact / exact.sum(axis=1, keepdims=True) - self.weights.T)[:, None]
        corners = frame.x[frame.mesh.corners]
        linear = np.linalg.qr(np.insert(corners - corners[:, :1], 0, 1, axis=2))[0]
        return (difference - difference @ linear @ linear.swapaxes(1, 2))[:, 0]

    def excess(self, values: Reals) -> Reals | float:
        """How far the mean of the multilinear function with these values exceeds :meth:`means`.

        It is 0 for a linear function, even on a cell whose simplices miss its warped faces.
        """
        if self._frame.mesh.cell.is_simplex:
            return 0.0
        return np.einsum("ck,kfc->fc", self._excess_weights, values)


def _reconstructed(meshes: Meshes, space: _Space, means: Reals) -> Reals:
    """The corner values of a limited linear function with these cell means."""
    corners = meshes.old.unstretched.T.take(meshes.old.mesh.corners.T, 1).swapaxes(0, 1)
    centres = space.means(corners)
    deviations = np.einsum("kac,afc->kfc", corners - centres, meshes.stencil.slopes(centres, means))
    return limited(means, deviations, *meshes.stencil.bounds(means[None]))


def _correction(
    meshes: Meshes, spaces: tuple[_Space, _Space], before: Reals, guess: Reals, extremes: Reals
) -> tuple[Reals, Reals, Mask]:
    """Project ``before - guess``.

    Returns:
        The projection, the maxima of ``extremes`` under each new cell, and a mask of the cells that
        reach outside the old mesh.
    """
    old, new, (source, target) = meshes.old, meshes.new, spaces
    piecewise = Piecewise(
        cells=old.grid.cells,
        neighbours=meshes.regional.neighbours,
        first_cell=old.grid.first_cell,
        x=old.x,
        degree=source.element.degree,
        coefficients=source.coefficients(before),
        extremes=old.mesh.by_simplex(extremes.transpose(2, 0, 1)),
    )
    corners, seeds = new.x.take(new.grid.cells, 0), meshes.at_centres
    moments, coverage, largest = integrate_differences(
        old.grid, piecewise, corners, target.coefficients(guess), seeds
    )
    correction = target.with_moments(moments)
    correction[~np.isfinite(correction)] = 0  # beside cells that have no value
    extremes = new.mesh.by_cell(largest).transpose(1, 2, 3, 0).copy().max(axis=0)
    return correction, extremes, (new.mesh.by_cell(coverage) < 1 - OUTSIDE).any(axis=1)


def _extremes(values: Reals) -> Reals:
    return np.array([-values.min(axis=0), values.max(axis=0)])


def project(
    meshes: Meshes,
    element: CellElement,
    old_dofs: list[Reals],
    interpolants: list[Reals],
    integrals: Reals | None = None,
) -> tuple[list[Reals], list[bool]]:
    """Project fields from the old mesh onto an element of the new one. Collective.

    Up to degree 1, and for quadrature data, they stay within the bounds of the old cells nearby.

    Args:
        meshes: The two meshes.
        element: That of the new mesh.
        old_dofs, interpolants: Each field's dofs by cell on the old mesh, and on the new one.
        integrals: Those to restore, where the simplices do not cover both domains exactly.

    Returns:
        Each field's new dofs by cell, and whether it has the integral that was asked for.
    """
    old, new, conserve = meshes.old, meshes.new, integrals is not None
    degree, is_data = element.degree, isinstance(element, QuadratureElement)
    source, target = _Space(old, max(degree, 1)), _Space(new, max(degree, 1))
    dofs = np.stack([each.T for each in old_dofs], axis=1)
    guessed_dofs = np.stack([each.T for each in interpolants], axis=1)
    to_nodes = element.basis(source.element.points).round(15)  # so that a bound of 0 is exact
    before, guess = (np.tensordot(to_nodes, each, 1) for each in (dofs, guessed_dofs))
    if degree == 0:
        before = _reconstructed(meshes, source, before[0])
    extremes, own_extremes = _extremes(before), _extremes(guess)
    if is_data:
        low, high = meshes.stencil.bounds(dofs)
        extremes, own_extremes = np.array([-low, high]), _extremes(guessed_dofs)
    if degree == 1:
        before = before + source.excess(before)

    correction, extremes, juts_out = _correction(meshes, (source, target), before, guess, extremes)
    if degree == 0:
        correction[:] = target.means(correction)
    elif degree == 1:
        correction -= target.excess(guess + correction)

    # Outside the old mesh the interpolant extrapolates, which only ``conserve`` forbids.
    may_extrapolate = (extremes == -np.inf) | (juts_out & (not conserve))
    extremes = np.where(may_extrapolate, np.fmax(extremes, own_extremes), extremes)
    low, high = -extremes[0], extremes[1]
    if degree == 1 and not is_data:
        values = guess + correction
        means = target.means(values) + target.excess(values)
        correction = limited(np.clip(means, low, high), values - means, low, high) - guess
    to_dofs = element.dofs_from(basis_at(target.element, element.points))
    after = guessed_dofs + np.tensordot(to_dofs, correction, 1)

    is_conserved = [False] * len(old_dofs)
    if element.is_nodal and (is_data or degree <= 1):
        after = np.clip(after, low, high)
        if integrals is not None:
            weights, comm = element.integrals(new)[:, :, 0].T, new.grid.comm
            bounds = low[:, None], high[:, None]
            by_field, is_conserved = spread_defects(
                comm, after.swapaxes(0, 1), bounds, weights, integrals
            )
            after = by_field.swapaxes(0, 1)
    return list(after.transpose(1, 2, 0)), is_conserved


def with_jumps(meshes: Meshes, pair: Pair, interpolant: Reals) -> Reals:
    """Add to an interpolant the jumps that its points have missed. Collective.

    This serves the elements that share some dofs and yet may jump, such as those of H(div).
    Their field is projected onto discontinuous polynomials, and interpolated from those. Dofs on
    the boundary stay as they are, so that a closed or periodic boundary stays so.
    """
    (source, target), old, new = pair, meshes.old, meshes.new
    element, mesh = target.element, new.mesh
    assert isinstance(source.element, PolynomialElement) and isinstance(element, PolynomialElement)
    spaces = _Space(old, element.degree), _Space(new, element.degree)
    nodes = spaces[0].element
    before = source.element.on_cells(source.read(), old, nodes.points).transpose(1, 2, 0)
    guess = element.on_cells(interpolant, new, nodes.points).transpose(1, 2, 0)
    correction = _correction(meshes, spaces, before, guess, _extremes(before))[0]
    at_points = np.tensordot(basis_at(nodes, element.points), correction, 1).transpose(2, 0, 1)
    change = target.summed(element.interpolate(at_points, new))

    simplices, facets = np.nonzero(new.grid.neighbours < 0)
    closures = np.array(element.basix.entity_closure_dofs[-2])
    outer, on_boundary = closures[mesh.splitting.sides()[simplices, facets]], np.zeros(change.shape)
    on_boundary[simplices[:, None] // mesh.splitting.count, outer] = 1
    is_inside = target.summed(on_boundary) == 0
    return interpolant + is_inside * change / target.summed(np.ones(change.shape))
