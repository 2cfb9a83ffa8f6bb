"""``carry`` on every kind of cell and element, and its bounds."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from harm.pairs import Pair

from cells import DIMS, KINDS, block, slanted
from support import COMM, function, integral
from tracemesh import HessianMetric, InputError, MeshMover, PrescribedMetric

PLANE_AND_SOLID = [("triangle", 1), ("tetrahedron", 1), *KINDS[2:5], KINDS[6]]


pytestmark = pytest.mark.filterwarnings("ignore:The DG0 function")


def move(mesh, carry, **more):
    front = slanted(mesh)
    mover = MeshMover(mesh, PrescribedMetric(lambda x: 30 - 29 * front(x) ** 2, smoothing=1))
    first = mesh.geometry.x.copy()
    mover.move(carry=carry, **more)
    assert COMM.allreduce(abs(mesh.geometry.x - first).max(initial=0), max) > 0.03


def holding(mesh, element, formula):
    """A function of any element that holds a UFL formula."""
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    u.interpolate(dolfinx.fem.Expression(formula, u.function_space.element.interpolation_points))
    return u


def norm(expression, **rule):
    return abs(integral(ufl.inner(expression, expression) * ufl.dx(**rule or {"degree": 4}))) ** 0.5


def linear(mesh):
    x, d = ufl.SpatialCoordinate(mesh), mesh.geometry.dim
    return ufl.as_matrix(np.random.default_rng(0).normal(size=(d, d)).tolist()) * x + x / 2


@pytest.mark.parametrize("cell, degree", KINDS)
def test_lagrange_and_dg_fields_are_carried_exactly(cell, degree):
    """Isoparametric elements hold linear fields, and those of twice the degree quadratic ones."""
    mesh = block(cell, degree, curvature=1)
    field = linear(mesh)
    held = [(("P", degree, field.ufl_shape), field), (("DG", degree), field[0])]
    held += [(("P", 2 * degree), field**2)] * (degree * DIMS[cell] <= 4)
    functions = [holding(mesh, *pair) for pair in held]
    move(mesh, functions)
    assert max(norm(u - exact) for u, (_, exact) in zip(functions, held, strict=True)) < 1e-11


@pytest.mark.parametrize("cell, degree", PLANE_AND_SOLID)
def test_vector_elements_are_carried_exactly(cell, degree):
    mesh = block(cell, degree, n=4 if DIMS[cell] == 3 else 8)
    # On a distorted hexahedron, the Piola map takes one degree more.
    order = 3 if cell == "hexahedron" else 2
    families = ["RT", "N1curl"] + ["BDM", "N2curl"] * (cell in ("triangle", "tetrahedron"))
    functions = [holding(mesh, (family, order), linear(mesh)) for family in families]
    move(mesh, functions)
    assert max(norm(u - linear(mesh)) for u in functions) < 1e-10


@pytest.mark.parametrize("cell, degree", PLANE_AND_SOLID)
@pytest.mark.parametrize("order, closed", [(1, True), (2, False)])
@pytest.mark.long
def test_a_divergence_free_field_stays_so(cell, degree, order, closed):
    mesh = block(cell, degree, curvature=degree - 1)
    x, d = ufl.SpatialCoordinate(mesh), DIMS[cell]
    stream = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) if closed else ufl.exp(x[0] * x[1])
    if d == 2:
        potential = holding(mesh, ("P", order), stream)
        flow = ufl.as_vector([potential.dx(1), -potential.dx(0)])
    else:
        flow = ufl.curl(holding(mesh, ("N1curl", order), ufl.as_vector([0, 0, stream])))
    u, exact = (
        holding(mesh, ("RT", order), flow),
        ufl.as_vector([stream.dx(1), -stream.dx(0), 0][:d]),
    )
    before = norm(u - exact)
    assert norm(ufl.div(u)) < 1e-10
    move(mesh, [u], conserve=not closed)
    assert norm(ufl.div(u)) < 1e-8 and norm(u - exact) < 3 * before
    if closed and degree == 1:
        assert integral(ufl.dot(u, ufl.FacetNormal(mesh)) ** 2 * ufl.ds) < 1e-20


@pytest.mark.parametrize("cell, degree", [("interval", 1), ("triangle", 1), *KINDS[2:4]])
def test_quadrature_data_are_carried_exactly(cell, degree):
    mesh = block(cell, degree)
    field = linear(mesh)
    u = holding(mesh, basix.ufl.quadrature_element(cell, field.ufl_shape, degree=2), field)
    move(mesh, [u])
    assert norm(u - field, degree=2) < 1e-11


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_mixed_elements(cell):
    mesh = block(cell)
    parts = [basix.ufl.element(f, cell, k) for f, k in [("RT", 2), ("DG", 1), ("N1curl", 2)]]
    w = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    fields = [linear(mesh), linear(mesh)[0], 2 * linear(mesh)]
    for i, (part, field) in enumerate(zip(parts, fields, strict=True)):
        w.sub(i).interpolate(holding(mesh, part, field))
    move(mesh, [w])
    assert max(norm(u - field) for u, field in zip(ufl.split(w), fields, strict=True)) < 1e-10


def test_points_are_found_in_thin_curved_cells():
    layout = Pair(2, "curved_boxes", "front", "P1", 0).make()[0]
    mesh = layout.build(COMM)

    def layer(x):
        return np.log(1e-4 + abs(layout.to_box(x[:2])[1]))

    def worst_error(degree):
        values = (function(mesh, ("P", degree), each).x.array for each in (u, layer))
        return COMM.allreduce(abs(np.subtract(*values)).max(initial=0), max)

    u = function(mesh, ("P", 2), layer)
    between_nodes = worst_error(6)
    move(mesh, [u])
    assert worst_error(2) < 1.5 * between_nodes


@pytest.mark.parametrize("cell, degree", [("triangle", 1), ("quadrilateral", 2), ("hexahedron", 1)])
def test_conserve_keeps_integrals_and_bounds(cell, degree):
    mesh = block(cell, degree, curvature=degree - 1)
    front, rule = slanted(mesh), basix.ufl.quadrature_element(cell, degree=6)
    elements = [("P", 1), ("P", 2), ("DG", 0), ("DG", 2), rule]
    functions = [function(mesh, element, lambda x: 1.0 * (front(x) > 0.3)) for element in elements]
    field = function(mesh, ("N1curl", 1), lambda x: x[: DIMS[cell]] * front(x))

    def integrals():
        return [integral(u * ufl.dx(degree=6)) for u in [*functions, *field]]

    before = integrals()
    move(mesh, [*functions, field], conserve="bounded")
    np.testing.assert_allclose(integrals(), before, rtol=1e-11)
    for u in functions:
        assert np.all((u.x.array > -1e-14) & (u.x.array < 1 + 1e-14))


def test_errors_name_the_place_in_the_list():
    mesh = block("triangle")
    mover, first = MeshMover(mesh, PrescribedMetric(lambda x: 1 + x[0])), mesh.geometry.x.copy()
    good, elsewhere = (function(m, ("P", 1), lambda x: x[0]) for m in (mesh, block("triangle")))
    bubble = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Bubble", 3)))
    for bad in (elsewhere, bubble, 2 * good):
        with pytest.raises(InputError, match=r"carry\[2\]"):
            mover.move(carry=[good, good, bad])
    with pytest.raises(InputError, match="bounded"):
        mover.move(carry=[good], conserve="bounds")
    assert np.array_equal(mesh.geometry.x, first)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("conserve", [False, True])
def test_a_periodic_channel_flow_stays_periodic_and_within_its_walls(cell, conserve):
    def wave(x):
        return np.tanh(15 * (x[1] - 0.5 - 0.2 * np.sin(2 * np.pi * (x[0] + 0.1))))

    mesh = block(cell, n=12)
    stream = function(mesh, ("P", 1), lambda x: x[1] + x[1] * (1 - x[1]) * wave(x))
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("RT", 1)))
    u.interpolate(
        dolfinx.fem.Expression(ufl.curl(stream), u.function_space.element.interpolation_points)
    )
    before = integral(u[0] * ufl.dx)
    MeshMover(mesh, HessianMetric(wave), periodic=[(1, 0)]).move(carry=[u], conserve=conserve)
    n, y = ufl.FacetNormal(mesh), ufl.SpatialCoordinate(mesh)[1]
    assert integral((u[1] * n[1]) ** 2 * ufl.ds) + integral(ufl.div(u) ** 2 * ufl.dx) < 1e-16
    assert abs(integral(u[0] * n[0] * y**3 * ufl.ds)) < 1e-8
    assert integral(u[0] * ufl.dx) == pytest.approx(before, abs=1e-9 if conserve else 0.05)


def test_the_mini_element():
    mesh = block("triangle")
    parts = [basix.ufl.element("P", "triangle", 1), basix.ufl.element("Bubble", "triangle", 3)]
    u = function(mesh, basix.ufl.enriched_element(parts), lambda x: x[0] - 2 * x[1])
    assert MeshMover(mesh, HessianMetric(slanted(mesh))).move(carry=[u]).gain > 1
    x = ufl.SpatialCoordinate(mesh)
    assert integral((u - x[0] + 2 * x[1]) ** 2 * ufl.dx) < 1e-20
