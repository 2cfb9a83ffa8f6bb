"""Formulas that users type."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tracemesh import InputError
from tracemesh.io.expression import parse

pytestmark = pytest.mark.serial
POINT = np.array([[2.0], [3.0], [0.5]])


@pytest.mark.parametrize(
    "text, value",
    [
        ("-x^2 + 1e-1*y", -3.7),
        ("2^3^2", 512),
        ("sin(pi*z) + ln(e)", 2),
        (" max(x, y)\n * (x < y) - (x < y)", 2),
        ("9^9^9^9", np.inf),
    ],
)
def test_values(text, value):
    assert parse(text)(POINT) == pytest.approx([value])


@pytest.mark.parametrize(
    "text",
    [
        "",
        "2x",
        "t",
        "x.real",
        "x[0]",
        "'a'",
        "1j",
        "lambda: 1",
        "open('f')",
        "sin(x, y)",
        "sin(x=1)",
        "x # y",
        "-" * 1500 + "x",
        "(" * 900 + "x" + ")" * 900,
        "x\0",
    ],
    ids=lambda text: ascii(text[:12]),
)
def test_refusals(text):
    with pytest.raises(InputError):
        parse(text)


@given(st.lists(st.sampled_from([*"xy12.e()+-*/^<, ", "sin", "pi"]), max_size=12).map("".join))
def test_any_text_gives_numbers_or_a_one_line_error(text):
    try:
        assert parse(text)(POINT).shape == (1,)
    except InputError as error:
        assert "\n" not in str(error)
