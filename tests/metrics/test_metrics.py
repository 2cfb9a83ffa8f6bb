"""Metrics from fields, and their algebra."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

from support import COMM, box, cube, front, function, signed_volumes, square, vertices
from tracemesh import EigenMetric, HessianMetric, InputError, MeshMover, PrescribedMetric
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.geometry.mesh import versions
from tracemesh.metrics.degrees import by_degree


def tensors(mesh, metric):
    return MeshMover(mesh, metric).metric_tensors()


def upright(x):
    return np.tanh(25 * (x[0] - 0.3))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("ratio", [2, 5])
def test_hessian_metric_has_its_volume_ratio(dim, ratio):
    mesh = box(dim)
    rho = np.sqrt(
        np.linalg.det(
            tensors(mesh, HessianMetric(front, volume_ratio=ratio, rounded=False, smoothing=0))
        )
    )
    owned = mesh.topology.index_map(dim).size_local
    cells = abs(signed_volumes(mesh)) * rho[versions.cell_nodes(mesh)].mean(axis=1)
    assert COMM.allreduce(cells[:owned].sum()) == pytest.approx(ratio, 1e-3)


@pytest.mark.parametrize("kind", ["P1", "P2", "P3", "DG2", "ufl", "callable"])
def test_every_kind_of_field_gives_the_curvature(kind):
    """For exp(3x), |H| has one eigenvalue 9 exp(3x), so M_xx / M_yy - 1 is a multiple of it."""
    mesh = square(20)
    field = {
        "ufl": ufl.exp(3 * ufl.SpatialCoordinate(mesh)[0]),
        "callable": lambda x: np.exp(3 * x[0]),
    }.get(kind)
    if field is None:
        field = function(mesh, (kind[:-1], int(kind[-1])), lambda x: np.exp(3 * x[0]))
    metric = HessianMetric(field, degree=1, rounded=False, smoothing=0)
    M, x = tensors(mesh, metric), mesh.geometry.x
    inner = (abs(x[:, :2] - 0.5) < 0.35).all(axis=1)
    multiples = np.concatenate(
        COMM.allgather(((M[:, 0, 0] / M[:, 1, 1] - 1) / np.exp(3 * x[:, 0]))[inner])
    )
    assert multiples.min() > 0 and np.ptp(multiples) < 0.02 * multiples.mean()


@pytest.mark.parametrize(("own", "degree"), [(2, None), (3, None), (1, 2), (None, 2), (3, 2)])
def test_higher_degrees_adapt_to_higher_derivatives(own, degree):
    """For exp(3x) and degree p, B_xx - 1 goes as the derivative's power 2 / (p + 1)."""

    def formula(x):
        return np.exp(3 * x[0])

    mesh = square(24)
    field = function(mesh, ("P", own), formula) if own else formula
    metric = HessianMetric(field, degree=degree, rounded=False, smoothing=0)
    M, x = tensors(mesh, metric), mesh.geometry.x
    p = degree or own
    multiples = (M[:, 0, 0] * np.linalg.det(M) ** (1 / (2 * p + 2)) - 1) / formula(x.T) ** (
        2 / (p + 1)
    )
    multiples = np.concatenate(COMM.allgather(multiples[(abs(x[:, :2] - 0.5) < 0.3).all(axis=1)]))
    assert multiples.min() > 0 and np.ptp(multiples) < 0.03 * multiples.mean()


@pytest.mark.serial
def test_the_degree_of_a_field_is_found():
    mesh = square(2)
    parts = [basix.ufl.element("P", "triangle", p, shape=s) for p, s in ((2, (2,)), (1, ()))]
    both = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    (u, p), material = ufl.split(both), function(mesh, ("DG", 0), front)
    for field, expected in [
        (both, [1, 2]),
        (both.sub(0), [2]),
        (u, [2]),
        (p, [1]),
        (material * ufl.dot(u, u), [2]),
        (ufl.grad(u), [1]),
        (u * p, [1]),
        (ufl.as_vector([u[0], 0]), [2]),
        (material, [1]),
        (function(mesh, ("P", 6), front), [4]),
        (ufl.SpatialCoordinate(mesh)[0] ** 3, [1]),
    ]:
        assert list(by_degree(field)) == expected, field


@pytest.mark.parametrize(
    "smooth", [lambda x: np.exp(4 * x[0] + 3 * x[1]), lambda x: np.sin(30 * x[0] * x[1])]
)
def test_a_smooth_field_that_bends_one_way_everywhere_gains_too(smooth):
    gains = []
    for rounded in (True, False):
        mesh = square(24)
        before = interpolation_error(mesh, smooth)
        MeshMover(mesh, HessianMetric(smooth, rounded=rounded)).move()
        gains.append(before / interpolation_error(mesh, smooth))
    assert gains[0] > 1.1 and gains[1] == 1  # the plain metric would do harm, so nothing moves


