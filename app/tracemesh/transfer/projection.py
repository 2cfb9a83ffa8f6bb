"""Remaps discontinuous functions conservatively, by L2 projection on the intersections of cells.

Interpolation cannot do that: while a step is shorter than a cell, a cell's inner points stay in
it, and nothing passes from cell to cell. The projection is found as a correction to the
interpolant, which therefore stands for the old function in any part that the old mesh lacks.

The intersections are those of the straight simplices. On a quadrilateral or a hexahedron, a
function of degree 1 stands for the one with its corner values that is linear on each simplex.
"""

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.grid import barycentric
from tracemesh.geometry.mesh.reference import basis_at, lagrange, mean_rule
from tracemesh.geometry.supermesh import integrate_differences
from tracemesh.native.overlap import SIMPLICES, Piecewise, factors
from tracemesh.transfer.bounds import limited, neighbour_bounds
from tracemesh.transfer.components import Pair
from tracemesh.transfer.conserve import integrals, spread_defects
from tracemesh.transfer.elements import CellElement, QuadratureElement, point_volumes
from tracemesh.transfer.meshes import Meshes

#: Relative to its trace, this is added to a least-squares matrix. A cell in a corner may have too
#: few neighbours to tell its slope in every direction.
REGULARISATION = 1e-12


def applies(element: CellElement, meshes: Meshes) -> bool:
    """Whether an element is a polynomial on each simplex, or is determined by one."""
    is_affine = meshes.old.mesh.cell.is_affine and meshes.new.mesh.cell.is_affine
    return element.is_cellwise and (is_affine or element.degree <= 1)


