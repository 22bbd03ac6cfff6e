"""Numbers as spreadsheets and solvers write them, with a decimal point or a decimal comma."""

import re
from typing import Literal

Mark = Literal[".", ","]

_LONGEST = 400
_TYPOGRAPHY = {0x2212: "-", 0x2013: "-", 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x2019: "'"}
_TYPOGRAPHY |= {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
# Fortran writes 1.0D+03, and 1.0-100 when the exponent needs the room.
_NUMBER = {
    mark: re.compile(
        rf"(?P<sign>[-+]?)(?=[{mark}]?\d)(?P<whole>[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|\d*)"
        rf"(?:[{mark}](?P<fraction>\d*))?"
        r"(?:[eEdD](?P<exponent>[-+]?\d+)|(?(fraction)(?P<bare>[-+]\d{3})))?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE | re.ASCII)


def parse_number(cell: str, mark: Mark = ".") -> float | None:
    """Return the number in a cell, or None. The other mark may group thousands."""
    cell = cell.translate(_TYPOGRAPHY).strip()
    if _NOT_FINITE.fullmatch(cell):
        return float(cell)
    found = _NUMBER[mark].fullmatch(cell) if len(cell) <= _LONGEST else None
    if found is None:
        return None
    whole = re.sub(r"\D", "", found["whole"]) or "0"
    exponent = found["exponent"] or found["bare"] or "0"
    return float(f"{found['sign']}{whole}.{found['fraction'] or '0'}e{exponent}")


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def mark_shown(cell: str) -> Mark | None:
    """Return the decimal mark if a number can be read with only one: 1,5 can, and 1,500 cannot."""
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    if (point is None) == (comma is None):
        return None
    return "." if comma is None else ","