def test_a_function_is_sampled_as_it_was_and_left_alone():
    mesh = square(30)
    u = function(mesh, ("P", 1), front)
    values, before = u.x.array.copy(), interpolation_error(mesh, front)
    assert MeshMover(mesh, HessianMetric(u)).move().converged
    assert interpolation_error(mesh, front) < before / 2.5 and np.array_equal(u.x.array, values)


@pytest.mark.parametrize("how", ["intersection", "vector"])
def test_two_fields_are_both_served(how):
    alone, mesh = square(20), square(20)
    uniform = [interpolation_error(mesh, f) for f in (front, upright)]
    MeshMover(alone, HessianMetric(front)).move()
    pair = function(mesh, ("P", 2, (2,)), lambda x: np.array([front(x), upright(x)]))
    both = HessianMetric(pair) if how == "vector" else HessianMetric(front) & HessianMetric(upright)
    MeshMover(mesh, both).move()
    assert interpolation_error(mesh, front) < uniform[0] / 1.5
    assert (
        interpolation_error(mesh, upright)
        < min(uniform[1], interpolation_error(alone, upright)) / 1.5
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_intersection_is_just_as_fine_as_both(dim):
    mesh, a, b = box(dim), HessianMetric(front), 2 * HessianMetric(upright)
    M = tensors(mesh, a & b)
    np.testing.assert_allclose(tensors(mesh, b), 2 * tensors(mesh, HessianMetric(upright)))
    gaps = [np.linalg.eigvalsh(M - tensors(mesh, part))[:, 0] for part in (a, b)]
    assert abs(np.min(gaps, axis=0)).max() < 1e-6


def test_limits():
    mesh, metric = square(16), EigenMetric(front)

    def eigenvalues(**limits):
        return np.concatenate(
            COMM.allgather(np.linalg.eigvalsh(tensors(mesh, metric.limited(**limits))))
        )

    shapes, sizes = eigenvalues(anisotropy=2), eigenvalues(size_ratio=3)
    assert np.sqrt(shapes[:, 1] / shapes[:, 0]).max() == pytest.approx(2)
    assert np.sqrt(sizes.max() / sizes.min()) == pytest.approx(3)


def test_a_uniform_reference_undoes_the_grading():
    def unevenness():
        volumes = np.concatenate(COMM.allgather(abs(signed_volumes(mesh))))
        return volumes.std() / volumes.mean()

    mesh = square(12)
    mesh.geometry.x[:] = (mesh.geometry.x + 3 * mesh.geometry.x**2) / 4
    before = unevenness()
    assert MeshMover(mesh, PrescribedMetric(1.0), reference="uniform").move().converged
    assert unevenness() < 0.6 * before


def test_a_graded_mesh_still_adapts():
    mesh = square(20)
    mesh.geometry.x[:, :2] = np.expm1(4 * mesh.geometry.x[:, :2]) / np.expm1(4)
    before, first = interpolation_error(mesh, front), vertices(mesh)
    assert MeshMover(mesh, HessianMetric(front)).move().converged
    assert (
        interpolation_error(mesh, front) < before / 1.7 and abs(vertices(mesh) - first).max() > 0.05
    )


def test_a_field_from_another_mesh_is_refused():
    with pytest.raises(InputError, match="another mesh"):
        MeshMover(square(4), HessianMetric(function(square(4), ("P", 1), front)))


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 2)])
@pytest.mark.parametrize("how", ["function", "expression", "prescribed"])
def test_quadrature_data_are_a_field(dim, degree, how):
    mesh = square(16) if dim == 2 else cube(9)
    before = interpolation_error(mesh, front)
    element = basix.ufl.quadrature_element(mesh.basix_cell(), value_shape=(2,), degree=degree)
    data = function(mesh, element, lambda x: np.array([front(x), 0 * x[0]]))
    metric = {
        "function": HessianMetric(data),
        "expression": HessianMetric(data[0] * function(mesh, ("P", 2), lambda x: 2 + 0 * x[0])),
        "prescribed": PrescribedMetric(1.02 - data[0] ** 2),
    }[how]
    assert MeshMover(mesh, metric).move().converged
    assert interpolation_error(mesh, front) < before / (2 if dim == 2 else 1.05)


def test_quadrature_data_at_different_points_are_refused():
    mesh = square(4)
    a, b = (
        function(mesh, basix.ufl.quadrature_element("triangle", degree=q), front) for q in (1, 2)
    )
    with pytest.raises(InputError, match="different points"):
        MeshMover(mesh, HessianMetric(a + b))
