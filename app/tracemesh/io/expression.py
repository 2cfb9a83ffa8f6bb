"""Reads a formula of x, y and z. The text is parsed and interpreted, never executed."""

import ast
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from tracemesh.errors import InputError

MAX_LENGTH, MAX_DEPTH = 2000, 200
CONSTANTS = {"pi": np.pi, "e": np.e}
FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name)
    for name in (
        "sin cos tan asin acos atan atan2 arcsin arccos arctan arctan2 sinh cosh tanh asinh acosh "
        "atanh exp log log2 log10 sqrt cbrt abs sign floor ceil hypot pow"
    ).split()
} | {"ln": np.log, "min": np.minimum, "max": np.maximum, "erf": scipy.special.erf}
OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
Formula = Callable[[np.ndarray], Any]


def _operation(node: ast.expr) -> tuple[Any, list[ast.expr]]:
    """The function that a node applies, and its operands."""
    match node:
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in OPERATORS:
            return OPERATORS[type(op)], [left, right]
        case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
            return OPERATORS[type(sign)], [operand]
        case ast.Call(ast.Name(name), arguments, []):
            if name not in FUNCTIONS:
                raise InputError(f"there is no function '{name[:30]}': use {', '.join(FUNCTIONS)}")
            if len(arguments) != FUNCTIONS[name].nin:
                raise InputError(f"{name} takes {FUNCTIONS[name].nin} argument(s)")
            return FUNCTIONS[name], arguments
    raise InputError("only numbers, x, y, z, pi, e, + - * / ^ % < > and functions are allowed")


def _formula(node: ast.expr, depth: int) -> Formula:
    if depth > MAX_DEPTH:
        raise InputError(f"it is nested more than {MAX_DEPTH} deep, so shorten it")
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        number = float(str(node.value))
        return lambda x: number
    if isinstance(node, ast.Name):
        name = node.id
        if name in CONSTANTS:
            return lambda x: CONSTANTS[name]
        if name not in ("x", "y", "z"):
            raise InputError(f"there is no name '{name[:30]}': use x, y, z, pi and e")
        return lambda x: x["xyz".index(name)]
    function, operands = _operation(node)
    parts = [_formula(operand, depth + 1) for operand in operands]
    return lambda x: np.asarray(function(*[part(x) for part in parts]), float)


def parse(text: str) -> Formula:
    """A callable of ``x`` with shape ``(3, n)``."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The expression has {len(text)} characters: shorten it to {MAX_LENGTH}.")
    source = " ".join(text.split()).replace("^", "**").replace("−", "-").replace("π", "pi")
    shown = ascii(source if len(source) <= 60 else source[:57] + "...")
    try:
        if "#" in source:
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            formula = _formula(ast.parse(source, mode="eval").body, 0)
    except InputError as error:
        raise InputError(f"Cannot read the expression {shown}: {error}.") from None
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"Cannot read the expression {shown}: check the brackets, and write products with *, "
            "as in tanh(50*(y - x^2))."
        ) from None

    def evaluate(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # whoever uses the values refuses NaN, with the place
            return formula(x) + np.zeros(x.shape[1:])

    return evaluate
