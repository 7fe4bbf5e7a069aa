"""The units and calendar of a time axis, and the values on it that a year, a date or a number may stand for."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import cftime

from hpc_scdc.errors import InputError
from hpc_scdc.io.times.calendars import cf_calendar, days_in_year
from hpc_scdc.io.times.dates import Date, lone_date
from hpc_scdc.io.times.labels import as_age

# cftime refuses "years since 1-1-1" and "ka BP", and pint's year ignores the calendar.
_DAYS_IN_UNIT = {"s|secs?|seconds?": 1 / 86400, "min.*": 1 / 1440, "h|hrs?|hours?": 1 / 24, "d|days?": 1.0}
_DAYS_IN_UNIT |= {"weeks?": 7.0, "milliseconds?": 1e-3 / 86400, "microseconds?": 1e-6 / 86400}
_DAYS_IN_UNIT |= {"nanoseconds?": 1e-9 / 86400}
_YEARS_IN_UNIT = {"(common_|model |cal(endar)? )?(a|y|yrs?|years?)": 1.0, "months?": 1 / 12}
_YEARS_IN_UNIT |= {"k(ilo)?(a|y|yrs?|years?)|thousands? (of )?years": 1e3}
_YEARS_IN_UNIT |= {"m(ega)?(a|y|yrs?|years?)|millions? (of )?years": 1e6}
# CDO's absolute axes, by the digits that follow the year's.
_PACKED = {r"day as %y%m%d(\.%f)?|yyyymmdd(\.\w+)?": 4, r"month as %y%m(\.%f)?|yyyymm": 2}
PRESENT = 1950
"""The calendar year from which ages count, and which is 0 on an axis of ages."""
_OUR_ERA = (1800, 3000)  # On an axis that counts from the year 1, other numbers are the model's own years.
YEAR = "as a calendar year"


@dataclass(frozen=True)
class Meaning:
    """One reading of a stated time, in the axis's units: an instant, or a year, month or day from `start` to `end`."""

    words: str
    start: float
    end: float | None = None


