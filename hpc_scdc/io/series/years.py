"""The numbers on a time axis as years with their fraction, in any units and calendar."""

import re

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.series.records import Request
from hpc_scdc.io.times.calendars import days_in_year, first_day, years_of_days
from hpc_scdc.io.times.clock import Clock
from hpc_scdc.io.times.dates import Date
from hpc_scdc.io.units import are_stated

_PLAIN_YEARS = re.compile(
    r"1|(decimal|calendar|fractional)?[ _]?(years?|yrs?)?[ _.]?(decimal|fraction|ce|ad)?|y{4}(\.y+)?", re.IGNORECASE
)
_YOUNGEST = -100  # Years. An age may lie a little after the present, which is 1950.


def axis_years(values: np.ndarray, units: str, calendar: str, source: str, request: Request) -> np.ndarray:
    """`values` on an axis in `units`, as years. Year 0 precedes year 1, and an age before present is negative."""
    clock = Clock.of(request.time_units or units, request.calendar or calendar)
    if not are_stated(clock.units) or _PLAIN_YEARS.fullmatch(clock.units):
        return values
    clock.refuse_unknown(source, request.section, f"; or choose other times with {request.section}.time_column")
    if clock.packed_digits:
        return _unpacked(values, clock, source, request)
    years = values * clock.years_per_unit
    if clock.is_age:
        return _of_ages(years, clock, request)
    if (start := clock.start) is None:
        if clock.units.lower() in ("ka", "ma") and not request.time_units and not np.any(values < 0):
            request.remark(
                f"Caution: times in '{clock.units}' are taken to count forwards. If they are ages, set "
                f'{request.section}.time_units = "{clock.units} BP"'
            )
        return years
    if start.year == 1:
        request.remark(f"times in '{clock.units}' are read as calendar years, so that 0 on the axis is the year 1")
    day, length = start.day_of_year(clock.calendar), days_in_year(clock.calendar)
    if clock.years_per_unit >= 1 / 12 or clock.calendar == "none":  # Months and years are whole, whatever their days.
        return start.year + day / length + years
    return years_of_days(first_day(start.year, clock.calendar) + day + np.round(years * length, 8), clock.calendar)


def _of_ages(years: np.ndarray, clock: Clock, request: Request) -> np.ndarray:
    """Models often label as ages what are negative times already."""
    if not request.time_units and (np.any(years < _YOUNGEST) or not np.any(years > 0)):
        return years + clock.datum
    request.remark(
        f"ages in '{clock.units}' are read as negative years, with the present (1950) at 0; "
        f"{request.section}.time_units changes that"
    )
    return clock.datum - years


def _unpacked(values: np.ndarray, clock: Clock, source: str, request: Request) -> np.ndarray:
    """From 20090702.5, which is noon, or 200907.5, which is the month's middle."""
    years = np.full(values.shape, np.nan)
    for place in np.flatnonzero(np.isfinite(values)):
        part, whole = np.modf(abs(values[place]))
        year, rest = divmod(int(whole), 10**clock.packed_digits)
        year = -year if values[place] < 0 else year
        month, day = divmod(rest, 100) if clock.packed_digits == 4 else (rest, 1)
        try:
            if not (month and day):
                raise ValueError(rest)
            date = Date(year, month, day, 24 * part if clock.packed_digits == 4 else 0)
            years[place] = date.in_years(clock.calendar) + (part / 12 if clock.packed_digits == 2 else 0)
        except (ValueError, OverflowError):
            raise InputError(
                f"{source}: {values[place]:.12g} is no date in '{clock.units}' and the calendar '{clock.calendar}'. "
                f"Set {request.section}.time_units or {request.section}.calendar."
            ) from None
    return years
