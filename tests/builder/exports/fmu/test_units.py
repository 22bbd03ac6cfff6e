import math

import pytest

from podstep_builder.exports.fmu.units import BASES, recognise, seconds

FILM = {"kg": 1, "s": -3, "K": -1}
PRESSURE = {"kg": 1, "m": -1, "s": -2}


@pytest.mark.parametrize(
    ("text", "powers", "factor", "offset"),
    [
        *((text, FILM, 1, 0) for text in ("W/(m^2 K)", "W/(m²·K)", "W/m2/K", "W.m-2.K-1")),
        ("W m⁻² K⁻¹", FILM, 1, 0),
        ("kW / (m**2 * °C)", FILM, 1000, 0),
        ("°C", {"K": 1}, 1, 273.15),
        ("degF", {"K": 1}, 5 / 9, 273.15 - 32 * 5 / 9),
        ("(degC)/s", {"K": 1, "s": -1}, 1, 0),
        ("(W/(m K))/s", {"kg": 1, "m": 1, "s": -4, "K": -1}, 1, 0),
        ("MPa", PRESSURE, 1e6, 0),
        ("N/mm2", PRESSURE, 1e6, 0),
        ("mbar", PRESSURE, 100, 0),
        ("g/cm3", {"kg": 1, "m": -3}, 1000, 0),
        ("L/min", {"m": 3, "s": -1}, 1e-3 / 60, 0),
        ("\N{MICRO SIGN}m", {"m": 1}, 1e-6, 0),
        ("kWh", {"kg": 1, "m": 2, "s": -2}, 3.6e6, 0),
        ("Ohm", {"kg": 1, "m": 2, "s": -3, "A": -2}, 1, 0),
        ("rpm", {"rad": 1, "s": -1}, 2 * math.pi / 60, 0),
        ("1/s", {"s": -1}, 1, 0),
        ("%", {}, 0.01, 0),
    ],
)
def test_a_unit_is_put_in_base_units(text, powers, factor, offset):
    unit = recognise(text)
    assert {base: n for base, n in zip(BASES, unit.exponents, strict=True) if n} == powers
    assert (unit.factor, unit.offset) == pytest.approx((factor, offset), rel=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        *(
            "",
            "-",
            "C",
            "F",
            "W/m K",
            "W/mK",
            "furlong",
            "10 m",
            "11",
            "m^0.5",
            "m^12",
            "(m",
            "( )",
        ),
        *("deg C", "° C", "m/", "*m", "((Gm^9)^9)^9", "((GW^9)^9)^9", "m^9^9"),
    ],
)
def test_a_doubtful_unit_is_not_guessed(text):
    assert recognise(text) is None


def test_only_times_have_a_length_in_seconds():
    assert [seconds(text) for text in ("ms", "h", "days", "m", "")] == [
        1e-3,
        3600,
        86400,
        None,
        None,
    ]
