"""All steps of a stored map, in the years that series have."""

from dataclasses import dataclass

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.gridded.axes import read_labels, time_stamp
from hpc_scdc.io.gridded.containers import Container, Variable, reading
from hpc_scdc.io.gridded.decoding import decode
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.times import stated_spans, with_clock, without_repeats
from hpc_scdc.io.series.records import Request
from hpc_scdc.io.series.years import axis_years
from hpc_scdc.io.times.calendars import cf_calendar
from hpc_scdc.io.times.dates import date_years


@dataclass(frozen=True, eq=False)
class Timeline:
    years: np.ndarray
    """(step,), ascending: calendar years with their fraction, where the file has dates."""
    records: np.ndarray
    """(step,): each one's place along the file's time axis, for `StoredMap.reader`."""
    remarks: list[str]


def timeline(container: Container, field: StoredMap) -> Timeline | None:
    """None if the file states no times. Of steps that a restart repeated, the later counts."""
    settings, variable = field.settings, field.variable
    request = Request(field.section, None, "", time_units=settings.time_units, calendar=settings.calendar)
    with reading(field.path):
        vector = field.axes.coordinates.get("time") if "time" in field.axes.roles else time_stamp(container, variable)
        if vector is None:
            return None
        try:
            years = vector_years(container, variable, vector, request)
        except InputError as error:  # A map has no such key.
            raise InputError(
                str(error).replace(f"; or choose other times with {field.section}.time_column", "")
            ) from None
    records, written = without_repeats(years), int(np.isfinite(years).sum())
    if written > 1 and 2 * records.size <= written:
        raise InputError(
            f"{field.source}: its {written} steps have only {records.size} different times. Keep one map a time."
        )
    if records.size < written:
        request.remark("some times are repeated, as by a restart, and the later values count")
    records = records[np.argsort(years[records])]
    return Timeline(years[records], records, request.remarks)


def vector_years(container: Container, variable: Variable, vector: Variable, request: Request) -> np.ndarray:
    """The years (record,) that `vector` gives to the records of `variable`: NaN where one was never written."""
    limits.refuse_above(limits.AXIS_LENGTH, (*vector.shape, 1)[0], "time steps", container.path, "Thin it out.")
    source = f"{container.path}, '{vector.name}'"
    vector = with_clock(container, vector, request.time_units, request.calendar)
    if not vector.is_numeric:
        calendar = cf_calendar(vector.text("calendar") or "proleptic") or "proleptic_gregorian"
        return date_years(read_labels(vector), lambda _: source, calendar, request.remark)
    times = decode(vector, vector.read().ravel())
    if (spans := stated_spans(container, variable, vector)) and spans.averaged:
        request.remark("each value is a mean over its time bounds, and is placed at their middle")
        times = spans.middles
    return axis_years(times, vector.text("units"), vector.text("calendar"), source, request)
