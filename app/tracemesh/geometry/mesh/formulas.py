"""Brings the many ways in which a user can state a field down to two: UFL, and a callable."""

from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.classes import GeometricFacetQuantity, Restricted
from ufl.core.expr import Expr

from tracemesh.arrays import Array, Reals
from tracemesh.errors import InputError

type Source = dolfinx.fem.Function | Expr | Callable[[Reals], Reals]


def _entries(source: Any) -> list[Any]:
    """The scalar components of nested lists of fields."""
    if isinstance(source, dolfinx.fem.Expression):
        return _entries(source.ufl_expression)
    if isinstance(source, list | tuple):
        return [entry for part in source for entry in _entries(part)]
    if isinstance(source, Expr) and source.ufl_shape:
        return [source[index] for index in np.ndindex(source.ufl_shape)]
    return [source]


def is_ufl(source: Any) -> bool:
    """Whether it is UFL, a compiled expression, or a list of such and of numbers."""
    others = [entry for entry in _entries(source) if not isinstance(entry, int | float | complex)]
    return bool(others) and all(isinstance(entry, Expr) for entry in others)


def on_mesh(mesh: dolfinx.mesh.Mesh, source: Any, name: str) -> Any:
    """One expression that can be compiled for the mesh's cells, if :func:`is_ufl` holds.

    Anything else is returned as it is. ``name`` begins a message.
    """
    if not is_ufl(source):
        return source
    if isinstance(source, dolfinx.fem.Expression):
        source = source.ufl_expression
    if isinstance(source, list | tuple):
        source = ufl.as_vector(_entries(source))
    if any(ufl.algorithms.extract_type(source, k) for k in (GeometricFacetQuantity, Restricted)):
        raise InputError(
            f"{name} contains a facet quantity, such as the normal, which has no unique value at a "
            "vertex: project it into a continuous Function, and pass that."
        )
    if ufl.domain.extract_domains(source) or source.ufl_free_indices:
        return source
    # Without a mesh it is a number, and DOLFINx cannot compile it.
    values = np.reshape([complex(entry(())) for entry in _entries(source)], source.ufl_shape)
    if not values.imag.any():
        values = values.real.astype(dolfinx.default_scalar_type)
    return dolfinx.fem.Constant(mesh, values)


def _rows(values: Any, count: int) -> Array:
    if isinstance(values, list | tuple) and any(map(np.ndim, values)):
        return np.concatenate([_rows(part, count) for part in values])
    values = np.asarray(values)
    if values.dtype.kind not in "fiubc" or values.shape[-1:] not in ((), (count,)):
        raise InputError(
            "A field's callable must take x of shape (3, n) and return numbers of shape (..., n), "
            f"but for n = {count} it gave {values.dtype} of shape {values.shape}."
        )
    return (values + np.zeros(count)).reshape(int(np.prod(values.shape[:-1])), count)


def call(formula: Callable[[Reals], Any], points: Reals) -> Array:
    """A user's callable at points of shape ``(3, n)``, as an array of ``(components, n)``.

    It may give one number for a constant, or for a constant component beside others.
    """
    return _rows(formula(points), points.shape[1])
