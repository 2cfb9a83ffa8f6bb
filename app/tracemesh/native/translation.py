"""Translates UFL on a straight simplex into operations on single numbers, at its centroid.

UFL expands the tensor algebra and the derivatives. What is left is evaluated entry by entry.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from tracemesh.errors import InputError
from tracemesh.native.scalars import Program, Scalar

#: A test (0) or trial (1) function, its component, and the axis of its slope or -1 for its value.
type Factor = tuple[int, int, int]
#: An entry of an expression: the coefficient of each product of such factors.
type Terms = dict[tuple[Factor, ...], Scalar]

#: What ``lanes.h`` has in place of the C library's functions.
_VECTORISED = {
    classes.Abs: "magnitude({})",
    classes.Sqrt: "root({})",
    classes.Ln: "logarithm({})",
    classes.Exp: "exponential({})",
    classes.MinValue: "least({}, {})",
    classes.MaxValue: "greatest({}, {})",
    classes.Atan2: "each_pair(atan2, {}, {})",
    classes.BesselJ: "each_pair(bessel_j, {}, {})",
    classes.BesselY: "each_pair(bessel_y, {}, {})",
}
_CONDITIONS = {
    classes.EQ: "{} == {}",
    classes.NE: "{} != {}",
    classes.LE: "{} <= {}",
    classes.GE: "{} >= {}",
    classes.LT: "{} < {}",
    classes.GT: "{} > {}",
    classes.AndCondition: "{} & {}",
    classes.OrCondition: "{} | {}",
    classes.NotCondition: "~{}",
}


def reshaped(vector: Expr, shape: tuple[int, ...], start: int = 0) -> Expr:
    """A tensor of a vector's entries from ``start`` on, row by row."""
    if not shape:
        return vector[start]
    starts = range(start, start + math.prod(shape), math.prod(shape[1:]))
    return ufl.as_tensor([reshaped(vector, shape[1:], first) for first in starts])


class Symbols:
    """What a kernel may read: a P1 field, a DG0 vector and a vector of constants."""

    def __init__(self, dim: int, width: int, size: int, constants: int = 1) -> None:
        cell = ("interval", "triangle", "tetrahedron")[dim - 1]
        domain = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(dim,)))
        self.space = ufl.FunctionSpace(domain, basix.ufl.element("P", cell, 1, shape=(width,)))
        self.nodal = ufl.Coefficient(self.space)
        self.data = ufl.Coefficient(
            ufl.FunctionSpace(domain, basix.ufl.element("DG", cell, 0, shape=(size,)))
        )
        self.constants = ufl.Constant(domain, shape=(constants,))
        self.dim = dim

    def tensor(self, shape: tuple[int, ...], start: int = 0) -> Expr:
        """Entries of ``data`` from ``start`` on, row by row."""
        return reshaped(self.data, shape, start)


