"""The generated kernels, against FFCx and NumPy."""

import dolfinx
import numpy as np
import pytest
import scipy.special
import ufl

from support import COMM
from tracemesh import InputError
from tracemesh.native import kernels
from tracemesh.native.assembly import CellInputs, assemble_vector, evaluate_at_points
from tracemesh.native.kernels import Kernel, pointwise
from tracemesh.native.translation import Symbols

pytestmark = pytest.mark.serial

ODD = [0, -0.0, -2.5, 1, 5e-324, 1e-310, 1e308, 705, 720, -720, -800, np.inf, -np.inf, np.nan]
NUMBERS = np.concatenate([ODD, np.geomspace(1e-300, 1e300, 2001), np.linspace(-30, 30, 2003)])
FUNCTIONS = {
    "ln": (ufl.ln, np.log),
    "exp": (ufl.exp, np.exp),
    "root": (ufl.sqrt, np.sqrt),
    "whole power": (lambda a: a**5, lambda a: a**5),
    "half power": (lambda a: abs(a) ** -1.5, lambda a: 1 / (abs(a) * abs(a) ** 0.5)),
    "tanh": (ufl.tanh, np.tanh),
    "erf": (ufl.erf, scipy.special.erf),
    "atan2": (lambda a: ufl.atan2(a + 1, 2), lambda a: np.arctan2(a + 1, 2)),
    "bounds": (
        lambda a: ufl.max_value(-1, ufl.min_value(a, 3)),
        lambda a: np.fmax(-1, np.fmin(a, 3)),
    ),
    "permutation": (
        lambda a: ufl.inner(ufl.classes.PermutationSymbol(2), ufl.as_matrix([[5, 1], [a, 7]])),
        lambda a: 1 - a,
    ),
    "conditions": (
        lambda a: ufl.conditional(ufl.Or(a < -1, ufl.Not(ufl.le(a, 2))), 7, a),
        lambda a: np.where((a < -1) | ~(a <= 2), 7, a),
    ),
}


def everything(a):
    return ufl.as_vector([formula(a) for formula, _ in FUNCTIONS.values()])


def test_functions_are_those_of_numpy():
    found = pointwise(COMM, everything, NUMBERS)
    with np.errstate(all="ignore"):
        for column, (name, (_, exact)) in zip(found.T, FUNCTIONS.items(), strict=True):
            np.testing.assert_allclose(column, exact(NUMBERS), 1e-15, 1e-300, err_msg=name)


@pytest.mark.parametrize("exponent", [1.25, -0.3, 2, 0])
def test_a_power_that_is_a_constant(exponent):
    with np.errstate(all="ignore"):
        found = pointwise(COMM, pow, NUMBERS, exponent)
        np.testing.assert_allclose(found, NUMBERS**exponent, 2e-13, 1e-300)


def test_every_instruction_set_gives_the_same_bits():
    kernel = Kernel(lambda: everything(Symbols(1, 1, 1).tensor(())), 1)
    widths = [lanes for lanes in kernels.INSTRUCTION_SETS if lanes <= kernels.widest_lanes()]
    if len(widths) < 2:
        pytest.skip("this processor has one")
    first, *others = (
        evaluate_at_points(kernel.compile(lanes), rows=NUMBERS, constants=np.empty(0))
        for lanes in widths
    )
    assert all(np.array_equal(first, other, equal_nan=True) for other in others)


def test_a_complex_number_is_refused():
    with pytest.raises(InputError, match="real numbers"):
        pointwise(COMM, lambda a: 1j * a, NUMBERS)


def test_a_linear_form_is_assembled_as_by_dolfinx():
    def form(u, v):
        F = ufl.Identity(3) + ufl.grad(u)
        density = ufl.inner(ufl.inv(F), F) ** 1.3 + ufl.sin(u[0]) * ufl.ln(ufl.det(F))
        return ufl.derivative(density * ufl.dx(degree=1), u, v)

    mesh = dolfinx.mesh.create_unit_cube(COMM, 3, 1, 1)  # no multiple of the lanes
    mesh.geometry.x[:] **= 1.5
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1, (3,))))
    u.x.array[:] = np.random.default_rng(0).uniform(0, 0.03, len(u.x.array))
    space, symbols = u.function_space, Symbols(3, 3, 1)
    expected = dolfinx.fem.assemble_vector(dolfinx.fem.form(form(u, ufl.TestFunction(space))))
    kernel = Kernel(lambda: form(symbols.nodal, ufl.TestFunction(symbols.space)), 3).load(COMM)
    inputs = CellInputs(
        cells=np.array(space.dofmap.list),
        x=space.tabulate_dof_coordinates(),
        nodal=u.x.array.reshape(-1, 3),
        data=np.empty(0),
        constants=np.empty(0),
    )
    np.testing.assert_allclose(assemble_vector(kernel, inputs).ravel(), expected.array, atol=1e-12)
