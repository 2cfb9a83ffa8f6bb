"""A formula as a list of operations on single numbers, each done once, and its text in C."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Operation:
    """One line of C. Operations that do the same are one object.

    Attributes:
        number: Its place in the program, after all that it uses.
        template: Its text, with ``{}`` for each operand.
        varies: Whether it differs from cell to cell.
        kind: Its C type: ``lanes``, or ``mask`` for a condition.
    """

    number: int
    template: str
    operands: tuple["Scalar", ...]
    varies: bool
    kind: str


#: A number that is known now, or the operation that gives it.
type Scalar = float | Operation
NEGATION = "-{}"


def _text(scalar: Scalar) -> str:
    if isinstance(scalar, Operation):
        return f"t{scalar.number}"
    return "all({})".format(scalar.hex().replace("inf", "INFINITY").replace("nan", "NAN"))


def _ordered(a: Scalar, b: Scalar) -> list[Scalar]:
    """In one order, so that ``a b`` and ``b a`` are the same operation. Known numbers go first."""
    return sorted((a, b), key=lambda each: each.number if isinstance(each, Operation) else -1)


class Program:
    """Collects operations. What is known now is worked out now, so zeros cost nothing."""

    def __init__(self) -> None:
        self._operations: dict[tuple, Operation] = {}

    def apply(
        self, template: str, *operands: Scalar, varies: bool = False, kind: str = "lanes"
    ) -> Operation:
        """Any operation. ``varies`` is for one that reads a cell's input."""
        key = (template, *operands)
        if key not in self._operations:
            varies = varies or any(isinstance(o, Operation) and o.varies for o in operands)
            number = len(self._operations)
            self._operations[key] = Operation(number, template, operands, varies, kind)
        return self._operations[key]

    def add(self, a: Scalar, b: Scalar) -> Scalar:
        a, b = _ordered(a, b)
        if isinstance(a, float) and isinstance(b, float):
            return a + b
        return b if a == 0 else self.apply("{} + {}", a, b)

    def subtract(self, a: Scalar, b: Scalar) -> Scalar:
        return self.add(a, self.multiply(-1.0, b))

    def multiply(self, a: Scalar, b: Scalar) -> Scalar:
        a, b = _ordered(a, b)
        if isinstance(b, float):
            assert isinstance(a, float)
            return a * b
        if a == -1:
            return b.operands[0] if b.template == NEGATION else self.apply(NEGATION, b)
        return 0.0 if a == 0 else b if a == 1 else self.apply("{} * {}", a, b)

    def reciprocal(self, a: Scalar) -> Scalar:
        """Division is slow, so quotients with one divisor share this."""
        return 1 / a if isinstance(a, float) and a else self.apply("1 / {}", a)

    def power(self, base: Scalar, exponent: Scalar) -> Scalar:
        if not isinstance(exponent, float) or not (2 * exponent).is_integer():
            return self.apply(
                "power({}, {}, {})", base, exponent, self.apply("logarithm({})", base)
            )
        if exponent < 0:
            return self.reciprocal(self.power(base, -exponent))
        if exponent < 1:
            return self.apply("root({})", base) if exponent else 1.0
        half = self.power(base, exponent // 2)
        rest = self.power(base, exponent % 1)
        odd = base if exponent % 2 >= 1 else 1.0
        return self.multiply(self.multiply(self.multiply(half, half), odd), rest)

    def total(self, terms: Iterable[Scalar]) -> Scalar:
        zero: Scalar = 0.0
        return functools.reduce(self.add, terms, zero)

    def dot(self, first: Iterable[Scalar], second: Iterable[Scalar]) -> Scalar:
        return self.total(map(self.multiply, first, second))

    def in_c(self, outputs: Sequence[Scalar]) -> tuple[int, str]:
        """How many numbers all cells share, and the functions that ``kernel.h`` calls."""
        needed = set(outputs)
        for operation in reversed(self._operations.values()):
            if operation in needed:
                needed.update(operation.operands)
        operations = [each for each in self._operations.values() if each in needed]
        shared = [each for each in operations if not each.varies]

        def line(each: Operation) -> str:
            value = each.template.format(*map(_text, each.operands))
            return f"  const {each.kind} {_text(each)} = {value};"

        lines = [
            "INLINE void prepare(const double *constants, lanes *shared) {",
            *map(line, shared),
            *(f"  shared[{i}] = (lanes){_text(each)};" for i, each in enumerate(shared)),
            "}",
            "INLINE void evaluate(const batch *b, const lanes *shared, lanes *out) {",
            *(
                f"  const {o.kind} {_text(o)} = ({o.kind})shared[{i}];"
                for i, o in enumerate(shared)
            ),
            *(line(each) for each in operations if each.varies),
            *(f"  out[{i}] = {_text(each)};" for i, each in enumerate(outputs)),
            "}\n",
        ]
        return len(shared), "\n".join(lines)
