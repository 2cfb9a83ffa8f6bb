"""The polynomial degree of a user's field, which decides the order of its error."""

from typing import Any

import numpy as np
import ufl
from ufl.classes import Coefficient, Derivative, FixedIndex, Indexed

#: Higher degrees are taken for this one. Their recovered derivatives would be mostly noise.
HIGHEST = 4


def _element_degrees(element: Any) -> list[int]:
    """The degree of each component of an element, flattened."""
    if element.is_mixed:
        return [degree for part in element.sub_elements for degree in _element_degrees(part)]
    return [max(element.embedded_subdegree or 0, 0)] * element.reference_value_size


def _degree(expression: Any, known: dict[Any, int]) -> int:
    """The least degree of the functions in an expression, less its derivatives.

    It is 0 for a formula, and for data that are constant on each cell: they set no order.
    """
    if expression not in known:
        if isinstance(expression, Coefficient):
            degree = min(_element_degrees(expression.ufl_element()))
        elif _is_part_of_mixed(expression):
            function, (index,) = expression.ufl_operands
            degree = _element_degrees(function.ufl_element())[int(index)]
        else:
            degrees = (_degree(operand, known) for operand in expression.ufl_operands)
            degree = min(filter(None, degrees), default=0)
            if isinstance(expression, Derivative) and degree > 1:
                degree -= 1
        known[expression] = degree
    return known[expression]


def _is_part_of_mixed(expression: Any) -> bool:
    if not isinstance(expression, Indexed):
        return False
    function, indices = expression.ufl_operands
    return (
        isinstance(function, Coefficient)
        and function.ufl_element().is_mixed
        and isinstance(indices[0], FixedIndex)
        and function.ufl_shape == (function.ufl_element().reference_value_size,)
    )


def _components(expression: Any) -> list[Any]:
    """The scalar components of a UFL expression, flattened."""
    return [expression[i] if i else expression for i in np.ndindex(expression.ufl_shape)]


def by_degree(source: Any) -> dict[int, Any]:
    """A field's components, gathered by degree. A field of one degree is returned as it is."""
    if not isinstance(source, ufl.core.expr.Expr):
        return {1: source}
    groups: dict[int, list[Any]] = {}
    known: dict[Any, int] = {}
    for component in _components(source):
        groups.setdefault(_degree(component, known), []).append(component)
    # Components that set no order, such as a constant one, go with the lowest degree.
    orderless, merged = groups.pop(0, []), dict[int, list[Any]]()
    for degree, members in sorted(groups.items()):
        merged.setdefault(min(degree, HIGHEST), []).extend(members)
    merged.setdefault(min(merged, default=1), []).extend(orderless)
    if len(merged) == 1:
        return dict.fromkeys(merged, source)
    return {degree: ufl.as_vector(members) for degree, members in merged.items()}


def _quantity_numbers(element: Any) -> list[int]:
    """For each component of an element, which of the parts of a mixed one it is in."""
    if not element.is_mixed:
        return [0] * element.reference_value_size
    numbers: list[int] = []
    for part in element.sub_elements:
        numbers += [len(numbers) + each for each in _quantity_numbers(part)]
    return numbers


def quantities(source: Any) -> list[Any]:
    """A label for each component of a UFL expression. Those of one vector or tensor are equal."""

    def label(component: Any) -> Any:
        if _is_part_of_mixed(component):
            function, (index,) = component.ufl_operands
            return function.count(), _quantity_numbers(function.ufl_element())[int(index)]
        return component.ufl_operands[0] if isinstance(component, Indexed) else component

    return list(map(label, _components(source)))
