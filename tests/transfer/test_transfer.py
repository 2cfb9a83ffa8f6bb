"""`move(carry=...)`."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

from support import annulus_arrays, box, from_arrays, front, function, integral, tags
from tracemesh import HessianMetric, MeshMover


@pytest.fixture(params=["square", "cube", "annulus"])
def mesh(request):
    name = request.param
    return from_arrays(*annulus_arrays()) if name == "annulus" else box(2 + (name == "cube"))


def polynomial(degree, width=1):
    return lambda x: np.array(
        [(1 + i + x[0] - 2 * x[1] + 0.5 * x[2]) ** degree for i in range(width)]
    )


def test_polynomials_are_carried_exactly(mesh):
    d, cell = mesh.topology.dim, mesh.basix_cell()
    kinds = [("P", 1), ("P", 2, (d,)), ("P", 3), ("P", 4), ("DG", 0), ("DG", 1, (d, d)), ("DG", 3)]
    pairs = []
    for kind in kinds:
        values = polynomial(kind[1], int(np.prod(kind[2:])))
        pairs.append((function(mesh, kind, values), values))
    parts = [basix.ufl.element("P", cell, 2, shape=(d,)), basix.ufl.element("DG", cell, 1)]
    mixed = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    carried = [f for f, _ in pairs] + [mixed]
    pairs += [(mixed.sub(0), polynomial(2, d)), (mixed.sub(1), polynomial(1))]
    for f, values in pairs[-2:]:
        f.interpolate(values)
    old = mixed.x.array.copy()
    MeshMover(mesh, HessianMetric(front)).move(carry=carried)
    assert abs(mixed.x.array - old).max() > 0.01
    for f, values in pairs:
        got = f.x.array.copy()
        f.interpolate(values)
        np.testing.assert_allclose(got, f.x.array, atol=1e-10)


@pytest.mark.parametrize("kind", [("P", 1), ("P", 2), ("DG", 0), ("DG", 1)])
def test_conservative_transfer_keeps_the_integral(mesh, kind):
    def wave(x):
        return 2 + np.sin(3 * x[0] + 2 * x[1])

    u = function(mesh, kind, wave)
    before = integral(u * ufl.dx)
    MeshMover(mesh, HessianMetric(front)).move(carry=[u], conserve=True)
    assert integral(u * ufl.dx) == pytest.approx(before, 1e-12)
    exact = function(mesh, kind, wave)
    assert integral((u - exact) ** 2 * ufl.dx) < 0.06 * integral((exact - 2) ** 2 * ufl.dx)


def test_a_jump_at_an_interface_stays_sharp():
    mesh = from_arrays(*annulus_arrays())
    regions = tags(mesh, 2, lambda x: 1 + (np.hypot(x[0], x[1]) > 0.7))
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 1)))
    u.x.array[u.function_space.dofmap.list] = regions.values[:, None]
    before = u.x.array.copy()
    MeshMover(mesh, HessianMetric(front), cell_tags=regions).move(carry=[u])
    np.testing.assert_allclose(u.x.array, before, atol=1e-12)
