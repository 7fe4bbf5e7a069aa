"""The times of scattered points: which of them count, and a word where different ones are taken together."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.series import stored, tabular
from hpc_scdc.io.series.records import Request
from hpc_scdc.io.tables.columns import Columns
from hpc_scdc.io.times.labels import TIME_LIKE
from hpc_scdc.study.observation import ObservationSettings

_TIMES_SAMPLED = 1000  # Enough for a caution, and millions of written dates are slow to read.

PointTimes = Callable[[np.ndarray, bool], np.ndarray]
"""The years of these rows; or, if a sample will do, of some that span them."""


class NoTimes(InputError):
    """The file has nothing that looks like a time."""


def table_times(columns: Columns, request: Request) -> PointTimes:
    def years(rows: np.ndarray, sampled: bool) -> np.ndarray:
        if (column := tabular.time_column(columns, request)) is None:
            raise NoTimes(str(tabular.no_times(columns, request)))
        chosen = rows.tolist()
        if sampled:  # A few points of another year must not slip between the samples.
            cells = columns.cells[column]
            distinct = sorted({cells[row]: row for row in chosen if cells[row]}.items())
            chosen = [row for _, row in (*distinct[:: 1 + len(distinct) // _TIMES_SAMPLED], *distinct[-1:])]
            chosen += [row for row in rows[:: 1 + rows.size // _TIMES_SAMPLED].tolist() if cells[row]]
        return tabular.column_years(columns.only(chosen), column, request) if chosen else np.empty(0)

    return years


def container_times(path: Path, variable: str, request: Request) -> PointTimes:
    def years(rows: np.ndarray, sampled: bool) -> np.ndarray:
        with open_container(path) as container:
            own = container.variables[variable]
            named = request.time_column or next(filter(TIME_LIKE.fullmatch, container.variables), None)
            if (axis := stored.time_axis(container, own, replace(request, time_column=named))) is None:
                raise NoTimes(str(stored.no_times(container, own, request)))
            return axis[1][rows]

    return years


def of_the_period(
    path: Path, rows: np.ndarray, times: PointTimes, period: tuple[float, float] | None, request: Request
) -> np.ndarray:
    """Those of `rows` that count for a map of one time."""
    if period is not None:
        rows, years = _within(path, rows, times(rows, False), period, request)
    else:
        try:
            years = times(rows, True)
        except NoTimes:
            return rows
        except InputError:  # Times that nothing rests on need not be readable.
            request.remark("the points' times cannot be read, so all are compared with one map, whenever they are of")
            return rows
    if (years := years[np.isfinite(years)]).size and (span := np.ptp(years)):
        request.remark(
            f"{'Caution: ' * bool(span >= 1)}the points have times from {years.min():.8g} to {years.max():.8g}, but "
            "all are compared with one map, and averaged within a cell. observation.period chooses among them, and "
            "ensemble.times gives each its own"
        )
    return rows


def own_times(
    path: Path, rows: np.ndarray, times: PointTimes, settings: ObservationSettings, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    """Those of `rows` that count for a map in time, and their years."""
    try:
        years = times(rows, False)
    except NoTimes as error:
        if len(settings.times or ()) != 1:
            raise InputError(f"{error} If all points are of one time, set observation.times = [that year].") from None
        years = np.full(rows.size, settings.times)
    else:
        if settings.times:
            raise InputError(
                f"{path}: its points have times of their own. Remove observation.times, and choose among them with "
                "observation.period."
            )
    if not (dated := np.isfinite(years)).any():
        raise InputError(f"{path}: none of its points has a time. Fill them in.")
    if not dated.all():
        request.remark(f"{np.sum(~dated):,} points have no time, and are left out")
    rows, years = rows[dated], years[dated]
    return _within(path, rows, years, settings.period, request) if settings.period else (rows, years)


def _within(
    path: Path, rows: np.ndarray, years: np.ndarray, period: tuple[float, float], request: Request
) -> tuple[np.ndarray, np.ndarray]:
    if not (kept := (years >= period[0]) & (years <= period[1])).any():
        raise InputError(
            f"{path}: none of its times, {years.min():.8g} to {years.max():.8g}, is in observation.period."
        )
    request.remark(f"{kept.sum():,} of {kept.size:,} points lie in observation.period")
    return rows[kept], years[kept]
