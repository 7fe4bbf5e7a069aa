"""Calendars under the names that models give them, and days as years in each."""

import re
from functools import cache, partial
from typing import Any

import cftime
import numpy as np

# By CF's name. The others are compared in small letters, without separators.
_NAMES = {
    "standard": r"|standard|gregorian|mixed(gregorian(julian)?|juliangregorian)?|leap|utc|tai",
    "proleptic_gregorian": r"proleptic(gregorian)?|gregorianproleptic|iso(8601)?",
    "julian": r"julian",
    "noleap": r"(gregorian)?(noleap(years?)?|365(d|days?)?)|commonyears?",
    "all_leap": r"(gregorian)?(allleap|366(d|days?)?)",
    "360_day": r"360(d|days?)?|(thirty|30)daymonths?|uniform30day",
    "none": r"none|nocalendar",
}


def cf_calendar(name: str) -> str | None:
    """CF's name for the calendar, which is the standard one if `name` is empty. None if it is not known."""
    plain = re.sub(r"[\W_]+", "", re.sub(r"(?<!^no)[ _]calendar$|\.0$", "", name.lower()))
    return next((cf for cf, others in _NAMES.items() if re.fullmatch(others, plain)), None)


@cache
def days_in_year(calendar: str) -> float:
    """The mean over 400 years, after which leap years repeat."""
    try:
        start = cftime.datetime(2000, 1, 1, calendar=calendar or "standard")
    except ValueError:  # such as "none"
        return days_in_year("standard")
    return float((start.replace(year=2400) - start).days / 400)


def first_day(year: Any, calendar: str) -> Any:
    """Days from the start of the year 0 to that of `year`. cftime makes an object a time, and overflows."""
    if (length := days_in_year(calendar)).is_integer():
        return year * length
    julian = 365 * year + (year + 3) // 4
    gregorian = julian - (year + 99) // 100 + (year + 399) // 400
    if calendar in ("julian", "proleptic_gregorian"):
        return julian if calendar == "julian" else gregorian
    return np.where(year > 1582, gregorian, julian - 2)


def years_of_days(days: np.ndarray, calendar: str) -> np.ndarray:
    """Calendar years with their fraction, from days since the start of the year 0."""
    first, length = partial(first_day, calendar=calendar), days_in_year(calendar)
    year = np.floor(days / length)
    year += np.floor((days - first(year)) / length)
    year -= days < first(year)
    year += days >= first(year + 1)
    return np.asarray(year + (days - first(year)) / (first(year + 1) - first(year)))
