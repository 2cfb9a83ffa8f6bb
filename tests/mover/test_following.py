"""`follow`, the tags of Gmsh's reader, and the warning of materials that are not held."""

import warnings

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.io.gmsh import MeshData

from cells import block
from support import front, function, integral, square, tags, vertices
from tracemesh import HessianMetric, InputError, MeshMover


def left(x):
    return x[0] < 0.5 + 1e-9


@pytest.mark.parametrize("degree, dim", [(1, 2), (1, 1), (2, 2)])
def test_formulas_and_submeshes_follow_moves_steps_and_states(degree, dim):
    mesh, shift = block("triangle", degree), [0.0]
    made = dolfinx.mesh.create_submesh(mesh, dim, dolfinx.mesh.locate_entities(mesh, dim, left))
    mover = MeshMover(mesh, HessianMetric(lambda x: front(x - shift[0])), response_time=0)
    g, h = (function(m, ("P", 2), lambda x: 0 * x[0]) for m in (mesh, made[0]))
    mover.follow({g: ufl.SpatialCoordinate(mesh)[1] ** 2, h: lambda x: x[0] * x[1]}, made[0])

    def check():
        assert np.array_equal(made[0].geometry.x, mesh.geometry.x[made[3]])
        for u, formula in ((g, lambda x: x[1] ** 2), (h, lambda x: x[0] * x[1])):
            expected = function(u.function_space.mesh, ("P", 2), formula)
            np.testing.assert_allclose(u.x.array, expected.x.array, atol=1e-13)

    check()
    state, shift[0] = mover.get_state(), 0.1
    for action in (mover.move, lambda: mover.set_state(state), lambda: mover.step(0.1)):
        first = vertices(mesh)
        action()
        assert abs(vertices(mesh) - first).max() > 0.01
        check()
    with mover.at(0.5):
        assert np.array_equal(made[0].geometry.x, mesh.geometry.x[made[3]])
    check()


def test_a_formula_that_fails_loses_nothing():
    mesh, calls = square(8), []
    mover, g, u = (
        MeshMover(mesh, HessianMetric(front)),
        *(function(mesh, ("P", 1), front) for _ in "gu"),
    )
    mover.follow({g: lambda x: front(x) + 0 * [1][len(calls)]})
    calls.append(0)
    first, values = vertices(mesh), u.x.array.copy()
    for action in (lambda: mover.move(carry=[u]), lambda: mover.step(0.1)):
        with pytest.raises(IndexError):
            action()
        assert np.array_equal(vertices(mesh), first) and np.array_equal(u.x.array, values)


def test_what_cannot_follow_is_refused():
    mesh, other = square(4), square(5)
    mover = MeshMover(mesh, HessianMetric(front))
    for item, words in [
        (other, "create_submesh"),
        ({function(other, ("P", 1), front): front}, "another mesh"),
        ({function(mesh, ("P", 1), front): 3}, "callables"),
        (function(mesh, ("P", 1), front), "dicts"),
    ]:
        with pytest.raises(InputError, match=words):
            mover.follow(item)
    assert mover.step(0.1)


def test_the_tags_of_gmshs_reader_are_honoured():
    mesh = square(10)
    materials = tags(mesh, 2, lambda x: 1 + (x[1] > 0.3))
    points = tags(mesh, 0, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.7) < 1e-9)
    first = vertices(mesh)
    MeshMover(MeshData(mesh, materials, None, points, None, {}), HessianMetric(front)).move()
    steps = abs(vertices(mesh) - first)
    assert integral(1 * ufl.dx(mesh, subdomain_data=materials)(1)) == pytest.approx(0.3, abs=1e-13)
    assert steps[np.hypot(*(first - [0.5, 0.7]).T) < 1e-9].max() == 0 < steps.max()


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_materials_that_are_not_held_give_a_warning(cell):
    def conductivity(x):
        return 1 + 1e3 * (x[1] > 0.3) + 1e-3 * (x[0] > 0.5)

    mesh = block(cell)
    kappa, smooth = (
        function(mesh, ("DG", 0), conductivity),
        function(mesh, ("DG", 0), lambda x: x[0] + x[1]),
    )
    partly = MeshMover(
        mesh, HessianMetric(front), cell_tags=tags(mesh, 2, lambda x: 1 + (x[1] > 0.3))
    )
    wholly = MeshMover(
        mesh, HessianMetric(front), cell_tags=tags(mesh, 2, lambda x: (x[1] > 0.3) + 2 * left(x))
    )
    with warnings.catch_warnings(action="error"):
        wholly.follow({kappa: conductivity})
        partly.follow({smooth: lambda x: x[0] + x[1]})
    with pytest.warns(UserWarning, match="cell_tags"):
        partly.follow({kappa: conductivity})
    with pytest.warns(UserWarning, match="cell_tags"):
        partly.move(carry=[kappa])


@pytest.mark.parametrize("form", ["callable", "ufl"])
def test_initial_data_get_the_integral_of_their_formula(form):
    mesh = square(8)
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.as_vector([ufl.exp(-9 * x[0]), x[1] ** 6])
    u = function(mesh, ("P", 1, (2,)), lambda x: 0 * x[:2])
    formula = exact if form == "ufl" else lambda x: np.array([np.exp(-9 * x[0]), x[1] ** 6])
    MeshMover(mesh, HessianMetric(u)).move(initial={u: formula}, conserve=True)
    found = [integral(part * ufl.dx) for part in u]
    np.testing.assert_allclose(found, [-np.expm1(-9) / 9, 1 / 7], rtol=1e-8)
