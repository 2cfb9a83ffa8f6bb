"""The densities, spectral functions and metrics of ``tracemesh_forms``."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import random_spd
from tracemesh.native.kernels import pointwise
from tracemesh_forms import densities, metrics, spectral

pytestmark = pytest.mark.serial
SELF = MPI.COMM_SELF
seeds, dims = st.integers(0, 10**6), st.sampled_from([2, 3])
gammas, thetas = st.floats(1.01, 3), st.floats(0.1, 10)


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
