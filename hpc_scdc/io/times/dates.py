"""Written dates. dateutil reads them, but for those of a model, whose year may be 0 and whose February may be long."""

import re
import warnings
from collections.abc import Callable
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

import cftime
import numpy as np
from dateutil import parser

from hpc_scdc.errors import InputError
from hpc_scdc.io.times.calendars import first_day

_ZONE = r"(?: ?[-+]\d\d?(?::?\d\d)?| \d\d?:\d\d)?"
_CLOCK = rf"(?:[ T_,]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)? ?([AP]M)?{_ZONE})? ?(?:Z|UTC|GMT)?"
_YEAR_FIRST = tuple(
    re.compile(date + _CLOCK, re.IGNORECASE)
    for date in (
        r"(-?\d{4,7})-(\d\d?)-(\d\d?)",
        r"(\d{4})[/. ](\d\d?)[/. ](\d\d?)",
        r"(\d{4})(\d\d)(\d\d)",
        r"(\d{4})[-/M](\d\d?)()(?![-\d])",
    )
)
_SHORT_YEAR = re.compile(r"(-?\d{1,7})(?:-(\d\d?)(?:-(\d\d?))?)?" + _CLOCK, re.IGNORECASE)
# dateutil makes a date of nearly anything, so it is shown only a whole year with a month's number or name.
_YEAR_LAST = re.compile(r"(\d\d?([-/.])\d\d?\2|\d\d?[-/])\d{4}\b.*")
_MONTH_NAMED = re.compile(r"(?=.*(?<!\d)\d{4}(?!\d))(?=.*(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec))[^_]*", re.I)
_TWO_YEARS = re.compile(r"(\d{4}) ?[-/\u2013] ?(\d\d|\d{4})")


class Date(NamedTuple):
    """A month or a day that is not written is 0."""

    year: int
    month: int
    day: int
    hours: float | None = None

    def day_of_year(self, calendar: str) -> float:
        """The days since its year began. Raises ValueError if the calendar has no such date."""
        with warnings.catch_warnings(action="ignore"):  # that CF has no year 0 in some calendars
            own = calendar.replace("none", "standard")
            date = cftime.datetime(self.year, self.month or 1, self.day or 1, calendar=own, has_year_zero=True)
            return float(date.dayofyr - 1 + (self.hours or 0) / 24)

    def in_years(self, calendar: str) -> float:
        length = first_day(self.year + 1, calendar) - first_day(self.year, calendar)
        return self.year + self.day_of_year(calendar) / float(length)


def read_date(text: str, day_first: bool = True) -> Date | None:
    """None unless it states a year and a month. Time zones are passed over."""
    if match := next(filter(None, (spelling.fullmatch(text) for spelling in _YEAR_FIRST)), None):
        return _matched(match)
    named = _MONTH_NAMED.fullmatch(text)
    if not (named or _YEAR_LAST.fullmatch(text)):
        return None
    # What differs between two defaults is not in the text. With dots, the day always comes first.
    day_first |= "." in text[:3]
    text = re.sub(r"(?<=\d)(?=[A-Za-z]{3})|(?<=[A-Za-z]{3})(?=\d)", " ", text)
    try:
        one, other = (
            parser.parse(text, default=datetime(n, n, n, n), dayfirst=day_first, ignoretz=True) for n in (1, 3)
        )
    except (ValueError, OverflowError):
        return None
    # It also swaps day and month where the order that it was given does not fit.
    swapped = not named and one.day == other.day and int(re.split(r"\D", text)[0]) != (one.month, one.day)[day_first]
    if (one.year, one.month) != (other.year, other.month) or swapped or f"{one.year:04}" not in text:
        return None
    hours = one.hour + one.minute / 60 + one.second / 3600 if one.hour == other.hour else None
    return Date(one.year, one.month, one.day if one.day == other.day else 0, hours)


def _matched(match: re.Match[str]) -> Date | None:
    year, month, day, hour, minute, second, half = match.groups()
    if (month and not 1 <= int(month) <= 12) or (day and not 1 <= int(day) <= 31) or int(hour or 0) > 24:
        return None
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour or 0)
    clock = hours + int(minute or 0) / 60 + float(second or 0) / 3600 if hour else None
    return Date(int(year), int(month or 0), int(day or 0), clock)


@lru_cache
def lone_date(text: str) -> Date | None:
    """An epoch, or a study's time, whose year may be short as CF allows. None if it could be read in two ways."""
    text = re.sub(r"(?i) (AD|CE)$", "", text.strip())
    if match := _SHORT_YEAR.fullmatch(text):
        return _matched(match) if len(match[1].lstrip("-")) != 6 or match[2] or int(match[1]) % 100 == 0 else None
    readings = {read_date(text, day_first) for day_first in (True, False)} - {None}
    return readings.pop() if len(readings) == 1 else None


def is_date(text: str) -> bool:
    """True also of a balance year."""
    dates = (read_date(text, day_first) for day_first in (True, False))
    return not text.isdigit() and (any(dates) or _balance_year(text) is not None)


def _balance_year(text: str) -> int | None:
    """The second year of "2002/03" or "2002-2003"."""
    match = _TWO_YEARS.fullmatch(text)
    return int(match[1]) + 1 if match and f"{int(match[1]) + 1:04}".endswith(match[2]) else None


def date_years(
    cells: list[str],
    where: Callable[[int], str],
    calendar: str = "proleptic_gregorian",
    remark: Callable[[str], None] | None = None,
) -> np.ndarray:
    """Written dates as years, NaN for an empty cell. `where` names the place of a cell, for a message."""
    distinct = [cell for cell in dict.fromkeys(cells) if cell]
    # One such cell alone may be a month.
    if distinct and all(map(_balance_year, distinct)) and (distinct[1:] or not read_date(distinct[0])):
        if remark:
            remark(f"a balance year such as {distinct[0]} is placed at its New Year, {_balance_year(distinct[0])}")
        return np.array([_balance_year(cell) or np.nan for cell in cells], dtype=float)
    if 2 * sum(_balance_year(cell) is not None for cell in distinct) > max(len(distinct), 2):
        cell = next(cell for cell in distinct if _balance_year(cell) is None)
        raise InputError(f"{where(cells.index(cell))}: '{cell[:40]}' is no balance year, as most others are. Mend it.")
    orders = (True, False) if any(map(_YEAR_LAST.fullmatch, distinct)) else (True,)
    readings = [{cell: _years(cell, day_first, calendar) for cell in distinct} for day_first in orders]
    whole = [reading for reading in readings if None not in reading.values()]
    if not whole:
        best = min(readings, key=lambda reading: list(reading.values()).count(None))
        cell = next(cell for cell in distinct if best[cell] is None)
        raise InputError(
            f"{where(cells.index(cell))}: '{cell[:40]}' is no time. Write all as years (2009.5), or all as dates "
            "(2009-07-02)."
        )
    if doubtful := [cell for cell in distinct if whole[0][cell] != whole[-1][cell]]:
        raise InputError(
            f"{where(cells.index(doubtful[0]))}: in '{doubtful[0]}', either the day or the month could come first. "
            "Write dates as 2009-07-02."
        )
    return np.array([whole[0].get(cell, np.nan) for cell in cells], dtype=float)


def _years(text: str, day_first: bool, calendar: str) -> float | None:
    try:
        return date.in_years(calendar) if (date := read_date(text, day_first)) else None
    except ValueError:
        return None
