"""Dates and times of day, as loggers write them, as seconds from the first."""

import re
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep_builder.text import Table

_DATE = r"(?P<a>\d{1,4})(?P<mark>[-./])(?P<b>\d{1,2})(?P=mark)(?P<c>\d{1,4})"
_CLOCK = (
    r"(?P<hours>\d{1,4}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-6]\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[AP]M)?\s*(?:Z|UTC|(?P<zone>[-+]\d\d):?(?P<zone_minutes>\d\d)?)?"
)
_STAMP = re.compile(rf"(?:{_DATE})?[T\s,]*(?:{_CLOCK})?", re.IGNORECASE)
_DAY = 86400.0


def stamp_columns(table: Table) -> list[int]:
    """Return the first column that holds a date or a time of day, and one that has the other."""
    cells = next(table.rows())[1]
    found = {c: stamp for c, cell in enumerate(cells) if cell and (stamp := _STAMP.fullmatch(cell))}
    dates, clocks = ([c for c in found if found[c][part]] for part in ("a", "hours"))
    both = [c for c in dates if c in clocks]
    return both[:1] or [*dates[:1], *clocks[:1]]


def seconds_in(table: Table, columns: list[int]) -> Array:
    """Return each row's time. Where day and month could be swapped, it must not matter."""
    stamps = []
    for line, cells in table.rows():
        text = " ".join(cells[column] for column in columns)
        stamps.append(stamp := _STAMP.fullmatch(text))
        if not (stamp and stamps[0] and all(cells[column] for column in columns)):
            raise PodstepError(
                f"{table.place(line, columns[-1])}: `{text[:60]}` is not a time such as "
                "`2024-01-31 14:05:09`. Correct it, or remove the row."
            )
    found = [stamp for stamp in stamps if stamp]
    place, clock = table.place(table.first_line, columns[-1]), np.array([*map(_clock, found)])
    if found[0]["hours"] and not found[0]["seconds"] and not (found[0]["a"] or found[0]["half"]):
        raise PodstepError(
            f"{place}: `{found[0][0]}` may be hours and minutes, or minutes and seconds. "
            "Write all three, or a number of seconds."
        )
    if not found[0]["a"]:
        # Without a date, the clock starts again at midnight.
        days = np.cumsum(np.diff(clock, prepend=clock[0]) < -_DAY / 2)
        return np.asarray((clock - clock[0] + _DAY * days).round(9))
    readings = []
    for order in _orders(found[0]):
        with suppress(ValueError, TypeError):
            days = np.array([_day(stamp, order) for stamp in found])
            readings.append((clock - clock[0] + _DAY * (days - days[0])).round(9))
    if not readings or any((other != readings[0]).any() for other in readings):
        # A log that passes midnight goes on with the next day, and not a month later.
        readings = [
            times for times in readings if 0 <= np.diff(times).min() <= np.diff(times).max() < _DAY
        ]
    if not readings:
        raise PodstepError(
            f"{place}: the dates from `{found[0][0]}` on are not valid, or do not show which part "
            "is the month. Write them as in `2024-01-31`."
        )
    return np.asarray(readings[0])


def _orders(stamp: re.Match[str]) -> tuple[str, ...]:
    """Return the groups that may be the year, the month and the day."""
    return ("abc",) if len(stamp["a"]) > 2 else ("cba",) if stamp["mark"] == "." else ("cba", "cab")


def _day(stamp: re.Match[str], order: str) -> int:
    year, month, day = (int(stamp[group]) for group in order)
    return datetime(year + 2000 * (year < 100), month, day).toordinal()


def _clock(stamp: re.Match[str]) -> float:
    hours, minutes = int(stamp["hours"] or 0), int(stamp["minutes"] or 0)
    if stamp["half"]:
        hours = hours % 12 + 12 * (stamp["half"].upper() == "PM")
    if zone := stamp["zone"]:
        hours, minutes = hours - int(zone), minutes - int(zone[0] + (stamp["zone_minutes"] or "0"))
    seconds = float((stamp["seconds"] or "0").replace(",", "."))
    return timedelta(hours=hours, minutes=minutes).total_seconds() + seconds
