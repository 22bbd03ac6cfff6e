"""Units as users write them, in terms of the SI base units.

Hosts convert and check connections with these, so a wrong guess is worse than none. What can be
read in two ways is not recognised: `W/m K`, `W/mK`, `C` and `F`.
"""

import math
import re
import unicodedata
from dataclasses import dataclass

BASES = ("kg", "m", "s", "A", "K", "mol", "cd", "rad")


@dataclass(frozen=True)
class Unit:
    """A value in this unit is `factor * value + offset` in the product of powers of `BASES`."""

    exponents: tuple[int, ...] = (0,) * len(BASES)
    factor: float = 1.0
    offset: float = 0.0


# Each symbol has its size, what that is measured in, and the prefixes that it may take.
_SYMBOLS = {
    "1": (1.0, "", ""),
    "%": (0.01, "", ""),
    "ppm": (1e-6, "", ""),
    "g": (1e-3, "kg", "μum"),
    "m": (1.0, "m", "nμumcdk"),
    "s": (1.0, "s", "pnμum"),
    "A": (1.0, "A", "μumk"),
    "mol": (1.0, "mol", "μumk"),
    "deg": (math.pi / 180, "rad", ""),
    "°": (math.pi / 180, "rad", ""),
    "rpm": (math.pi / 30, "rad/s", ""),
    "L": (1e-3, "m3", "μum"),
    "l": (1e-3, "m3", "μum"),
    "Hz": (1.0, "1/s", "kMG"),
    "N": (1.0, "kg m/s2", "mkM"),
    "Nm": (1.0, "N m", "k"),
    "Pa": (1.0, "N/m2", "mhkMG"),
    "bar": (1e5, "Pa", "m"),
    "J": (1.0, "N m", "mkMG"),
    "W": (1.0, "J/s", "μumkMG"),
    "Wh": (3600.0, "J", "kM"),
    "V": (1.0, "W/A", "μumk"),
    "Ohm": (1.0, "V/A", "mkM"),
    "Ω": (1.0, "V/A", "mkM"),
    "S": (1.0, "A/V", "m"),
    "T": (1.0, "V s/m2", "m"),
    **dict.fromkeys(("sec", "second", "seconds"), (1.0, "s", "")),
    **dict.fromkeys(("min", "minute", "minutes"), (60.0, "s", "")),
    **dict.fromkeys(("h", "hr", "hour", "hours"), (3600.0, "s", "")),
    **dict.fromkeys(("d", "day", "days"), (86400.0, "s", "")),
    **dict.fromkeys(("degC", "°C"), (1.0, "K", "")),
    **dict.fromkeys(("degF", "°F"), (5 / 9, "K", "")),
}
_PREFIXES = dict(zip("pnμumcdhkMG", (-12, -9, -6, -6, -3, -2, -1, 2, 3, 6, 9), strict=True))
_OFFSETS = {"degC": 273.15, "°C": 273.15, "degF": 459.67 * 5 / 9, "°F": 459.67 * 5 / 9}
_FACTOR = re.compile(
    r"(?:(?!^)\s*(?P<operator>[*./·⋅]?)\s*)?"
    r"(?:\(\s*(?P<group>[^()\s](?:[^()]|\([^()]*\))*|\([^()]+\)[^()]*)\)"
    r"|(?P<symbol>[^\W\d_]+|°[CF]?|%|^1))"
    r"(?:(?:\^|\*\*|(?<!1))(?P<power>-?\d)(?!\d))?"
)


def recognise(text: str) -> Unit | None:
    """Return the meaning of a unit such as `W/(m^2 K)`, `kg.m-3` or `°C`, or None."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip()
    unit = _product(text) if 0 < len(text) <= 40 else None
    # Within a product, a temperature is a difference and has no offset.
    return unit and Unit(unit.exponents, float(f"{unit.factor:.15g}"), _OFFSETS.get(text, 0.0))


def seconds(text: str) -> float | None:
    """Return the length in seconds of a unit of time, or None if it is not recognised as one."""
    unit = recognise(text)
    return unit.factor if unit and unit.exponents == _base("s").exponents else None


def _product(text: str) -> Unit | None:
    unit, position, divided = Unit(), 0, False
    while position < len(text):
        match = _FACTOR.match(text, position)
        if not match or (divided and match["operator"] != "/"):
            return None
        part = _product(match["group"].strip()) if match["group"] else _symbol(match["symbol"])
        divided, position = match["operator"] == "/", match.end()
        power = int(match["power"] or 1) * (-1 if divided else 1)
        if part is None or abs(power * math.log10(part.factor) + math.log10(unit.factor)) > 99:
            return None
        exponents = (a + power * b for a, b in zip(unit.exponents, part.exponents, strict=True))
        unit = Unit(tuple(exponents), unit.factor * part.factor**power)
    return unit


def _symbol(symbol: str) -> Unit | None:
    if symbol in BASES:
        return _base(symbol)
    prefix, stem = ("", symbol) if symbol in _SYMBOLS else (symbol[0], symbol[1:])
    size, definition, prefixes = _SYMBOLS.get(stem, (0.0, None, ""))
    unit = _product(definition) if definition is not None and prefix in prefixes else None
    return unit and Unit(unit.exponents, unit.factor * size * 10.0 ** _PREFIXES.get(prefix, 0))


def _base(symbol: str) -> Unit:
    return Unit(tuple(int(base == symbol) for base in BASES))