class _Space:
    """Functions that are Lagrange polynomials on each simplex, and continuous within a cell.

    Their values are arrays of shape ``(cells, nodes of a cell, fields)``.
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
        #: For each cell: which of its nodes each node of each simplex is, and the simplices' sizes.
        self._nodes = np.eye(len(table.T))[None, None]
        if not mesh.cell.is_simplex:
            self._nodes = np.eye(self.element.dim)[mesh.splitting.local_corners()]
        volumes = mesh.by_cell(frame.volumes)
        self.fractions = volumes / volumes.sum(axis=1, keepdims=True)
        #: The weight of each node in its cell's mean.
        self.weights = np.einsum("cs,csk->ck", self.fractions, weights @ table @ self._nodes)

    def coefficients(self, values: Reals) -> Reals:
        """Those on each simplex, in the basis of :func:`factors`."""
        by_simplex = self._to_terms @ self._nodes @ values[:, None]
        return by_simplex.reshape(-1, *by_simplex.shape[2:])

    def with_moments(self, moments: Reals) -> Reals:
        """The function that has these means on the simplices, against that basis."""
        moments = self._to_terms.T @ moments
        if self._frame.mesh.cell.is_simplex:
            return np.linalg.inv(self._mass) @ moments
        to_cell = self.fractions[:, :, None, None] * self._nodes.swapaxes(2, 3)
        mass = (to_cell @ self._mass @ self._nodes).sum(axis=1)
        return np.linalg.solve(mass, (to_cell @ self._frame.mesh.by_cell(moments)).sum(axis=1))

    def excess(self, values: Reals) -> Reals | float:
        """How far the mean of the multilinear function with these values exceeds this space's.

        It is 0 for a linear function, even on a cell whose simplices miss its warped faces.
        """
        frame, cell = self._frame, self._frame.mesh.cell
        if cell.is_simplex:
            return 0.0
        points, shares = mean_rule(cell.type, cell.degree * frame.mesh.dim + 1)
        exact = point_volumes(frame, points, shares) @ cell.corner_weights(points)
        corners = frame.x[frame.mesh.corners]
        linear = np.linalg.qr(np.insert(corners - corners[:, :1], 0, 1, axis=2))[0]
        difference = (exact / exact.sum(axis=1, keepdims=True) - self.weights)[:, None]
        return (difference - difference @ linear @ linear.swapaxes(1, 2)) @ values


def _reconstructed(meshes: Meshes, space: _Space, means: Reals) -> Reals:
    """Corner values from cell means: a least-squares slope, with Barth and Jespersen's limiter."""
    old, mesh, grid = meshes.old, meshes.old.mesh, meshes.old.grid
    corners = old.unstretched[mesh.corners]
    centres = np.einsum("ck,cka->ca", space.weights, corners)
    is_joined = meshes.regional.neighbours >= 0
    jumps = [
        np.where(is_joined, grid.across(column) - column[:, None], 0)
        for column in mesh.by_simplex(np.column_stack([centres, means])).T
    ]
    jumps_by_cell = np.reshape(
        jumps, (len(jumps), len(means), is_joined.size // max(len(means), 1))
    )
    arms, rises = np.split(jumps_by_cell.swapaxes(0, 1), [mesh.dim], axis=1)
    normal = arms @ arms.swapaxes(1, 2)
    floor = REGULARISATION * np.einsum("caa->c", normal) + np.finfo(float).tiny
    slopes = np.linalg.solve(
        normal + floor[:, None, None] * np.eye(mesh.dim), arms @ rises.swapaxes(1, 2)
    )
    deviations = np.nan_to_num((corners - centres[:, None]) @ slopes, posinf=0, neginf=0)
    low, high = _neighbour_bounds(meshes, means[:, None])
    return limited(means[:, None], deviations, low, high)


def _neighbour_bounds(meshes: Meshes, values: Reals) -> tuple[Reals, Reals]:
    bounds = [neighbour_bounds(meshes.old.mesh, meshes.regions, each.T) for each in values.T]
    low, high = np.transpose(bounds, (1, 2, 0))[:, :, None]
    return low, high


def project(
    meshes: Meshes, group: list[Pair], interpolants: list[Reals], *, conserve: bool
) -> tuple[list[Reals], list[bool]]:
    """Return the new dofs by cell, and whether each component has its integral. Collective."""
    old, new, element = meshes.old, meshes.new, group[0][1].element
    degree, is_data = max(element.degree, 1), isinstance(element, QuadratureElement)
    source, target = _Space(old, degree), _Space(new, degree)
    to_nodes = element.basis(source.element.points)
    data, guess = (
        np.stack([each.read() for each, _ in group], axis=2),
        np.stack(interpolants, axis=2),
    )
    before, guessed = to_nodes @ data, to_nodes @ guess
    if element.degree == 0:
        before = _reconstructed(meshes, source, before[:, 0])
    low, high = before.min(axis=1, keepdims=True), before.max(axis=1, keepdims=True)
    if is_data:
        low, high = _neighbour_bounds(meshes, data)
    if element.degree == 1:
        before = before + source.excess(before)

    piecewise = Piecewise(
        cells=old.grid.cells,
        neighbours=meshes.regional.neighbours,
        first_cell=old.grid.first_cell,
        x=old.x,
        degree=degree,
        coefficients=source.coefficients(before),
        extremes=old.mesh.by_simplex(np.concatenate([-low, high], axis=1)),
    )
    corners, seeds = new.x[new.grid.cells], meshes.at_centres
    moments, extremes = integrate_differences(
        old.grid, piecewise, corners, target.coefficients(guessed), seeds
    )
    correction = target.with_moments(moments)
    if element.degree == 0:
        correction[:] = target.weights[:, None] @ correction
    elif element.degree == 1:
        correction -= target.excess(guessed + correction)
    correction[~np.isfinite(correction)] = 0  # beside cells that have no value

    # The interpolant leaves the old bounds only where it extrapolates, outside the old mesh.
    extremes, own = new.mesh.by_cell(extremes).max(axis=1), guess if is_data else guessed
    own_extremes = np.stack([-own.min(axis=1), own.max(axis=1)], axis=1)
    extremes = np.where(conserve & (extremes > -np.inf), extremes, np.fmax(extremes, own_extremes))
    low, high = -extremes[:, :1], extremes[:, 1:]
    to_dofs = element.dofs_from(basis_at(target.element, element.points))
    if is_data:
        after = np.clip(guess + to_dofs @ correction, low, high)
    elif element.degree <= 1:
        values = guessed + correction
        means = target.weights[:, None] @ values + (target.excess(values) if element.degree else 0)
        after = to_dofs @ limited(np.clip(means, low, high), values - means, low, high)
    else:
        after = guess + to_dofs @ correction

    dofs, is_conserved = after.transpose(2, 0, 1), [False] * len(group)
    if conserve and element.is_nodal and (is_data or element.degree <= 1):
        wanted = np.concatenate([integrals(each, each.read(), old) for each, _ in group])
        bounds = low.transpose(2, 0, 1), high.transpose(2, 0, 1)
        weights = element.integrals(new)[:, :, 0]
        dofs, is_conserved = spread_defects(new.grid.comm, dofs, bounds, weights, wanted)
    return list(dofs), is_conserved
