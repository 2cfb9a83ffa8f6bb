"""The gains of the README's table, with the programs in time cut down."""

from dataclasses import replace

import pytest
from payoff import steady, transient
from payoff.evolutions import PROGRAMS

from support import COMM

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    "name, least_gain", [("wave front", 15), ("re-entrant corner", 2.3), ("magnet", 1.1)]
)
def test_a_steady_program_gains(name, least_gain):
    program = (steady.ELLIPTIC | steady.OTHERS)[name]
    fixed, moved = (way(program, COMM, 1, 80)[1] for way in (steady.uniform, steady.moved))
    assert fixed > least_gain * moved


@pytest.mark.parametrize(
    "name, least_gain",
    [
        ("Nagumo, 2D", 15),
        ("rotating hill", 5),
        ("porous medium, 2D", 1.5),
        ("spreading Gaussian", 1.3),
    ],
)
def test_a_program_in_time_gains(name, least_gain):
    whole = PROGRAMS[name]
    program = replace(whole, end=whole.end / 2, steps=whole.steps // 4, size=32, samples=2)
    fixed, moved = (transient.run(program, COMM, how).error for how in ("uniform", "moved"))
    assert fixed > least_gain * moved
