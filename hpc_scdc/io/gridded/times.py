"""Choosing one step of a time axis, in any calendar or epoch."""

import re
from dataclasses import dataclass, replace

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import FLOAT32_ROUNDING
from hpc_scdc.io.gridded.containers import Container, Variable, plain_value
from hpc_scdc.io.gridded.decoding import decode
from hpc_scdc.io.times.calendars import cf_calendar
from hpc_scdc.io.times.clock import YEAR, Clock, Meaning
from hpc_scdc.io.times.labels import labelled_units

_FIRST_FORECAST, _LAST_FORECAST = 1950, 2500  # The years that hindcasts and projections end in.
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


@dataclass(frozen=True)
class Spans:
    middles: np.ndarray
    """(record,): of the times that each record's bounds enclose."""
    averaged: bool
    """The variable says that it stands for the whole span. Otherwise it may be the state at the span's end."""


@dataclass(frozen=True)
class Steps:
    times: np.ndarray
    slack: float
    spans: Spans | None


def choose_step(
    axis: Variable | None,
    length: int,
    time: float | str | None,
    index: int | None,
    source: str,
    section: str,
    spans: Spans | None = None,
) -> TimeStep:
    """The step at `time`, or at `index`, or else the latest, of `length` records. `axis` is `with_clock`.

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
    clock = Clock.of(axis.text("units"), axis.text("calendar"))
    # The last step is the last in any units, and a number is itself on an axis that names no date.
    if time is not None and re.search(r"since .*\d", clock.units) and clock.known_years_per_unit:
        clock = (
            clock if clock.years_per_unit < 1 / 12 else replace(clock, calendar=cf_calendar(clock.calendar) or "none")
        )
        clock.refuse_unknown(source, section, f"; or use {section}.time_index")
    gaps = np.abs(np.diff(times[records]))
    slack = SAME_STEP * float(np.median(gaps)) if gaps.size else 0.0
    falling = bool(records.size and times[records[0]] > times[records[-1]])
    backwards = falling and "since" not in clock.units
    if clock.is_age and records.size and np.nanmin(times[records], initial=0) >= 0:
        backwards = True
    if time is None or not records.size:
        record = _at_index(records[::-1] if index is None and falling != backwards else records, index, source, section)
    else:
        steps = Steps(times[records], slack, spans and replace(spans, middles=spans.middles[records]))
        record = int(records[find_step(steps, clock, time, source, section)])
    place = f"step {records.tolist().index(record) + 1} of {records.size}"
    if np.isnan(value := float(times[record])):
        return TimeStep(record, place)
    return TimeStep(
        record,
        f"{place}, at {clock.describe(value)}",
        clock.epoch + value * clock.years_per_unit,
        (slack + FLOAT32_ROUNDING * abs(value)) * clock.years_per_unit,
        backwards,
    )


def with_clock(container: Container, axis: Variable, units: str | None, calendar: str | None) -> Variable:
    """A time axis with the study's `units` and `calendar`, or else with all that its name and its file say of them."""
    of_file = (str(plain_value(container.attrs.get(name, ""))) for name in ("calendar", "config_calendar_type"))
    calendar = calendar or axis.text("calendar") or axis.text("calendar_type")
    calendar = calendar or next((each for each in of_file if each and cf_calendar(each)), "")
    units = units or labelled_units(axis.name.rpartition("/")[2], axis.text("units"), axis.text("long_name"))
    return replace(axis, attrs={**axis.attrs, "units": units, "calendar": calendar})


def stated_spans(container: Container, variable: Variable, axis: Variable | None) -> Spans | None:
    """From the bounds of a time axis, unless the variable says that its values are instants."""
    method = re.search(r"\b(?:t|[Tt]ime\w*): *(\w+)", variable.text("cell_methods"))
    bounds = axis and container.beside(axis, axis.text("bounds"))
    if not (axis and bounds and bounds.is_numeric and bounds.shape == (*axis.shape, 2)):
        return None
    if method and method[1] == "point":
        return None
    return Spans(decode(bounds, bounds.read()).reshape(-1, 2).mean(axis=1), bool(method))


def find_step(steps: Steps, clock: Clock, time: float | str, source: str, section: str) -> int:
    """The place of the one step that `time` can mean."""
    stated = f"{section}.time = {time if isinstance(time, str) else format(time, '.12g')}"
    try:
        meanings = clock.meanings(time)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{source}: {section}.time = '{time}' is no date on an axis in '{clock.units}' "
            f'({error}). Give a date such as "2100-01-01", or the number on the axis.'
        ) from error
    if meanings[-1].words == YEAR and clock.years_per_unit < 1 / 12:
        # Beside a year, a count of days must be exact; and a year that the run never reached is no such count.
        counted, year = meanings[0].start, meanings[-1]
        unreached = year.start > steps.times.max() and _FIRST_FORECAST <= counted <= _LAST_FORECAST
        if unreached or not np.isclose(steps.times, counted, rtol=FLOAT32_ROUNDING).any():
            meanings = meanings[1:]
    found = {place: each.words for each in meanings[::-1] for place in _places(steps, each, clock)}
    if not found:
        span = f"{clock.describe(steps.times[0])} to {clock.describe(steps.times[-1])}"
        hint = ' Write a number on the axis with its unit, as in "90 days".' * (clock.years_per_unit < 1 / 12)
        raise NoOutput(f"{source} has no step at {stated}: its {steps.times.size} steps go from {span}.{hint}")
    if len(found) > 1:
        options = [f"{found[p]}, {clock.describe(steps.times[p])} (time_index = {p})" for p in sorted(found)]
        raise InputError(
            f"{source}: {stated} could mean {len(found)} steps: {'; '.join(options[:3])}. Give a date "
            f'such as "2100-07-01", a time with its unit such as "85 years", or {section}.time_index.'
        )
    return next(iter(found))


def _places(steps: Steps, meaning: Meaning, clock: Clock) -> list[int]:
    """The step at the instant; failing that, those within the year, month or day that starts there."""
    times, start, end = steps.times, meaning.start, meaning.end
    rounding = FLOAT32_ROUNDING * abs(start)
    distance = np.abs(times - start)
    # 50 (years) must not pass for the first step of an axis in seconds.
    near = [int(distance.argmin())] * bool(distance.min() <= min(steps.slack, SAME_STEP * abs(start)) + rounding)
    if end is None:
        return near
    within = np.flatnonzero((times >= start) & (times < end - rounding)).tolist()
    if meaning.words != YEAR:
        return near or within
    if steps.spans:
        # A year's mean is often stamped with the first instant of the next.
        covering = np.flatnonzero((steps.spans.middles >= start) & (steps.spans.middles < end)).tolist()
        if len(covering) == 1 and np.median(np.abs(np.diff(times)) if times.size > 1 else 0) < 1.5 * (end - start):
            return covering if steps.spans.averaged else sorted({*near, *covering})
    if near and len(within) == 1 and times[near[0]] < start - rounding:
        # Either the model stops just short of each New Year, or it stamps each year with its last day.
        early = min(start - times[near[0]], end - times[within[0]]) / (end - start) * 365
        if early < 4 and end - times[within[0]] <= steps.slack:
            return within if early > 0.4 and clock.years_per_unit < 1 / 12 else [*near, *within]
    return near or within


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