@dataclass(frozen=True)
class Clock:
    units: str
    calendar: str

    @classmethod
    def of(cls, units: str, calendar: str) -> Self:
        """With both in CF's words where they are understood, which `refuse_unknown` tells."""
        # UDUNITS also allows "Days Since", "days after", "days from" and "days @".
        since = r"(?i)^(.*?) +(?:since +|(?:after|from|ref|@) +(?=-?\d))"
        units = re.sub(since, lambda match: f"{match[1].lower()} since ", " ".join(units.split()))
        units = re.sub(r"(?i)^year as %y(\.%f)?$", "years", units)
        units = re.sub(r"(?i) (relative to|since|from|after) (the )?present$", "", units)
        return cls(units, cf_calendar(calendar) or calendar)

    def refuse_unknown(self, source: str, section: str, otherwise: str = "") -> None:
        """`otherwise` is a further mend for units that are not understood."""
        if cf_calendar(self.calendar) is None:
            raise InputError(
                f"{source}: the calendar '{self.calendar}' is not known. Set {section}.calendar to CF's name for it, "
                'such as "365_day".'
            )
        if not self.packed_digits and (self.known_years_per_unit is None or ("since" in self.units and not self.start)):
            raise InputError(
                f"{source}: its units, '{self.units}', are not understood. Set {section}.time_units, as to "
                f'"years", "ka BP" or "days since 2000-01-31"{otherwise}.'
            )
        try:
            (self.start or Date(1, 1, 1)).day_of_year(self.calendar)
        except ValueError:
            raise InputError(
                f"{source}: '{self.units}' names no date in the calendar '{self.calendar}'. Set {section}.time_units "
                f"or {section}.calendar."
            ) from None

    @property
    def years_per_unit(self) -> float:
        """1 for units that are not known."""
        return self.known_years_per_unit or 1.0

    @property
    def known_years_per_unit(self) -> float | None:
        unit = (as_age(self.units) or self.units.lower().split(" since "))[0].strip()
        days = days_in_year(self.calendar)
        sizes = _YEARS_IN_UNIT | {name: size / days for name, size in _DAYS_IN_UNIT.items()}
        return next((size for name, size in sizes.items() if re.fullmatch(name, unit)), None)

    @property
    def start(self) -> Date | None:
        """The date that the axis counts from, if it names one that is beyond doubt."""
        return lone_date(self.units.partition(" since ")[2])

    @property
    def epoch(self) -> float:
        """The same as a year with its fraction; 0 if there is none."""
        date = self.start
        return date.year + ((date.month or 1) - 1) / 12 + ((date.day or 1) - 1) / 365 if date else 0.0

    @property
    def is_age(self) -> bool:
        return as_age(self.units) is not None

    @property
    def datum(self) -> int:
        """The years from the present to what an age counts back from: 50 for "b2k"."""
        return (as_age(self.units) or ("", PRESENT))[1] - PRESENT

    @property
    def packed_digits(self) -> int:
        """4 if the values are written as 20090702, 2 if as 200907, and otherwise 0."""
        return next((digits for units, digits in _PACKED.items() if re.fullmatch(units, self.units.lower())), 0)

    @property
    def _has_dates(self) -> bool:
        return self.start is not None and self.years_per_unit < 1 / 12

    @property
    def _cf_units(self) -> str:
        """As cftime takes them."""
        year, month, day, hours = self.start or Date(0, 0, 0)
        minutes, seconds = divmod(round((hours or 0) * 3600), 60)
        clock = f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
        return f"{self.units.partition(' since ')[0]} since {year:04}-{month or 1:02}-{day or 1:02} {clock}"

    def describe(self, value: float) -> str:
        when = f", {value * self.years_per_unit:.6g} years on" if self.years_per_unit < 1 else ""
        if self._has_dates and self.epoch > 1:
            with suppress(ValueError, OverflowError, TypeError):
                when = (
                    f", on {cftime.num2date(value, self._cf_units, self.calendar or 'standard').strftime('%Y-%m-%d')}"
                )
        return f"{value:.10g} {self.units}".strip() + when

    def meanings(self, time: float | str) -> list[Meaning]:
        """A number is itself, years elapsed, or a calendar year. Text is a date, or a number with its unit."""
        if isinstance(time, str):
            return [self._written(time.strip())]
        found = [Meaning("as the number on the axis", time), Meaning("as years elapsed", time / self.years_per_unit)]
        if self.is_age and time < 0:  # As the times of a series are.
            found.append(Meaning("as years before the present", (self.datum - time) / self.years_per_unit))
        in_era = _OUR_ERA[0] <= time <= _OUR_ERA[1] and not self.is_age
        if self.epoch <= 1 and self.years_per_unit == 1 and not self.packed_digits:
            return [Meaning(YEAR, time, time + 1)] if in_era and time % 1 == 0 else found
        if self.epoch > 1 or (in_era and ("since" in self.units or self.packed_digits)):
            start, end = (self._value(int(time // 1) + later, 1, 1) for later in (0, 1))
            year = Meaning(YEAR, start + time % 1 * (end - start), None if time % 1 else end)
            # Counted from the year 0, years elapsed are the calendar's.
            return [*found[: 1 if self.epoch == 0 else 2], year]
        return found

    def _written(self, text: str) -> Meaning:
        amount = re.fullmatch(r"([-+]?[\d.]+(?:e[-+]?\d+)?) ?([A-Za-z_]+( BP)?)", text)
        if amount and (size := Clock(amount[2], self.calendar).known_years_per_unit):
            return Meaning("as time elapsed", float(amount[1]) * size / self.years_per_unit)
        if (date := lone_date(text)) is None or not date.month:
            raise ValueError("it is not written as year-month-day, or there is no such day")
        year, month, day = date.year, date.month, date.day or 1
        if not (self.start or self.packed_digits or (self.years_per_unit == 1 and not self.is_age)):
            raise ValueError("the axis names no epoch")
        start, one_day = self._value(year, month, day), 1 if self.packed_digits else self._one_day
        if date.hours is not None:
            return Meaning("as a date", start + one_day * date.hours / 24)
        end = start + one_day if date.day else self._value(year + month // 12, month % 12 + 1, 1)
        return Meaning("as a date", start, end)

    @property
    def _one_day(self) -> float:
        return 1 / days_in_year(self.calendar) / self.years_per_unit

    def _value(self, year: int, month: int, day: int) -> float:
        """Where a day starts on the axis. cftime knows it exactly, if it knows the units and the calendar."""
        if self.packed_digits:
            return (year * 10_000 + month * 100 + day) // 10 ** (4 - self.packed_digits)
        if self._has_dates:
            calendar = self.calendar or "standard"
            with suppress(ValueError, OverflowError, TypeError), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that CF has no year 0 in some calendars
                return float(
                    cftime.date2num(cftime.datetime(year, month, day, calendar=calendar), self._cf_units, calendar)
                )
        return (year + (month - 1) / 12 + (day - 1) / 365 - self.epoch) / self.years_per_unit
