"""Times as years with their fraction: from numbers with units, CF axes in any calendar, and written dates."""

import re
import warnings
from collections.abc import Callable
from datetime import datetime
from functools import cache, partial
from typing import Any

import cftime
import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.clock import Clock, days_in_year, in_cf_words
from hpc_scdc.io.series.records import Request
from hpc_scdc.io.units import are_stated

_PLAIN_YEARS = re.compile(r"1|(decimal|calendar|fractional)?[ _]?(years?|yrs?)?[ _]?(decimal|ce|ad)?|y{4}(\.y+)?")
_EPOCH = re.compile(r"since\s+(-?\d+)(?:-(\d+)(?:-(\d+))?)?(?:[ t]+(\d+):(\d+)(?::([\d.]+))?)?")
_CLOCK = r"(?:[ T,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?)?"
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/](\d\d?)|([-/.]?)(\d\d?)\3(\d\d?))" + _CLOCK, re.I)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})" + _CLOCK, re.I)
_MONTH_NAMED = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%b %Y", "%B %Y")
_CALENDARS = r"standard|(proleptic_)?gregorian|julian|noleap|all_leap|36[056]_day"


def axis_years(values: np.ndarray, units: str, calendar: str, source: str, request: Request) -> np.ndarray:
    """`values` on an axis in `units`, as years. Year 0 precedes year 1, and an age before present is negative."""
    units, calendar = in_cf_words(units.strip().lower()), calendar.lower() or "standard"
    if not are_stated(units) or _PLAIN_YEARS.fullmatch(units):
        return values
    if calendar != "none" and not re.fullmatch(_CALENDARS, calendar):
        raise InputError(f"{source}: the calendar '{calendar}' is not known. Give it a CF name, such as 365_day.")
    units = re.sub(r"[ _]?(b\.?p\.?|before present|ago)$", " bp", units)
    size, epoch = _years_per_unit(units, calendar), _EPOCH.search(units)
    if size is None or ("since" in units and epoch is None):
        raise InputError(
            f"{source}: its units, '{units}', are not understood. Write them as 'years' or as in 'days since "
            f"2000-01-01', or choose other times with {request.section}.time_column."
        )
    if units.endswith(" bp") and np.any(values > 0):
        request.remark(f"ages in '{units}' are read as negative years, with the present at 0")
        return -values * size
    if epoch is None:
        return values * size
    try:
        year, day = _epoch_day(epoch.groups(), calendar)
    except ValueError:
        raise InputError(f"{source}: '{units}' names no date in the calendar '{calendar}'. Mend its units.") from None
    if year == 1:
        request.remark(f"times in '{units}' are read as calendar years, so that 0 on the axis is the year 1")
    length = _mean_year(calendar)
    if size >= 1 / 12 or calendar == "none":  # Months and years are whole ones, whatever their days.
        return year + day / length + values * size
    return _years_of_days(_first_day(year, calendar) + day + np.round(values * size * length, 8), calendar)


_mean_year = cache(days_in_year)


@cache
def _years_per_unit(units: str, calendar: str) -> float | None:
    return Clock(units, calendar).known_years_per_unit


@cache
def _epoch_day(parts: tuple[str | None, ...], calendar: str) -> tuple[int, float]:
    """The year, and the days since it began."""
    year, month, day = (int(part or 1) for part in parts[:3])
    hour, minute, second = (float(part or 0) for part in parts[3:])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that CF has no year 0 in some calendars
        date = cftime.datetime(year, month, day, calendar=calendar.replace("none", "standard"), has_year_zero=True)
        return year, date.dayofyr - 1 + (hour + (minute + second / 60) / 60) / 24


def _first_day(year: Any, calendar: str) -> Any:
    """Days from the start of the year 0 to that of `year`. cftime makes an object a time, and overflows."""
    if (length := _mean_year(calendar)).is_integer():
        return year * length
    julian = 365 * year + (year + 3) // 4
    gregorian = julian - (year + 99) // 100 + (year + 399) // 400
    if calendar in ("julian", "proleptic_gregorian"):
        return julian if calendar == "julian" else gregorian
    return np.where(year > 1582, gregorian, julian - 2)


def _years_of_days(days: np.ndarray, calendar: str) -> np.ndarray:
    first, length = partial(_first_day, calendar=calendar), _mean_year(calendar)
    year = np.floor(days / length)
    year += np.floor((days - first(year)) / length)
    year -= days < first(year)
    year += days >= first(year + 1)
    return np.asarray(year + (days - first(year)) / (first(year + 1) - first(year)))


def is_date(text: str) -> bool:
    return not text.isdigit() and any(_date_year(text, day_first) is not None for day_first in (True, False))


def date_years(cells: list[str], where: Callable[[int], str]) -> np.ndarray:
    """Written dates as years, NaN for an empty cell. `where` names the place of a cell, for a message."""
    distinct = [cell for cell in dict.fromkeys(cells) if cell]
    readings = [{cell: _date_year(cell, day_first) for cell in distinct} for day_first in (True, False)]
    whole = [reading for reading in readings if None not in reading.values()]
    if not whole:
        best = min(readings, key=lambda reading: list(reading.values()).count(None))
        cell = next(cell for cell in distinct if best[cell] is None)
        raise InputError(
            f"{where(cells.index(cell))}: '{cell[:40]}' is no time. Write all as years (2009.5), or all as dates "
            "(2009-07-02)."
        )
    # With dots, the day always comes first.
    if doubtful := [cell for cell in distinct if whole[0][cell] != whole[-1][cell] and "." not in cell[:3]]:
        raise InputError(
            f"{where(cells.index(doubtful[0]))}: in '{doubtful[0]}', either the day or the month could come first. "
            "Write dates as 2009-07-02."
        )
    return np.array([whole[0].get(cell, np.nan) for cell in cells], dtype=float)


def _date_year(text: str, day_first: bool) -> float | None:
    try:
        if match := _YEAR_FIRST.fullmatch(text):
            date = datetime(int(match[1]), int(match[2] or match[4]), int(match[5] or 1))
        elif match := _YEAR_LAST.fullmatch(text):
            date = datetime(int(match[4]), int(match[3 if day_first else 1]), int(match[1 if day_first else 3]))
        else:
            date = _named_month(" ".join(re.split(r"[-\s,./]+", text)))
    except ValueError:
        return None
    hour, minute, second, half = match.groups()[-4:] if match else (None,) * 4
    hours = int(hour or 0) % 12 + 12 * (half.upper() == "PM") if half else int(hour or 0)
    days = date.timetuple().tm_yday - 1 + (hours + (int(minute or 0) + float(second or 0) / 60) / 60) / 24
    return date.year + days / date.replace(month=12, day=31).timetuple().tm_yday


def _named_month(text: str) -> datetime:
    for spelling in _MONTH_NAMED if re.search(r"[A-Za-z]{3}", text) else ():
        try:
            return datetime.strptime(text, spelling)
        except ValueError:
            continue
    raise ValueError(text)
