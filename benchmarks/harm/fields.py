"""Seeded fields on the unit box. Each takes points of shape ``(d, n)``."""

from collections.abc import Callable

import numpy as np

Array = np.ndarray
Random = np.random.Generator
Formula = Callable[[Array], Array]


def _steepness(dim: int, random: Random) -> float:
    """From a few cells across a front to less than one. Meshes in 3D are coarser."""
    return np.exp(random.uniform(np.log(15), np.log(60))) / (1 if dim < 3 else 2.5)


def _distance(x: Array, centre: Array) -> Array:
    return np.linalg.norm(x.T - centre, axis=1)


def front(dim: int, random: Random, centre: Array) -> Formula:
    """A wavy front, in any direction."""
    normal, along = np.linalg.qr(random.normal(size=(dim, dim)))[0][[0, 1 % dim]]
    steepness, height = _steepness(dim, random), random.uniform(0, 0.12)
    return lambda x: np.tanh(
        steepness * ((x.T - centre) @ normal + height * np.sin(6 * (x.T - centre) @ along))
    )


def ring(dim: int, random: Random, centre: Array) -> Formula:
    """A front around the centre."""
    steepness, radius = _steepness(dim, random), random.uniform(0.15, 0.35)
    return lambda x: np.tanh(steepness * (_distance(x, centre) ** 2 - radius**2) / (2 * radius))


def peak(dim: int, random: Random, centre: Array) -> Formula:
    """A Gaussian."""
    width = 2 / _steepness(dim, random)
    return lambda x: np.exp(-((_distance(x, centre) / width) ** 2))


def layer(dim: int, random: Random, centre: Array) -> Formula:
    """A boundary layer at the floor, which is where graded meshes are fine."""
    steepness, wave = 1.5 * _steepness(dim, random), random.uniform(1, 5)
    return lambda x: np.exp(-steepness * x[-1]) * (2 + np.sin(wave * x[0]))


def smooth(dim: int, random: Random, centre: Array) -> Formula:
    """A product of sines, an exponential, a harmonic function or a bowl: little is to be won."""
    waves, rates = np.pi * random.integers(1, 3, dim), random.uniform(-3, 3, dim)
    return [
        lambda x: np.sin(waves * x.T).prod(axis=1),
        lambda x: np.exp(rates @ x),
        lambda x: np.exp(waves[0] * x[0]) * np.cos(waves[0] * x[1 % dim]),
        lambda x: np.sqrt(0.5 + _distance(x, centre) ** 2),
    ][random.integers(4)]


FIELDS = {kind.__name__: kind for kind in (front, ring, peak, layer, smooth)}
