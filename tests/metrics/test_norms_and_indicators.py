"""The H1 norm, the balance of components, kinks between materials, and `ErrorMetric`."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from harm.pairs import Pair
from payoff import steady

from cells import block
from support import COMM, front, function, integral, square, tags, vertices
from tracemesh import ErrorMetric, HessianMetric, InputError, MeshMover


def upright(x):
    return np.tanh(25 * (x[0] - 0.3))


def cell_errors(mesh, formula, operator=lambda e: e):
    gap = operator(function(mesh, ("P", 1), formula) - function(mesh, ("P", 4), formula))
    result = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    form = ufl.inner(gap, gap) * ufl.TestFunction(result.function_space) * ufl.dx
    result.x.array[:] = np.sqrt(dolfinx.fem.assemble_vector(dolfinx.fem.form(form)).array)
    result.x.scatter_forward()
    return result


def total(indicators):
    owned = indicators.function_space.dofmap.index_map.size_local
    return COMM.allreduce(np.sum(indicators.x.array[:owned] ** 2)) ** 0.5


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("is_discrete", [False, True])
def test_the_model_of_the_h1_error(cell, is_discrete):
    def bowl(x):
        return x[0] ** 2 - 3 * x[0] * x[1] + 2 * x[1] ** 2

    mesh = block(cell)
    mesh.geometry.x[:, 1] *= 0.3
    field = function(mesh, ("P", 2), bowl) if is_discrete else bowl
    found = MeshMover(mesh, HessianMetric(field, degree=1, norm="H1")).error_indicators()
    np.testing.assert_allclose(found.x.array, cell_errors(mesh, bowl, ufl.grad).x.array, rtol=1e-7)


@pytest.mark.long
def test_the_h1_metric_is_the_better_for_slopes():
    def layers(x):
        return np.exp(-60 * x[0]) + 0.5 * np.sin(7 * x[0])

    errors = {}
    for norm in ("L2", "H1"):
        mesh = block("interval", n=40)
        before = total(cell_errors(mesh, layers, ufl.grad))
        gain = MeshMover(mesh, HessianMetric(layers, norm=norm)).move().gain
        errors[norm] = total(cell_errors(mesh, layers, ufl.grad))
    assert errors["H1"] < 0.95 * errors["L2"] and gain == pytest.approx(before / errors["H1"], 0.02)


@pytest.mark.parametrize("form", ["callable", "vector", "mixed"])
@pytest.mark.long
def test_the_units_of_a_component_do_not_matter(form):
    def moved(scale):
        def pair(x):
            return np.array([scale * front(x), upright(x)])

        mesh, field = square(10), pair
        if form == "vector":
            field = function(mesh, ("P", 1, (2,)), pair)
        elif form == "mixed":
            parts = basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2)
            field = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, parts))
            for i in range(2):
                field.sub(i).interpolate(lambda x, i=i: pair(x)[i])
        MeshMover(mesh, HessianMetric(field), petsc_options={"pc_type": "lu"}).move()
        return vertices(mesh)

    np.testing.assert_allclose(moved(1e12 if form == "mixed" else 1e5), moved(1), atol=1e-7)
    assert abs(moved(1) - vertices(square(10))).max() > 0.02


@pytest.mark.parametrize(
    "noise", [lambda x: 1e-9 * upright(x), lambda x: 1e-4 * np.sin(1e5 * (x[0] + x[1] ** 2))]
)
def test_a_component_that_is_noise_beside_the_others_is_not_magnified(noise):
    mesh = square(12)
    pair = function(mesh, ("P", 1, (2,)), lambda x: np.array([front(x), noise(x)]))
    found, alone = (
        MeshMover(mesh, HessianMetric(u)).metric_tensors()
        for u in (pair, function(mesh, ("P", 1), front))
    )
    np.testing.assert_allclose(found, alone, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_kink_between_materials_is_no_error(degree):
    mesh = square(10)
    u = function(mesh, ("P", degree), lambda x: np.maximum(x[1] - 0.3, 0) ** degree + x[0])
    materials = tags(mesh, 2, lambda x: 1 + (x[1] > 0.3))
    assert total(MeshMover(mesh, HessianMetric(u)).error_indicators()) > 1e-6
    assert total(MeshMover(mesh, HessianMetric(u), cell_tags=materials).error_indicators()) < 1e-12


@pytest.mark.parametrize("kind", ["uniform", "graded", "unstructured_boxes"])
@pytest.mark.long
def test_indicators_lower_the_error_that_they_measure(kind):
    layout, formula = Pair(2, kind, "ring", "formula", 0).make()
    mesh = layout.build(COMM)
    indicators = cell_errors(mesh, formula)
    mover, before = MeshMover(mesh, ErrorMetric(indicators)), total(indicators)
    assert total(mover.error_indicators()) == pytest.approx(before)
    report = mover.move()
    gain = before / total(cell_errors(mesh, formula))
    assert report.converged and gain > 1.5 and 0.4 < report.gain / gain < 2.5


def test_even_indicators_move_nothing_and_bad_ones_are_refused():
    mesh = square(6)
    for even in (lambda x: 0 * x[0], lambda x: np.where(x[0] > 0.5, 2.0, -2.0)):
        mover = MeshMover(mesh, ErrorMetric(function(mesh, ("DG", 0), even)))
        assert mover.move().converged and not mover.moved
    for field, words in [
        (lambda x: x[:2], "one number"),
        (lambda x: np.nan * x[0], "NaN"),
        (np.ones(3), "DG0"),
    ]:
        with pytest.raises(InputError, match=words):
            MeshMover(mesh, ErrorMetric(field)).move()
    with pytest.raises(InputError, match="L2, H1"):
        HessianMetric(front, norm="h1")
    assert integral(1 * ufl.dx(mesh)) == pytest.approx(1)


@pytest.mark.long
@pytest.mark.parametrize("name, gain", [("wave front", 10), ("sin πx sin πy", 1), ("magnet", 1)])
def test_steady_programs_in_p2(name, gain):
    program = (steady.ELLIPTIC | steady.OTHERS)[name]
    assert steady.uniform(program, COMM, 2, 20)[1] >= gain * steady.moved(program, COMM, 2, 20)[1]
