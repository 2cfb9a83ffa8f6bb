"""Derivatives of one order, stored with each mixed partial once.

Every matrix here acts from the right, on the last axis of an array.
"""

import functools
import itertools
import math

import numpy as np

from tracemesh.arrays import Reals


@functools.cache
def axes(dim: int, order: int) -> list[tuple[int, ...]]:
    """The axes of each distinct partial derivative, in the order of storage."""
    return list(itertools.combinations_with_replacement(range(dim), order))


@functools.cache
def unpacking(dim: int, order: int) -> Reals:
    """Takes stored partials to the full tensor, flattened."""
    entries = [tuple(sorted(entry)) for entry in itertools.product(range(dim), repeat=order)]
    return np.array([[entry == kept for entry in entries] for kept in axes(dim, order)], float)


def _packing(dim: int, order: int) -> Reals:
    """Takes a full tensor to stored partials, each the mean of the entries that should be equal."""
    return unpacking(dim, order).T / unpacking(dim, order).sum(axis=1)


def chain_rule(jacobian: Reals, order: int) -> Reals:
    """Takes partials by x to partials by y, where ``jacobian`` is ``∂x/∂y``."""
    dim = len(jacobian)
    on_every_axis = functools.reduce(lambda a, b: np.kron(a, b).astype(float), [jacobian] * order)
    return unpacking(dim, order) @ on_every_axis @ _packing(dim, order)


@functools.cache
def raising(dim: int, order: int) -> Reals:
    """Takes the gradients of stored partials, flattened, to the partials of the next order."""
    return np.kron(unpacking(dim, order), np.eye(dim)) @ _packing(dim, order + 1)


def taylor_terms(steps: Reals, order: int) -> Reals:
    """For steps of shape ``(d, ...)``, what multiplies each partial in Taylor's series.

    The result has shape ``(partials, ...)``.
    """
    dim = len(steps)
    weights = unpacking(dim, order).sum(axis=1) / math.factorial(order)
    terms = zip(weights, axes(dim, order), strict=True)
    return np.array([math.prod((steps[a] for a in each), start=weight) for weight, each in terms])
