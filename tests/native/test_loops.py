"""The C loops, against NumPy and SciPy."""

import math

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial import Delaunay

from tracemesh.native.recovery import patch_gradients
from tracemesh.native.sums import RowSums
from tracemesh.native.volumes import signed_volumes
from tracemesh.native.walk import walk

pytestmark = pytest.mark.serial


@pytest.fixture(params=[2, 3])
def mesh(request):
    return Delaunay(np.random.default_rng(0).random((200, request.param)))


def test_volumes(mesh):
    corners = mesh.points[mesh.simplices]
    expected = np.linalg.det(corners[:, 1:] - corners[:, :1]) / math.factorial(mesh.ndim)
    np.testing.assert_allclose(signed_volumes(cells=mesh.simplices, x=mesh.points), expected)


def test_a_linear_field_is_recovered(mesh):
    cells, x, slope = mesh.simplices, mesh.points, np.arange(1.0, mesh.ndim + 1)
    volumes = np.repeat(abs(signed_volumes(cells=cells, x=x)), mesh.ndim + 1)
    expected = np.outer(np.bincount(cells.ravel(), volumes), slope)
    np.testing.assert_allclose(patch_gradients(cells=cells, x=x, nodal=x @ slope), expected)


def test_the_walk_finds_the_cells_that_scipy_finds(mesh):
    points = np.random.default_rng(1).uniform(0.25, 0.75, (100, mesh.ndim))
    places = np.zeros(len(points), np.int64)
    weights = walk(
        cells=mesh.simplices,
        neighbours=mesh.neighbors.astype(np.int64),
        first_cell=0,
        x=mesh.points,
        points=points,
        places=places,
        shortcut_from=3,
        hand_over=0,
    )
    assert np.array_equal(places, mesh.find_simplex(points))
    corners = mesh.points[mesh.simplices[places]]
    np.testing.assert_allclose(np.einsum("nk,nka->na", weights, corners), points)


def test_an_array_of_the_wrong_type_is_refused(mesh):
    with pytest.raises(TypeError, match="int32_t"):
        signed_volumes(cells=mesh.simplices.astype(np.int64), x=mesh.points)


@pytest.mark.parametrize("shape", [(), (2,), (3,), (2, 2), (5,), (3, 3), (0,)])
def test_row_sums(shape):
    random = np.random.default_rng(2)
    matrix = scipy.sparse.random_array((30, 20), density=0.2, format="csr", rng=random)
    rows = random.random((20, *shape))
    np.testing.assert_allclose(RowSums.of(matrix)(rows), np.tensordot(matrix.toarray(), rows, 1))
