"""Quantities with prefixes and units."""

import pytest

from xbarmc.simulator import InputError
from xbarmc.simulator._base._checks import parse_quantity


@pytest.mark.parametrize(
    ("unit", "expected", "spellings"),
    [
        ("S", 100e-6, [1e-4, "1e-4", "100uS", "100 µS", "100\u202fμS", "0.1mS", "1e2 uS", "100u"]),
        ("Ω", 5e3, [5000, "5k", "5K", "5k\u03a9", "5 k\u2126", "5kOhm", "5 kiloohms", "5_000"]),
        ("ohm", 2, ["2ohm", " 2 Ω "]),
        ("V", -0.2, ["-200mV", "−0.2 V"]),
        ("s", 86_400, ["1d", "1 day", "24h", "1440min", "86.4ks"]),
        ("", 0.05, ["5%", "5 %", ".05"]),
    ],
)
def test_spellings_give_the_same_float(unit, expected, spellings):
    assert {parse_quantity(text, unit, "x") for text in spellings} == {expected}


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("5kΩ", "is a resistance"),
        ("100us", "is a time"),
        ("1,5uS", "has a comma"),
        ("1e999", "too large"),
        *((text, "must be a conductance") for text in ["", "k", "nan", "5%", "1E", "1 2", "uS"]),
        (float("inf"), "must be finite"),
        (True, "must be a real number"),
    ],
)
def test_refusals_name_the_option(value, message):
    with pytest.raises(InputError, match=f"--g-max.*{message}"):
        parse_quantity(value, "S", "--g-max")


@pytest.mark.parametrize("text", ["1m", "1 m", "6M"])
def test_a_bare_m_is_not_a_time(text):
    with pytest.raises(InputError, match=r"--drift.* ms .* min "):
        parse_quantity(text, "s", "--drift")
    assert [parse_quantity(it, "s", "--drift") for it in ("1ms", "1min")] == [1e-3, 60]
