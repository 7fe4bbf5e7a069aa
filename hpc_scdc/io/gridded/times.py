"""Choosing one step of a time axis, in any calendar or epoch. Axes are never turned into dates."""

import re
from dataclasses import dataclass

import cftime
import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import FLOAT32_ROUNDING
from hpc_scdc.io.gridded.containers import Variable
from hpc_scdc.io.gridded.decoding import decode

# cftime refuses "years since 1-1-1" and "ka BP", and pint's year ignores the calendar.
_DAYS_IN_UNIT = {"s|secs?|seconds?": 1 / 86400, "min.*": 1 / 1440, "h|hrs?|hours?": 1 / 24, "d|days?": 1.0}
_YEARS_IN_UNIT = {"(common_|model )?(a|y|yrs?|years?)": 1.0, "k(ilo)?(a|yrs?|years?)": 1e3, "months?": 1 / 12}
SAME_STEP = 0.01  # Of the usual gap: room for a model to overshoot an output time, yet far from the next.


class NoOutput(InputError):
    """A run that is readable but lacks the wanted step: it ended early, or wrote nothing."""


@dataclass(frozen=True)
class TimeStep:
    """The chosen record of a file.

    `moment` is its time, in years where the units allow, and None if the file has no times. Two
    moments within `tolerance` are the same. `backwards` is true of an age that counts down.
    """

    index: int = 0
    label: str = "no time axis"
    moment: float | None = None
    tolerance: float = 0.0
    backwards: bool = False


def choose_step(
    axis: Variable | None, length: int, time: float | str | None, index: int | None, source: str, section: str
) -> TimeStep:
    """The step at `time`, or at `index`, or else the last, of `length` records.

    Where a restart repeated steps, the later record counts, and `index` counts each time once.
    """
    if axis is None or not axis.is_numeric:
        if time is not None:
            raise InputError(
                f"{source} has no time values, so {section}.time cannot be found. "
                f"Remove it, or use {section}.time_index."
            )
        record = _at_index(np.arange(length), index, source, section)
        return TimeStep(record, f"step {record + 1} of {length}")
    times = decode(axis, axis.read().ravel()) if length else np.empty(0)
    records = without_repeats(times) if length != 1 else np.array([0])
    clock = Clock(axis.text("units"), axis.text("calendar").lower())
    gaps = np.abs(np.diff(times[records]))
    slack = SAME_STEP * float(np.median(gaps)) if gaps.size else 0.0
    if time is None or not records.size:
        record = _at_index(records, index, source, section)
    elif (found := _matching(times[records], clock.readings(time, source, section), slack)) is not None:
        record = int(records[found])
    else:
        span = f"{times[records[0]]:.10g} to {times[records[-1]]:.10g} {clock.units}".strip()
        raise NoOutput(f"{source} has no step at {section}.time = {time}: its {records.size} steps go from {span}.")
    place = f"step {records.tolist().index(record) + 1} of {records.size}"
    if np.isnan(value := float(times[record])):
        return TimeStep(record, place)
    return TimeStep(
        record,
        f"{place}, at {clock.describe(value)}",
        clock.epoch + value * clock.years_per_unit,
        (slack + FLOAT32_ROUNDING * abs(value)) * clock.years_per_unit,
        bool(times[records[0]] > times[records[-1]]),
    )


def without_repeats(times: np.ndarray) -> np.ndarray:
    """Records in order of time, without those that were never written or were done again."""
    written = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[written])
    direction = np.sign(np.sign(steps).sum()) or (np.sign(steps[0]) if steps.size else 0) or 1
    forward = direction * times[written]
    latest = dict(zip(forward.tolist(), written.tolist(), strict=True))
    return np.array([latest[time] for time in sorted(latest)], dtype=int)


def _at_index(records: np.ndarray, index: int | None, source: str, section: str) -> int:
    if not records.size:
        raise NoOutput(f"{source} has no time steps: the run wrote nothing. Run it again.")
    if index is not None and not -records.size <= index < records.size:
        raise NoOutput(
            f"{source} has {records.size} time steps, so none has {section}.time_index = {index} (the first is 0)."
        )
    return int(records[-1 if index is None else index])


def _matching(times: np.ndarray, readings: list[float], slack: float) -> int | None:
    """The place in `times` of the first of `readings` that is among them."""
    for wanted in readings:
        distance = np.abs(times - wanted)
        # 50 (years) must not pass for the first step of an axis in seconds.
        if distance.min() <= min(slack, SAME_STEP * abs(wanted)) + FLOAT32_ROUNDING * abs(wanted):
            return int(distance.argmin())
    return None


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
        unit = re.split(r" since | b\.?p", self.units.lower())[0].strip()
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

    def describe(self, value: float) -> str:
        years = f", {value * self.years_per_unit:.6g} years on" if self.years_per_unit < 1 else ""
        return f"{value:.10g} {self.units}".strip() + years

    def readings(self, time: float | str, source: str, section: str) -> list[float]:
        """The axis values that `time` may stand for: itself, years elapsed, or a calendar year."""
        if isinstance(time, str):
            return [self._date(time, source, section)]
        elapsed = [time / self.years_per_unit]
        return [time, *elapsed, *([(time - self.epoch) / self.years_per_unit] * (self.epoch > 1))]

    def _date(self, text: str, source: str, section: str) -> float:
        try:
            parts = re.findall(r"^-?\d+|(?<=\D)\d+", text)
            year, month, day, *clock = map(int, parts)
            hour, minute, second = [*clock, 0, 0, 0][:3]
            if self.years_per_unit >= 1 and "since" in self.units:
                return (year + (month - 1) / 12 + (day - 1) / 365 - self.epoch) / self.years_per_unit
            calendar = self.calendar or "standard"
            date = cftime.datetime(year, month, day, hour, minute, second, calendar=calendar)
            return float(cftime.date2num(date, self.units, calendar))
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"{source}: {section}.time = '{text}' is no date on an axis in '{self.units}' "
                f'({error}). Give a date such as "2100-01-01", or the number on the axis.'
            ) from error
