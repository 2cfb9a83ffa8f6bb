"""Checks of arguments, with messages that name the argument and what it may be."""

import numbers
from collections.abc import Collection
from typing import Any

from tracemesh.errors import InputError


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    most: float | None = None,
    whole: bool = False,
) -> Any:
    """Refuse anything but a finite number within the bounds, and return it as Python's own.

    It may be given as a scalar Constant of DOLFINx, or as the value of one.
    """
    held = getattr(value, "value", value)
    if getattr(held, "shape", None) == ():
        value = held.real.item() if held.dtype.kind == "c" and not held.imag else held.item()
    bounds = {"above": above, "at least": least, "below": below, "at most": most}
    typed: bool = isinstance(value, numbers.Integral if whole else numbers.Real)
    if (
        typed
        and not isinstance(value, bool)
        and abs(value) < 1e300
        and (above is None or value > above)
        and (least is None or value >= least)
        and (below is None or value < below)
        and (most is None or value <= most)
    ):
        return value
    limits = " and ".join(f"{word} {b:g}" for word, b in bounds.items() if b is not None)
    kind = "an integer" if whole else "a number"
    raise InputError(f"{name} must be {f'{kind} {limits}'.strip()}, not {value!r}.")


def choice(name: str, value: Any, options: Collection[Any]) -> None:
    """Refuse anything but one of the options."""
    if value not in list(options):
        raise InputError(f"{name} must be one of {', '.join(map(str, options))}, not {value!r}.")
