"""An observed series, at those of its times that the study wants and the runs cover."""

from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.series.measured import to_readings
from hpc_scdc.io.series.records import Readings, Request
from hpc_scdc.io.series.single import read_series
from hpc_scdc.study.observation import SeriesObservation

_ROUNDED_YEAR = 0.01  # A year with two decimals is off by half of this, and so is 1 July from the year's middle.


def read_observed_series(
    path: Path, settings: SeriesObservation, variable: str, units: str, time: np.ndarray
) -> Readings:
    """`variable` (only a hint), `units` and `time` (years, ascending) are the runs'. `cumulative` is not applied."""
    request = Request(
        "observation",
        settings.variable,
        variable,
        settings.units,
        settings.fill_value,
        settings.time_column,
        settings.error_variable,
    )
    years, values, errors = read_series(path, request, [name for name in (settings.variable, variable) if name])
    rows = np.flatnonzero(np.isfinite(years) & np.isfinite(values.values))
    if not rows.size:
        raise InputError(f"{path}: '{values.name}' has no values. Check observation.variable.")
    rows = rows[np.argsort(years[rows], kind="stable")]
    steps = np.diff(years[rows])
    slack = min(_ROUNDED_YEAR, steps[steps > 0].min(initial=np.inf) / 4)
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
            "observation.time_column."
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
    return to_readings(path, np.clip(years[rows], time[0], time[-1]), rows, values, errors, units, request)


def _within(years: np.ndarray, first: float, last: float, slack: float) -> np.ndarray:
    return (years >= first - slack) & (years <= last + slack)


def _span(years: np.ndarray) -> str:
    return f"{years[0]:.8g} to {years[-1]:.8g}"
