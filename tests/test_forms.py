"""The UFL forms beside the paper's closed forms, finite differences and its theorems."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import tracemesh
from support import cube, square
from tracemesh.flow.energy import Energy
from tracemesh.flow.matrix import VertexMatrix
from tracemesh.geometry.boundary import Boundary
from tracemesh.geometry.grid import Grid
from tracemesh.native.kernels import pointwise
from tracemesh_forms import densities, metrics, spectral

pytestmark = pytest.mark.serial
SELF, GAMMA = MPI.COMM_SELF, 1.25
seeds, dims = st.integers(0, 10**6), st.sampled_from([2, 3])
gammas, thetas = st.floats(1.01, 3), st.floats(0.1, 10)


def random_spd(random, count, d, spread=1.0):
    roots = random.normal(0, spread / 2, (count, d, d))
    return scipy.linalg.expm(roots + roots.transpose(0, 2, 1))


def shaken(d, density=None):
    """An energy on a shaken mesh under a random metric, and a shaken ξ."""
    grid, random = Grid(square(3, SELF) if d == 2 else cube(2, SELF)), np.random.default_rng(d)
    energy = Energy(grid, Boundary(grid), density or tracemesh.TraceLog())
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


def trace_log(A, theta, gamma):
    return pointwise(SELF, densities.trace_log, A, theta, gamma)


@given(seeds, dims, thetas, gammas)
def test_density_is_strictly_convex_and_least_at_the_target(seed, d, theta, gamma):
    A, B = random_spd(np.random.default_rng(seed), 40, d).reshape(2, 20, d, d)
    T_A, T_B, T_mean = (trace_log(C, theta, gamma) for C in (A, B, (A + B) / 2))
    assert np.all(T_mean < (T_A + T_B) / 2)
    near = theta * (np.eye(d) + 1e-2 * (A - B) / abs(A - B).max())
    least = trace_log(theta * np.eye(d)[None], theta, gamma)
    assert np.all(T_A > least) and np.all(trace_log(near, theta, gamma) > least)


@given(seeds, dims, thetas, gammas, st.floats(1e-3, 1e3))
def test_scaling_the_metric_changes_the_density_by_an_affine_map(seed, d, theta, gamma, c):
    A, p = random_spd(np.random.default_rng(seed), 20, d), d * gamma / 2
    scaled = trace_log(A / c, theta / c, gamma) * c**p
    shift = p * d**p * theta**p * np.log(c)
    np.testing.assert_allclose(
        scaled - shift, trace_log(A, theta, gamma), atol=1e-9 * (1 + abs(shift))
    )


@given(seeds, dims, thetas, gammas)
def test_density_is_coercive(seed, d, theta, gamma):
    """det A ≤ (tr A / d)^d gives T ≥ tr(A)^p / 2 - C, with C the greatest gap in one variable."""
    A, p = random_spd(np.random.default_rng(seed), 50, d, 2), d * gamma / 2
    kappa = p * d ** (p - 1) * theta**p
    worst = (2 * kappa * d / p) ** (1 / p)
    C = kappa * d * np.log(worst / d) - worst**p / 2
    A = np.concatenate([A, worst / d * np.eye(d)[None]])
    margin = trace_log(A, theta, gamma) - (np.trace(A, axis1=1, axis2=2) ** p / 2 - C)
    assert margin[:-1].min() > 0 and margin[-1] == pytest.approx(0, abs=1e-9 * kappa)


@given(seeds, dims, st.sampled_from([[1, 1, 1], [0, 0, 1], [-1, 1, 1], [1, -1, 0], None]))
def test_spectral_absolute_value(seed, d, values):
    random = np.random.default_rng(seed)
    axes = np.linalg.qr(random.normal(size=(10, d, d)))[0]
    values = random.normal(size=d) if values is None else np.array(values[-d:], float)
    H, expected = ((axes * v) @ axes.transpose(0, 2, 1) for v in (values, abs(values)))
    np.testing.assert_allclose(pointwise(SELF, spectral.absolute, H), expected, atol=1e-7)


@pytest.mark.parametrize("d", [2, 3])
def test_gradient_metrics_have_the_stated_eigenvalues(d):
    gradient = np.arange(1.0, d + 1)
    square_norm = gradient @ gradient
    eigen = pointwise(SELF, metrics.eigen_metric, np.array([gradient, 0 * gradient]), 0.9)
    np.testing.assert_allclose(
        eigen[0] @ gradient, (1 + 9 * ((1 + square_norm) ** 0.5 - 1)) * gradient
    )
    np.testing.assert_allclose(np.linalg.det(eigen), 1)
    arc = pointwise(SELF, metrics.arc_length_metric, gradient[None], 0.5)[0]
    np.testing.assert_allclose(arc, np.sqrt(1 + square_norm / 2) * np.eye(d))
