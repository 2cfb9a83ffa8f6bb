"""What users' own discretisations need: widths, undo, weights, bounds and limits."""

import warnings

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from ufl import avg, dot, dS, ds, dx, grad, jump

from cells import DIMS, block, slanted
from support import COMM, front, function, integral, square, tags
from tracemesh import HessianMetric, InputError, MeshMover, cell_width
from tracemesh.geometry.mesh import versions
from tracemesh.parallel import global_max, global_min


@pytest.mark.parametrize("cell", DIMS)
def test_the_width_of_a_box_and_of_its_simplices(cell):
    mesh, dim = block(cell, n=2), DIMS[cell]
    sides = np.array([4.0, 0.1, 1.0])[:dim]
    mesh.geometry.x[:, :dim] *= sides
    for axis, side in zip(np.eye(dim), sides, strict=True):
        assert integral(cell_width(mesh, -3 * axis) * dx) == pytest.approx(side / 2 * sides.prod())
    still = cell_width(mesh, dolfinx.fem.Constant(mesh, np.zeros(dim)))
    assert integral(still * dx) == pytest.approx(2 * sides.prod())
    with pytest.raises(InputError, match=f"vector of {dim} components"):
        cell_width(mesh, np.ones(dim + 1))


@pytest.mark.serial
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("family", ["P", "DG"])
def test_a_penalty_stays_definite_with_the_width_and_not_with_the_diameter(cell, family):
    mesh = block(cell, comm=MPI.COMM_SELF, n=14 if DIMS[cell] == 2 else 4)
    mesh.geometry.x[:, 0] **= 2
    MeshMover(mesh, HessianMetric(lambda x: np.exp(-60 * x[0] / (1 + x[1])))).move()
    space, n = dolfinx.fem.functionspace(mesh, (family, 1)), ufl.FacetNormal(mesh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    width, diameter, is_width = (
        cell_width(mesh, n),
        ufl.CellDiameter(mesh),
        dolfinx.fem.Constant(mesh, 1.0),
    )
    h = is_width * width + (1 - is_width) * diameter
    a = dot(grad(u), grad(v)) * dx + (20 / h * u * v - dot(v * grad(u) + u * grad(v), n)) * ds(
        degree=2
    )
    if family == "DG":
        fluxes = dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))
        a += (10 * avg(1 / h) * jump(u) * jump(v) - fluxes) * dS(degree=2)
    for is_width.value in (1.0, 0.0):
        matrix = dolfinx.fem.assemble_matrix(dolfinx.fem.form(a)).to_dense()
        assert (np.linalg.eigvalsh(matrix)[0] > 0) == bool(is_width.value)


def top(mesh):
    return tags(mesh, 1, lambda x: np.isclose(x[1], 1))


CALLS = {
    "move": lambda mover, u: mover.move(carry=[u]),
    "step": lambda mover, u: mover.step(0.3),
    "displaced step": lambda mover, u: mover.step(0.3, displacement={1: (0, 0.1)}),
    "displaced move": lambda mover, u: mover.move(carry=[u], displacement={1: (0, 0.1)}),
}


@pytest.mark.every_case
@pytest.mark.parametrize("call", CALLS)
def test_undo_is_exact(call):
    ends = []
    for is_undone in (True, False):
        mesh = square(8)
        u, g = function(mesh, ("P", 2), front), function(mesh, ("P", 1), front)
        wall = dolfinx.mesh.create_submesh(mesh, 1, top(mesh).indices)[0]
        mover = MeshMover(mesh, HessianMetric(u), facet_tags=top(mesh), velocity_order=2)
        mover.follow({g: front}, wall)
        arrays = [mesh.geometry.x, wall.geometry.x, u.x.array, g.x.array, mover.velocity.x.array]
        mover.step(0.1)
        mover.step(0.2)
        if is_undone:
            before = [array.copy() for array in arrays]
            CALLS[call](mover, u)
            assert global_max(COMM, abs(arrays[0] - before[0])) > 1e-3
            mover.undo()
            assert mover.moved and all(map(np.array_equal, arrays, before))
            with pytest.raises(InputError, match="nothing to undo"):
                mover.undo()
        mover.step(0.1)
        ends.append(np.concatenate([array.ravel() for array in arrays]))
    np.testing.assert_allclose(*ends, atol=1e-11)


