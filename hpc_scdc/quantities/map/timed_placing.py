"""Bring the observation of a map in time onto the model grid: maps at any times, or points that each have one."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.containers import Container
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.gridded.timeline import timeline
from hpc_scdc.io.ids import listing
from hpc_scdc.io.series.observed import ROUNDED_YEAR
from hpc_scdc.io.series.points import holds_points
from hpc_scdc.io.times.dates import date_years
from hpc_scdc.quantities.map import placing
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.laying import Destination, lay, wholly_unknown
from hpc_scdc.quantities.map.points import cell_places
from hpc_scdc.quantities.map.timed import TimedObservation, among_runs, in_period
from hpc_scdc.study.observation import ObservationSettings


def place_timed(
    path: Path, settings: ObservationSettings, quantity: Map, target: Destination, resolve: Callable[[str], Path] = Path
) -> tuple[TimedObservation, list[str]]:
    """The observation in the file `path`, and remarks on what was done to it. `resolve` finds its `error_file`."""
    error_path = resolve(settings.error_file) if settings.error_file else None
    if settings.times and (settings.time is not None or settings.time_index is not None):
        raise InputError("observation.times and one step's time both choose the times. Keep one of them.")
    if holds_points(path, settings):
        own = settings.model_copy(update={"times": _stated_years(settings) or None, "time": None})
        points = placing.placed_points(path, own, target, error_path, timed=True)
        assert points.times is not None
        times, places = among_runs(points.times, quantity), cell_places(points.places, target.grid)
        return TimedObservation(times, places, points.values, points.sd, scattered=True), points.remarks
    placing.refuse_keys(path, settings, placing.OF_POINTS)
    remarks: list[str] = []
    every_step = settings.model_copy(update={"time": None, "time_index": None})
    with open_container(path) as container:
        field, factor = placing.observed_field(container, every_step, target, remarks, timed=True)
        years, records = _chosen(container, field, settings, remarks)
        times = among_runs(years, quantity)
        maps = np.stack([lay(field, target, settings.min_coverage, remarks, factor, record) for record in records])
        if (empty := np.isnan(maps).all(axis=(1, 2))).all():
            raise wholly_unknown(field)
        if empty.any():
            remarks.append(f"nothing is observed on the model grid at {listing([f'{t:g}' for t in years[empty]])}")
        sd = None
        if settings.error_variable:
            with open_container(error_path) if error_path else nullcontext(container) as of_errors:
                error, factor = placing.error_field(of_errors, every_step, field, target, abs(factor), remarks)
                wanted = _error_records(of_errors, error, field, years, records)
                sd = placing.filled(
                    np.stack([lay(error, target, 0.0, None, factor, each) for each in wanted]), maps, remarks, error
                )
    return TimedObservation.of_maps(quantity, times, maps, sd), list(dict.fromkeys(remarks))


def _stated_years(settings: ObservationSettings) -> tuple[float, ...]:
    if isinstance(settings.time, str):
        calendar = settings.calendar or "proleptic_gregorian"
        return tuple(date_years([settings.time], lambda _: "observation.time", calendar, lambda _: None))
    return settings.times or (() if settings.time is None else (settings.time,))


def _record_count(field: StoredMap) -> int:
    return field.variable.shape[field.axes.roles.index("time")] if "time" in field.axes.roles else 1


def _chosen(
    container: Container, field: StoredMap, settings: ObservationSettings, remarks: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The years and the records of the steps that count."""
    if (line := timeline(container, field)) is None or not line.years.size:
        years, records = np.array(_stated_years(settings)), np.arange(count := _record_count(field))
        if np.unique(years).size != count or years.size != count:
            raise InputError(
                f"{field.source} states no times, and the runs are a map in time. Set observation.times to the "
                f"{'year of its map, as in [2010.5]' if count == 1 else f'years of its {count} maps'}."
            )
    else:
        years, records = line.years, line.records
        remarks += line.remarks
        if settings.times:
            kept = np.unique([_step_at(field, years, time) for time in settings.times])
            years, records = years[kept], records[kept]
        elif settings.time is not None or settings.time_index is not None:
            own = settings.model_copy(update={"variable": field.settings.variable})
            kept = records == StoredMap(container, own, field.section).step.index
            years, records = years[kept], records[kept]
    kept = in_period(years, settings.period)
    return years[kept], records[kept]


def _step_at(field: StoredMap, years: np.ndarray, time: float) -> int:
    """The step at that time; or, for a whole year, the only one within it."""
    if abs(years[nearest := int(np.abs(years - time).argmin())] - time) <= ROUNDED_YEAR:
        return nearest
    if (within := np.flatnonzero(np.floor(years) == time)).size == 1:
        return int(within[0])
    raise InputError(
        f"{field.source} has no one step at {time:g}: its times are {listing([f'{year:.7g}' for year in years])}. "
        "Mend observation.times, or choose with observation.period."
    )


def _error_records(
    container: Container, error: StoredMap, of: StoredMap, years: np.ndarray, records: np.ndarray
) -> list[int]:
    """Those that hold the errors of the values' `records`; or just one, if it serves all times."""
    if _record_count(error) == 1:
        return [0]
    if (line := timeline(container, error)) is None:
        if _record_count(error) == _record_count(of):
            return records.tolist()
    elif line.years.size:
        nearest = np.abs(line.years - years[:, None]).argmin(axis=1)
        if np.abs(line.years[nearest] - years).max() <= ROUNDED_YEAR:
            return line.records[nearest].tolist()
    raise InputError(
        f"{error.source}: its times are not those of the values. Give one map of errors for each, or for all."
    )
