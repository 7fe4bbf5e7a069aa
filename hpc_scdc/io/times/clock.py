"""The units and calendar of a time axis, and the values on it that a year, a date or a number may stand for."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import cftime

# cftime refuses "years since 1-1-1" and "ka BP", and pint's year ignores the calendar.
_DAYS_IN_UNIT = {"s|secs?|seconds?": 1 / 86400, "min.*": 1 / 1440, "h|hrs?|hours?": 1 / 24, "d|days?": 1.0}
_DAYS_IN_UNIT |= {"weeks?": 7.0, "milliseconds?": 1e-3 / 86400, "microseconds?": 1e-6 / 86400}
_DAYS_IN_UNIT |= {"nanoseconds?": 1e-9 / 86400}
_YEARS_IN_UNIT = {"(common_|model )?(a|y|yrs?|years?)": 1.0, "k(ilo)?(a|yrs?|years?)": 1e3, "months?": 1 / 12}
_OUR_ERA = (1800, 3000)  # On an axis that counts from the year 1, other numbers are the model's own years.
_OTHER_DATES = ("%d.%m.%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y")
YEAR = "as a calendar year"


@dataclass(frozen=True)
class Meaning:
    """One reading of a stated time, in the axis's units: an instant, or a year, month or day from `start` to `end`."""

    words: str
    start: float
    end: float | None = None


def in_cf_words(units: str) -> str:
    """UDUNITS also allows "Days Since", "days after", "days from" and "days @"."""
    return re.sub(r"(?i)^(.*?) +(?:since |(?:after|from|ref|@) +(?=-?\d))", lambda m: f"{m[1].lower()} since ", units)


def days_in_year(calendar: str) -> float:
    """The mean over 400 years, after which leap years repeat."""
    try:
        start = cftime.datetime(2000, 1, 1, calendar=calendar or "standard")
    except ValueError:  # such as "none"
        return days_in_year("standard")
    return float((start.replace(year=2400) - start).days / 400)


@dataclass(frozen=True)
class Clock:
    units: str
    calendar: str

    @property
    def years_per_unit(self) -> float:
        """1 for units that are not known."""
        return self.known_years_per_unit or 1.0

    @property
    def known_years_per_unit(self) -> float | None:
        unit = re.split(r" since | b\.?p| before | ago$", self.units.lower())[0].strip()
        days = days_in_year(self.calendar)
        sizes = _YEARS_IN_UNIT | {name: size / days for name, size in _DAYS_IN_UNIT.items()}
        return next((size for name, size in sizes.items() if re.fullmatch(name, unit)), None)

    @property
    def epoch(self) -> float:
        """The year, with its fraction, that the axis counts from."""
        date = re.search(r"since\s+(-?\d+)(?:-(\d+)-(\d+))?", self.units)
        if date is None:
            return 0.0
        return int(date[1]) + (int(date[2] or 1) - 1) / 12 + (int(date[3] or 1) - 1) / 365

    @property
    def is_age(self) -> bool:
        return bool(re.search(r" (b\.?p\.?|before .*|ago)$", self.units.lower()))

    @property
    def _has_dates(self) -> bool:
        return "since" in self.units and self.years_per_unit < 1 / 12

    @property
    def _is_packed(self) -> bool:
        """CDO's absolute axis."""
        return self.units.lower().startswith(("day as %y%m%d", "yyyymmdd"))

    def describe(self, value: float) -> str:
        when = f", {value * self.years_per_unit:.6g} years on" if self.years_per_unit < 1 else ""
        if self._has_dates and self.epoch > 1:
            with suppress(ValueError, OverflowError, TypeError):
                when = f", on {cftime.num2date(value, self.units, self.calendar or 'standard').strftime('%Y-%m-%d')}"
        return f"{value:.10g} {self.units}".strip() + when

    def meanings(self, time: float | str) -> list[Meaning]:
        """A number is itself, years elapsed, or a calendar year. Text is a date, or a number with its unit."""
        if isinstance(time, str):
            return [self._written(time.strip())]
        found = [Meaning("as the number on the axis", time), Meaning("as years elapsed", time / self.years_per_unit)]
        if self.is_age and time < 0:  # As the times of a series are.
            found.append(Meaning("as years before the present", -time / self.years_per_unit))
        in_era = _OUR_ERA[0] <= time <= _OUR_ERA[1] and not self.is_age
        if self.epoch <= 1 and self.years_per_unit == 1 and not self._is_packed:
            return [Meaning(YEAR, time, time + 1)] if in_era and time % 1 == 0 else found
        if self.epoch > 1 or (in_era and ("since" in self.units or self._is_packed)):
            start, end = (self._value(int(time // 1) + later, 1, 1) for later in (0, 1))
            year = Meaning(YEAR, start + time % 1 * (end - start), None if time % 1 else end)
            # Counted from the year 0, years elapsed are the calendar's.
            return [*found[: 1 if self.epoch == 0 else 2], year]
        return found

    def _written(self, text: str) -> Meaning:
        amount = re.fullmatch(r"([-+]?[\d.]+(?:e[-+]?\d+)?) ?([A-Za-z_]+)", text)
        if amount and (size := Clock(amount[2], self.calendar).known_years_per_unit):
            return Meaning("as time elapsed", float(amount[1]) * size / self.years_per_unit)
        for spelling in _OTHER_DATES:
            with suppress(ValueError):
                text = datetime.strptime(text, spelling).date().isoformat()
        if not (date := re.match(r"(-?\d+)[-/](\d\d?)(?:[-/](\d\d?))?(?!\d)([ T].*)?$", text)):
            raise ValueError("it is not written as year-month-day")
        year, month, day = int(date[1]), int(date[2]), int(date[3] or 1)
        if not (1 <= month <= 12 and 1 <= day <= 31):
            raise ValueError("there is no such day")
        if not ("since" in self.units or self._is_packed or (self.years_per_unit == 1 and not self.is_age)):
            raise ValueError("the axis names no epoch")
        start, one_day = self._value(year, month, day), 1 if self._is_packed else self._one_day
        if date[4]:
            hour, minute, second = [*map(int, re.findall(r"\d+", date[4])), 0, 0, 0][:3]
            return Meaning("as a date", start + one_day * (hour + (minute + second / 60) / 60) / 24)
        end = start + one_day if date[3] else self._value(year + month // 12, month % 12 + 1, 1)
        return Meaning("as a date", start, end)

    @property
    def _one_day(self) -> float:
        return 1 / days_in_year(self.calendar) / self.years_per_unit

    def _value(self, year: int, month: int, day: int) -> float:
        """Where a day starts on the axis. cftime knows it exactly, if it knows the units and the calendar."""
        if self._is_packed:
            return year * 10_000 + month * 100 + day
        if self._has_dates:
            calendar = self.calendar or "standard"
            with suppress(ValueError, OverflowError, TypeError), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that CF has no year 0 in some calendars
                return float(
                    cftime.date2num(cftime.datetime(year, month, day, calendar=calendar), self.units, calendar)
                )
        return (year + (month - 1) / 12 + (day - 1) / 365 - self.epoch) / self.years_per_unit