def test_the_step_after_an_undo_asks_for_a_new_matrix():
    mesh = square(4)
    mover = MeshMover(mesh, facet_tags=top(mesh))
    mover.step(0.1, displacement={1: (0, 0.1)})
    mover.undo()
    assert mover.step(0.1) and mover.moved
    assert mover.step(0.1) and not mover.moved


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("order", [1, 2])
def test_a_weighted_mass_and_a_constant_are_kept(cell, order):
    mesh, dim = block(cell, n=(12, 5, 3)[DIMS[cell] - 1]), DIMS[cell]
    if dim == 1:  # without ghost cells, DOLFINx's ds takes in the vertex between two ranks
        mesh = dolfinx.mesh.create_unit_interval(COMM, 12)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    r, exact = (0.5 + x[0]) ** (2 if dim == 1 else 1), {"degree": 6 if dim < 3 else 4}
    mover = MeshMover(mesh, HessianMetric(slanted(mesh)))
    one, test = function(mesh, ("P", 1), lambda x: 1 + 0 * x[0]), function(mesh, ("P", 1), front)
    levels = [function(mesh, ("P", 1), lambda x, k=k: np.cos(k + x[0])) for k in range(order + 1)]
    masses = []
    for step, level in enumerate(reversed(levels)):
        if step:
            mover.step(0.5, displacement=lambda x: 0.1 * x[:dim] * (1 + x[0]))
        masses.insert(0, integral(r * level * dx(**exact)))
    rate = integral(mover.time_derivative(one, *levels, weight=r) * dx(**exact))
    assert rate == pytest.approx(np.dot(masses, [[2, -2], [3, -4, 1]][order - 1]), abs=1e-12)
    flux = test * dot(mover.swept_velocity(order, weight=r), n) * ds(**exact)
    inside = mover.time_derivative(test, *[one] * (order + 1), weight=r) * dx(**exact)
    assert abs(integral(flux)) > 1e-3 and integral(inside) == pytest.approx(
        integral(flux), abs=1e-12
    )
    with pytest.raises(InputError, match="weight must be"):
        mover.time_derivative(one, one, one, weight=one)


@pytest.mark.parametrize("cell", DIMS)
@pytest.mark.parametrize("conserve", [False, True])
def test_history_variables_keep_their_bounds_and_draw_no_warning(cell, conserve):
    mesh = block(cell)
    wave = slanted(mesh)

    def band(x):  # and a lower plateau on one side, which must not be passed either
        return np.maximum(0.4 * (wave(x) > 0), 1 - 1.5 * wave(x) ** 2)

    strains = [function(mesh, basix.ufl.quadrature_element(cell, degree=4), band)]
    strains.append(function(mesh, ("DG", 0), lambda x: np.maximum(0, 1 - 1.2 * wave(x) ** 2)))
    old = [(global_min(COMM, f.x.array), global_max(COMM, f.x.array)) for f in strains]
    with warnings.catch_warnings(action="error", category=UserWarning):
        mover = MeshMover(mesh, HessianMetric(wave))
        mover.move(carry=strains, conserve=conserve)
    for strain, (low, high) in zip(strains, old, strict=True):
        assert mover.moved and np.all((low <= strain.x.array) & (strain.x.array <= high))


@pytest.mark.parametrize("limit", [{"anisotropy": 3}, {"size_ratio": 3}], ids=str)
@pytest.mark.parametrize("slope", [0, 0.4])
@pytest.mark.parametrize("is_stepped", [False, True])
def test_limits_bound_the_cells_at_a_shock(limit, slope, is_stepped):
    def edges():
        corners = mesh.geometry.x[versions.cell_nodes(mesh), :2]
        return corners[:, 1:] - corners[:, :1]

    mesh = square(16)
    first, shock = edges(), HessianMetric(lambda x: np.tanh(150 * (x[0] + slope * x[1] - 0.6)))
    mover = MeshMover(mesh, shock.limited(**limit))
    assert all(mover.step(1.0) for _ in range(40)) if is_stepped else mover.move().converged
    longest, shortest = np.linalg.svd(np.linalg.inv(first) @ edges())[1].T
    assert 1 / 3.6 < global_min(COMM, shortest) < 0.7 and global_max(COMM, longest / shortest) < 4
