"""An observed series, at those of its times that the study wants and the runs cover."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.series.measured import to_readings
from hpc_scdc.io.series.records import Column, Readings, Request
from hpc_scdc.io.series.single import read_series
from hpc_scdc.study.observation import SeriesObservation

ROUNDED_YEAR = 0.01  # A year with two decimals is off by half of this, and so is 1 July from the year's middle.


def read_observed_series(
    path: Path,
    settings: SeriesObservation,
    variable: str,
    units: str,
    time: np.ndarray,
    error_path: Path | None = None,
    usual_sheet: str | None = None,
) -> Readings:
    """`variable` (only a hint), `units` and `time` (years, ascending) are the runs'.

    `cumulative` is not applied, but that it lets a rate be summed. `error_path` is the `error_file`.
    """
    request = Request.of("observation", settings, variable, usual_sheet)
    years, values, errors = read_series(path, replace(request, error=None) if error_path else request)
    if error_path:
        errors = errors_at(years, error_path, *read_series(error_path, request.for_error_file())[:2])
    return series_readings(path, years, (values, errors), settings, units, time, request)


def series_readings(
    path: Path,
    years: np.ndarray,
    columns: tuple[Column, Column | None],
    settings: SeriesObservation,
    units: str,
    time: np.ndarray,
    request: Request,
) -> Readings:
    """Of a file's values and errors at `years`, those that count."""
    values, errors = columns
    rows = np.flatnonzero(np.isfinite(years) & np.isfinite(values.values))
    if not rows.size:
        raise InputError(f"{path}: '{values.name}' has no values. Check observation.variable.")
    rows = rows[np.argsort(years[rows], kind="stable")]
    steps = np.diff(years[rows])
    slack = min(ROUNDED_YEAR, steps[steps > 0].min(initial=np.inf) / 4)
    if settings.time_units is None and _could_be_ages(years[rows], time):
        request.remark(
            f"Caution: its times, {_span(years[rows])}, are taken to count forwards, and the runs' are {_span(time)}. "
            'If they are ages, set observation.time_units = "years BP" or "ka BP"; if not, "years"'
        )
    span, period = _span(years[rows]), settings.period or (-np.inf, np.inf)
    if _within(years[rows], time[0], time[-1], slack).any():  # Otherwise the period is not at fault.
        rows = rows[_within(years[rows], *period, slack)]
    else:
        settings = settings.model_copy(update={"period": None})
    if not rows.size:
        raise InputError(
            f"{path}: none of its times, {span}, is in observation.period, {_span(np.array(period))}. Mend the "
            "period, which is in years."
        )
    covered = _within(years[rows], time[0], time[-1], slack)
    if not covered.any():
        raise InputError(
            f"{path}: its times{' in observation.period' if settings.period else ''}, {_span(years[rows])}, do not "
            f"overlap the runs', {_span(time)}. Give both in years from the same origin, or check "
            'observation.time_column. If they are ages, set observation.time_units = "years BP" or "ka BP".'
        )
    if not covered.all():
        request.remark(f"{np.sum(~covered):,} readings lie outside the runs' times, {_span(time)}, and are left out")
    rows = rows[covered]
    if (twice := np.flatnonzero(np.diff(years[rows]) == 0)).size:
        raise InputError(
            f"{path}: the time {years[rows[twice[0]]]:.10g} is given twice. Keep one reading a time, or name a column "
            "of dates or decimal years with observation.time_column."
        )
    if settings.cumulative and rows.size < 2:
        raise InputError(
            f"{path}: only its reading at {years[rows[0]]:.8g} counts, and a cumulative series needs two. Widen "
            "observation.period, or set observation.cumulative = false."
        )
    if gaps := np.sum(~np.isfinite(values.values) & _within(years, years[rows[0]], years[rows[-1]], 0)):
        request.remark(f"{gaps:,} readings have no value, and are left out")
    return to_readings(path, np.clip(years[rows], time[0], time[-1]), rows, (values, errors), units, settings, request)


def errors_at(years: np.ndarray, path: Path, own_years: np.ndarray, errors: Column) -> Column:
    """The errors of a second file at the values' `years`, and NaN where it has none."""
    by_year = dict(zip(np.round(own_years, 4).tolist(), errors.values.tolist(), strict=True))
    found = [by_year.get(year) for year in np.round(years, 4).tolist()]
    if len(by_year) < len(own_years) or 2 * found.count(None) > len(found):
        raise InputError(
            f"{path}: its times, {_span(np.sort(own_years))}, are not those of the values, once each. Give the errors "
            "the same times, or mend observation.error_file."
        )
    return replace(errors, values=np.array(found, dtype=float))


def _could_be_ages(years: np.ndarray, time: np.ndarray) -> bool:
    """Whether more of them would lie among the runs' times if they were; or all are as small as ages in ka."""
    if years[0] < 0 or time[0] >= 0:
        return False
    forwards, backwards = (_within(each, time[0], time[-1], ROUNDED_YEAR).sum() for each in (years, -years))
    return bool(backwards > forwards or 0 < years[-1] <= min(-time[0] / 500, 1000))


def _within(years: np.ndarray, first: float, last: float, slack: float) -> np.ndarray:
    return (years >= first - slack) & (years <= last + slack)


def _span(years: np.ndarray) -> str:
    return f"{years[0]:.8g} to {years[-1]:.8g}"
