"""`carry` from one mesh to another."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

from cells import DIMS, block
from support import COMM, annulus_arrays, from_arrays, front, function, integral, square
from tracemesh import InputError, carry


def blank(mesh, like):
    return dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, like.ufl_element()))


@pytest.mark.parametrize(
    "cell, degree",
    [("interval", 1), ("triangle", 1), ("tetrahedron", 1), ("quadrilateral", 1), ("triangle", 2)],
)
def test_linear_fields_are_carried_exactly(cell, degree):
    d = DIMS[cell]
    old, new = (block(cell, degree, n=n // d) for n in (15, 12))

    def vector(x):
        return np.random.default_rng(0).normal(size=(d, d)) @ x[:d] + 1

    def scalar(x):
        return vector(x)[0]

    held = [(("P", 2, (d,)), vector), (("DG", 1), scalar)]
    held += [(basix.ufl.quadrature_element(cell, degree=2), scalar)]
    held += [((family, 2), vector) for family in ("RT", "N1curl") if d > 1]
    sources, exact = ([function(mesh, *pair) for pair in held] for mesh in (old, new))
    targets = [blank(new, each) for each in sources]
    carry(dict(zip(targets, sources, strict=True)))
    for u, expected in zip(targets, exact, strict=True):
        np.testing.assert_allclose(u.x.array, expected.x.array, atol=1e-9)


@pytest.mark.parametrize("element", [("P", 1), ("P", 2), ("DG", 0)])
def test_conserve_keeps_the_integral_and_the_bounds_on_a_curved_domain(element):
    """The new vertices on the outer circle are outside the old mesh."""
    old = function(
        from_arrays(*annulus_arrays(20, 5)), element, lambda x: np.tanh(5 * x[0]) + x[1] ** 2
    )
    new = blank(from_arrays(*annulus_arrays(73, 11)), old)
    carry({new: old}, conserve="bounded")
    assert integral(new * ufl.dx) == pytest.approx(integral(old * ufl.dx), rel=1e-13)
    values = np.concatenate(COMM.allgather(old.x.array))
    assert np.all((values.min() <= new.x.array) & (new.x.array <= values.max()))


def test_the_parts_of_a_mixed_function_can_be_named_one_by_one():
    element = basix.ufl.mixed_element([basix.ufl.element("P", "triangle", k) for k in (2, 1)])
    old, new = (dolfinx.fem.Function(dolfinx.fem.functionspace(square(n), element)) for n in (3, 4))
    old.x.array[:] = 1
    carry({new.sub(i): old.sub(i) for i in range(2)})
    np.testing.assert_allclose(new.x.array, 1)


def test_each_face_of_a_crack_keeps_its_own_values():
    def cracked(around, rings):
        """A ring that is cut along the positive x axis, with the angle as a field."""
        mesh = dolfinx.mesh.create_rectangle(COMM, [[0.4, 0], [1, 2 * np.pi]], [rings, around])
        angle, x = function(mesh, ("P", 1), lambda x: x[1]), mesh.geometry.x
        x[:, :2] = x[:, :1] * np.column_stack([np.cos(x[:, 1]), np.sin(x[:, 1])])
        return angle

    old, exact = cracked(24, 3), cracked(500, 8)
    new = blank(exact.function_space.mesh, old)
    carry({new: old})
    np.testing.assert_allclose(new.x.array, exact.x.array, atol=0.03)


@pytest.mark.skipif(dolfinx.__version__.startswith("0.10"), reason="it needs DOLFINx 0.11")
def test_a_global_constant_is_copied():
    element = basix.ufl.real_element("triangle", (2,))
    old, new = (dolfinx.fem.Function(dolfinx.fem.functionspace(square(n), element)) for n in (3, 4))
    old.x.array[:] = 2, 3
    carry({new: old})
    assert new.x.array.tolist() == [2, 3]


def test_bad_input_is_refused_and_changes_nothing():
    old, good = function(square(4), ("P", 1), front), function(square(5), ("P", 1), lambda x: x[0])
    kept = good.x.array.copy()
    wide, half = (
        blank(dolfinx.mesh.create_rectangle(COMM, [[0, 0], [w, 1]], [4, 4]), old) for w in (2, 0.5)
    )
    cases = [
        ([good, old], False, "dict of Functions"),
        ({good: 2 * old}, False, "contains a Product"),
        ({good: function(old.function_space.mesh, ("P", 2), front)}, False, "other elements"),
        ({good: old, wide: old}, False, "far outside"),
        ({good: old, half: old}, True, "differ in volume"),
        ({good: old}, "bounds", "bounded"),
    ]
    cases += [({blank(square(3, MPI.COMM_SELF), old): old}, False, "other ranks")] * (COMM.size > 1)
    for functions, conserve, words in cases:
        with pytest.raises(InputError, match=words):
            carry(functions, conserve=conserve)
    assert np.array_equal(good.x.array, kept)
