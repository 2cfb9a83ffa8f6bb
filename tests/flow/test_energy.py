"""The energy, its gradient and its tangents, against closed forms and finite differences."""

from mpi4py import MPI

import numpy as np
import pytest

import tracemesh
from support import cube, random_spd, square
from tracemesh.flow.core.energy import Energy
from tracemesh.flow.core.matrix import VertexMatrix
from tracemesh.geometry.boundary.constraints import Boundary, BoundarySettings
from tracemesh.geometry.mesh.user_mesh import UserMesh

pytestmark = pytest.mark.serial
SELF, GAMMA = MPI.COMM_SELF, 1.25


def shaken(d, density=None):
    """An energy on a shaken mesh under a random metric, and a shaken ξ."""
    mesh = UserMesh(square(3, SELF) if d == 2 else cube(2, SELF))
    grid, random = mesh.grid, np.random.default_rng(d)
    energy = Energy(
        grid, Boundary(mesh, BoundarySettings(), np.eye(d)), density or tracemesh.TraceLog()
    )
    x, xi = (energy.reference + random.uniform(-0.02, 0.02, energy.reference.shape) for _ in "ab")
    M = random_spd(random, grid.size, d, 0.5)
    energy.freeze(x, M, normalise=False)
    return energy, x, xi, M


def edge_matrices(grid, points):
    return (points[grid.cells[:, 1:]] - points[grid.cells[:, :1]]).transpose(0, 2, 1)


def scatter(grid, rows):
    """Nodal sums of element vectors that are given for vertices 1 to d."""
    result = np.zeros((grid.size, grid.dim))
    np.add.at(result, grid.cells, np.concatenate([-rows.sum(axis=1, keepdims=True), rows], axis=1))
    return result


def closed_form(energy, x, xi, M):
    """The paper's M_K, P, A, T, the derivative of T by A, and |K| ρ."""
    grid, d = energy.grid, energy.grid.dim
    p, M_K = d * GAMMA / 2, M[grid.cells].mean(axis=1)
    P = edge_matrices(grid, xi) @ np.linalg.inv(edge_matrices(grid, x))
    A = P @ np.linalg.inv(M_K) @ P.transpose(0, 2, 1)
    trace, kappa = np.trace(A, axis1=1, axis2=2), p * d ** (p - 1) * energy.theta**p
    T = trace**p - kappa * np.log(np.linalg.det(A))
    slope = p * trace[:, None, None] ** (p - 1) * np.eye(d) - kappa * np.linalg.inv(A)
    return M_K, P, A, T, slope, grid.volumes(x) * np.sqrt(np.linalg.det(M_K))


def difference(function, point, direction, h=1e-6):
    return (function(point + h * direction) - function(point - h * direction)) / (2 * h)


@pytest.mark.parametrize("d", [2, 3])
def test_residual_is_the_closed_form_element_kernel(d):
    energy, x, xi, M = shaken(d)
    _, _, A, T, slope, weights = closed_form(energy, x, xi, M)
    assert energy.theta == pytest.approx(weights.sum() ** (-2 / d))
    assert energy.value(xi) == pytest.approx(weights @ T)
    rows = 2 * weights[:, None, None] * np.linalg.inv(edge_matrices(energy.grid, xi)) @ A @ slope
    np.testing.assert_allclose(energy.gradient(xi), scatter(energy.grid, rows), atol=1e-12)


def tangent(energy, xi, exact):
    matrix = VertexMatrix(energy.grid, energy.boundary)
    energy.assemble(matrix, xi, exact=exact)
    return matrix.mat[:, :]


@pytest.mark.parametrize(
    "d, density",
    [(2, None), (3, None), (2, tracemesh.Huang()), (2, tracemesh.KolasinskiHuang())],
)
def test_exact_tangent_matches_finite_differences(d, density):
    energy, _, xi, _ = shaken(d, density)
    direction = energy.boundary.project(np.random.default_rng(0).normal(size=xi.shape))
    expected = energy.boundary.project(difference(energy.gradient, xi, direction))
    product = tangent(energy, xi, True) @ direction.ravel()
    np.testing.assert_allclose(product, expected.ravel(), atol=1e-7 * abs(expected).max())


@pytest.mark.parametrize("d", [2, 3])
def test_seed_is_symmetric_positive_definite(d):
    energy, x, xi, M = shaken(d)
    energy.freeze(x, random_spd(np.random.default_rng(1), len(M), d, 3))
    seed = tangent(energy, xi, False)
    np.testing.assert_allclose(seed, seed.T, atol=1e-12 * abs(seed).max())
    assert np.linalg.eigvalsh(seed).min() > 0


@pytest.mark.parametrize("d", [2, 3])
def test_x_view_gradient_matches_the_closed_form(d):
    energy, x, _, M = shaken(d)
    grid = energy.grid
    energy.freeze_physical(x, M)
    M_K, P, A, T, slope, weights = closed_form(energy, x, energy.reference, M)
    E_inverse, M_inverse = np.linalg.inv(edge_matrices(grid, x)), np.linalg.inv(M_K)
    bend = 2 * M_inverse @ P.transpose(0, 2, 1) @ slope @ P
    stress = weights[:, None, None] * (T[:, None, None] * np.eye(d) - bend)
    expected = scatter(grid, E_inverse @ stress)
    rises = np.einsum(
        "cab,ciab->ci", stress @ M_inverse / 2, M[grid.cells[:, 1:]] - M[grid.cells[:, :1]]
    )
    interpolation = np.einsum("ci,cia->ca", rises, E_inverse) / (d + 1)
    assert abs(interpolation).max() > 1e-3
    np.add.at(expected, grid.cells, interpolation[:, None])
    np.testing.assert_allclose(energy.gradient(x), expected, atol=1e-12)


@pytest.mark.parametrize("d", [2, 3])
def test_x_view_gradient_matches_finite_differences_of_the_xi_view_energy(d):
    energy, x, _, M = shaken(d)
    slopes = 0.2 * random_spd(np.random.default_rng(5), d, d, 0.3)

    def metric(points):
        return M[0] + np.einsum("na,abc->nbc", points, slopes)

    def value(points):
        *_, T, _, weights = closed_form(energy, points, energy.reference, metric(points))
        return weights @ T

    energy.freeze_physical(x, metric(x))
    direction = np.random.default_rng(0).normal(size=x.shape)
    assert np.vdot(energy.gradient(x), direction) == pytest.approx(
        difference(value, x, direction), 1e-6
    )


def test_compression_is_the_papers():
    for density in (tracemesh.TraceLog(), tracemesh.Huang()):
        energy, x, xi, M = shaken(2, density)
        A, gamma = closed_form(energy, x, xi, M)[2], density.gamma
        trace, determinant = np.trace(A, axis1=1, axis2=2), np.linalg.det(A)
        slope = gamma * ((2 * energy.theta) ** gamma - trace**gamma)
        if isinstance(density, tracemesh.Huang):
            slope = -gamma * (trace**gamma + 2**gamma * determinant ** (gamma / 2)) / 3
        expected = np.column_stack([energy.theta / np.sqrt(determinant), slope])
        np.testing.assert_allclose(energy.on_cells("compression", xi), expected)