class _Simplex:
    """The cell, and the fields on it."""

    def __init__(self, program: Program, dim: int) -> None:
        self._program, self._dim = program, dim
        J = [self._rises("x", dim, axis) for axis in range(dim)]
        cofactors = [[self._cofactor(J, axis, i) for i in range(dim)] for axis in range(dim)]
        determinant = program.dot(J[0], cofactors[0])
        scale = program.reciprocal(determinant)
        #: For each axis, the slopes of the basis functions of all corners but the first.
        self.slopes = [[program.multiply(scale, each) for each in row] for row in cofactors]
        self.volume = program.multiply(
            1 / math.factorial(dim), program.apply("magnitude({})", determinant)
        )

    def _cofactor(self, J: list[list[Scalar]], row: int, column: int) -> Scalar:
        program, d = self._program, self._dim
        if d < 3:
            return 1.0 if d == 1 else program.multiply((-1.0) ** (row + column), J[~row][~column])
        (a, b), (i, j) = (((k + 1) % 3, (k + 2) % 3) for k in (row, column))
        return program.subtract(
            program.multiply(J[a][i], J[b][j]), program.multiply(J[a][j], J[b][i])
        )

    def _corners(self, array: str, width: int, column: int) -> list[Scalar]:
        reads = (f"at_corner(b, b->{array}, {i}, {width}, {column})" for i in range(self._dim + 1))
        return [self._program.apply(read, varies=True) for read in reads]

    def _rises(self, array: str, width: int, column: int) -> list[Scalar]:
        first, *others = self._corners(array, width, column)
        return [self._program.subtract(each, first) for each in others]

    def nodal(self, width: int, column: int, axis: int) -> Scalar:
        """A component of the P1 field: its slope along an axis, or its value for axis -1."""
        program = self._program
        if axis >= 0:
            return program.dot(self._rises("nodal", width, column), self.slopes[axis])
        corners = self._corners("nodal", width, column)
        return program.multiply(1 / len(corners), program.total(corners))

    def tested(self, coefficients: list[Scalar]) -> list[Scalar]:
        """For each corner, its basis function's slopes and then value, times these coefficients."""
        program = self._program
        others = [program.dot(coefficients, slopes) for slopes in zip(*self.slopes, strict=True)]
        value = program.multiply(1 / (self._dim + 1), coefficients[-1])
        return [program.subtract(value, program.total(others))] + [
            program.add(value, each) for each in others
        ]


class _Evaluator:
    """Gives the entries of expressions. ``indices`` has the value of each free index."""

    def __init__(self, program: Program, cell: _Simplex) -> None:
        self._program, self._cell = program, cell
        self._known: dict[tuple, Terms] = {}

    def entry(self, node: Any, place: tuple[int, ...], indices: Mapping[int, int]) -> Terms:
        key = (id(node), place, *(indices[i] for i in node.ufl_free_indices))
        if key not in self._known:
            terms = self._entry(node, place, indices)
            self._known[key] = {factors: value for factors, value in terms.items() if value != 0}
        return self._known[key]

    def _scalar(self, node: Any, indices: Mapping[int, int]) -> Scalar:
        """A scalar that holds no test or trial function."""
        if isinstance(node, classes.Condition):
            operands = (self._scalar(each, indices) for each in node.ufl_operands)
            return self._program.apply(_CONDITIONS[type(node)], *operands, kind="mask")
        return self.entry(node, (), indices).get((), 0.0)

    def _sum(self, parts: Iterable[Terms]) -> Terms:
        result: Terms = {}
        for factors, value in itertools.chain.from_iterable(part.items() for part in parts):
            result[factors] = self._program.add(result.get(factors, 0.0), value)
        return result

    def _product(self, first: Terms, second: Terms) -> Terms:
        pairs = itertools.product(first.items(), second.items())
        multiply = self._program.multiply
        return self._sum({tuple(sorted(f + g)): multiply(a, b)} for (f, a), (g, b) in pairs)

    def _field(self, field: Any, component: int, axis: int) -> Terms:
        if isinstance(field, classes.Argument):
            return {((field.number(), component, axis),): 1.0}
        (width,) = field.ufl_shape
        if field.ufl_element().embedded_superdegree:
            return {(): self._cell.nodal(width, component, axis)}
        return {(): self._program.apply(f"at_cell(b, {width}, {component})", varies=True)}

    def _entry(self, node: Any, place: tuple[int, ...], indices: Mapping[int, int]) -> Terms:
        program, operands = self._program, node.ufl_operands
        first, last = (operands[0], operands[-1]) if operands else (None, None)
        entry = functools.partial(self.entry, place=place, indices=indices)
        match node:
            case classes.Indexed():
                place = tuple(
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                )
                return self.entry(first, place, indices)
            case classes.Product():
                return self._product(entry(first), entry(last))
            case classes.Sum():
                return self._sum(map(entry, operands))
            case classes.IndexSum():
                count, values = node.index().count(), range(node.dimension())
                return self._sum(self.entry(first, place, {**indices, count: i}) for i in values)
            case classes.ComponentTensor():
                bound = {i.count(): value for i, value in zip(operands[1], place, strict=True)}
                return self.entry(first, (), {**indices, **bound})
            case classes.ListTensor():
                return self.entry(operands[place[0]], place[1:], indices)
            case classes.Variable() | classes.Conj() | classes.Real():
                return entry(first)
            case classes.Division():
                divisor = program.reciprocal(self._scalar(last, indices))
                return self._product(entry(first), {(): divisor})
            case classes.Conditional():
                which, (a, b) = self._scalar(first, indices), map(entry, operands[1:])
                return {
                    f: program.apply("choose({}, {}, {})", which, a.get(f, 0.0), b.get(f, 0.0))
                    for f in a | b
                }
            case classes.Grad():
                return self._field(first, *place)
            case classes.FormArgument():
                return self._field(node, place[0], -1)
            case classes.Zero() | classes.Imag():
                return {}
            case classes.Constant():
                return {(): program.apply(f"all(constants[{place[0]}])")}
            case classes.Identity():
                return {(): float(place[0] == place[1])}
            case classes.PermutationSymbol():
                return {(): float(node[place])}
            case classes.RealValue():
                return {(): float(node)}
            case classes.Abs():
                return {(): program.apply(_VECTORISED[classes.Abs], entry(first).get((), 0.0))}
        return {(): self._function(node, indices)}

    def _function(self, node: Any, indices: Mapping[int, int]) -> Scalar:
        values = [self._scalar(each, indices) for each in node.ufl_operands]
        if isinstance(node, classes.Power):
            return self._program.power(*values)
        if type(node) in _VECTORISED:
            return self._program.apply(_VECTORISED[type(node)], *values)
        if isinstance(node, classes.MathFunction):  # UFL's names are those of C
            return self._program.apply(f"each({node._name}, {{}})", *values)
        raise InputError(
            f"A formula holds UFL's {type(node).__name__}, which has no real value in C: "
            "state it with real numbers and the elementary functions."
        )


def _element_tensor(cell: _Simplex, terms: Terms, d: int, rank: int) -> list[Scalar]:
    """The entries of an element vector, or of a symmetric matrix, in the order of the dofs."""
    axes, corners = [*range(d), -1], range(d + 1)

    def by_test_corner(a: int, *trial: Factor) -> list[Scalar]:
        return cell.tested([terms.get(((0, a, axis), *trial), 0.0) for axis in axes])

    if rank == 1:
        components = [by_test_corner(a) for a in range(d)]
        return [components[a][i] for i in corners for a in range(d)]
    entries: dict[frozenset, Scalar] = {}
    for a, b in itertools.combinations_with_replacement(range(d), 2):
        by_trial_axis = [by_test_corner(a, (1, b, axis)) for axis in axes]
        for i in corners:
            for j, value in enumerate(cell.tested([each[i] for each in by_trial_axis])):
                entries.setdefault(frozenset([(i, a), (j, b)]), value)
    dofs = list(itertools.product(corners, range(d)))
    return [entries[frozenset([row, column])] for row in dofs for column in dofs]


def translate(source: ufl.Form | Expr, dim: int) -> tuple[Program, list[Scalar]]:
    """The entries of an expression of :class:`Symbols`, or of a form's element tensor.

    A form has one quadrature point, and if it is bilinear it must be symmetric.
    """
    program, is_form = Program(), isinstance(source, ufl.Form)
    cell = _Simplex(program, dim)
    evaluator = _Evaluator(program, cell)
    expanded = ufl.algorithms.expand_derivatives(source)
    if not is_form:
        places = np.ndindex(source.ufl_shape)
        return program, [evaluator.entry(expanded, p, {}).get((), 0.0) for p in places]
    integrand = sum((each.integrand() for each in expanded.integrals()), ufl.zero())
    terms = evaluator.entry(integrand, (), {})
    terms = {factors: program.multiply(cell.volume, value) for factors, value in terms.items()}
    rank = len(source.arguments())
    return program, _element_tensor(cell, terms, dim, rank) if rank else [terms.get((), 0.0)]
