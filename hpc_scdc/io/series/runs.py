"""A series or a scalar of every run, from wherever the study says that it is."""

from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.breakdowns import MEND, breakdowns
from hpc_scdc.io.files import all_have_ids, find_all
from hpc_scdc.io.flags import far_from_the_rest
from hpc_scdc.io.gridded.axes import axis_of, read_labels
from hpc_scdc.io.gridded.containers import Container, Variable, reading
from hpc_scdc.io.gridded.opening import is_table, open_container
from hpc_scdc.io.gridded.times import without_repeats
from hpc_scdc.io.ids import listing
from hpc_scdc.io.series import layouts, stored, tabular
from hpc_scdc.io.series.aligning import at_time, end_to_end, on_one_axis
from hpc_scdc.io.series.matching import distinct_keys, ids_by_position, match_rows
from hpc_scdc.io.series.records import Request, RunValues, Trace
from hpc_scdc.io.series.single import read_number, read_series, refuse_fill_values, requested_columns
from hpc_scdc.io.tables.columns import parameter_columns
from hpc_scdc.io.tables.joining import of_several_files
from hpc_scdc.io.tables.table import Table
from hpc_scdc.io.units import are_stated, conversion_factor
from hpc_scdc.study.ensemble import EnsembleSettings
from hpc_scdc.study.quantities import ScalarQuantity, SeriesQuantity
from hpc_scdc.study.section import listed_paths

Settings = SeriesQuantity | ScalarQuantity


def read_run_values(folder: Path, name: str, settings: Settings, table: Table, ensemble: EnsembleSettings) -> RunValues:
    """The quantity `name` of the runs in `table` that have it whole. `folder` is the study file's."""
    request = Request.of("ensemble", settings, name, ensemble.sheet)
    paths = [folder / Path(each).expanduser() for each in listed_paths(settings.files)]
    source, keys = paths[0] if paths else table.path, (ensemble, request)
    if not paths:
        parts = table.parts or (table,)
        traces = dict(enumerate(trace for part in parts for trace in _from_parameter_table(settings, part, *keys)))
    elif all_have_ids(listed_paths(settings.files)):
        traces = _from_own_files(folder, settings, table, ensemble, request)
    else:
        stacks = [_from_one_file(path, settings, table.part(n, len(paths)), *keys) for n, path in enumerate(paths)]
        found = of_several_files(paths, stacks)
        traces = {row: found[key] for key, row in match_rows(source, found, table, ensemble, request).items()}
    rows = {table.ids[row]: row for row, trace in traces.items() if np.isfinite(trace.values).any()}
    if not rows:
        raise InputError(f"{source}: no run has a value. Check ensemble.variable and ensemble.fill_value.")
    if blank := [table.ids[row] for row in traces if table.ids[row] not in rows]:
        request.remark(f"{len(blank)} runs have no value, and are left out: {listing(blank, 60)}")
    runs = {run_id: traces[row] for run_id, row in rows.items()}
    refuse_fill_values(np.concatenate([trace.values for trace in runs.values()]), source, request)
    units, values = _in_one_unit(source, runs, request)
    series = {run_id: (trace.time, values[run_id]) for run_id, trace in runs.items() if trace.time is not None}
    time = None
    if isinstance(settings, SeriesQuantity):
        time, values = on_one_axis(source, series, request)
    elif settings.time is not None:
        values = at_time(source, series, settings.time, request)
    if not ensemble.keep_odd_runs:
        # One number that is 0 is too little to go by.
        broken, ids = breakdowns(np.array(list(values.values())), zeros=time is not None), list(values)
        for place, fault in broken.items():
            request.remark(f"Caution: run {ids[place]} is left out, as it {fault}. {MEND}")
            del values[ids[place]]
    stacked = np.array(list(values.values()))
    if astray := far_from_the_rest(stacked):
        ids = list(values)
        request.remark(
            f"Caution: run{'s' * (len(astray) > 1)} {listing([ids[place] for place in astray])} may have failed, with "
            f"values up to {np.abs(stacked[astray]).max():.4g} where the others reach "
            f"{np.abs(np.delete(stacked, astray, axis=0)).max():.4g}. If so, remove the rows from {table.path.name}"
        )
    kept = np.array([rows[run_id] for run_id in values])
    return RunValues(kept, stacked[:, 0] if time is None else stacked, time, units, request.remarks)


def _needs_times(settings: Settings) -> bool:
    return isinstance(settings, SeriesQuantity) or settings.time is not None


def _from_parameter_table(
    settings: Settings, table: Table, ensemble: EnsembleSettings, request: Request
) -> list[Trace]:
    if _needs_times(settings):
        raise InputError(
            f"{table.path}: a series is not read from the parameter table. Set ensemble.files to the table or netCDF "
            "file that holds it, or with {id} to a file a run."
        )
    if settings.sheet not in (None, ensemble.sheet):
        raise InputError(f"{table.path}: to read another of its sheets, name the workbook in ensemble.files too.")
    columns = parameter_columns(table.path, ensemble.sheet, ensemble.decimal, table.names)
    place = columns.find(request.variable or request.hint, "ensemble.variable")
    column = tabular.read_column(columns, place, request)
    return [Trace(None, column.values[row : row + 1], column.units) for row in range(len(table.ids))]


def _from_own_files(
    folder: Path, settings: Settings, table: Table, ensemble: EnsembleSettings, request: Request
) -> dict[int, Trace]:
    pattern, *_ = patterns = listed_paths(settings.files)
    found, traces, faults = find_all(folder, patterns), {}, {}
    files = [paths[0] for paths in found.values()]
    for key, row in match_rows(folder / pattern, found, table, ensemble, request, files).items():
        try:
            pieces = {path: _own_trace(path, _needs_times(settings), ensemble, request) for path in found[key]}
        except InputError as error:
            faults[key] = str(error)
        else:
            traces[row] = end_to_end(key, pieces, request)
    if faults:
        first, ids = next(iter(faults.values())), listing(list(faults), 20)
        if not traces:
            raise InputError(first)
        if not (settings.skip_bad_runs or ensemble.skip_bad_runs):
            raise InputError(
                f"{first} To go on without the {len(faults)} runs that cannot be read ({ids}), set "
                "ensemble.skip_bad_runs = true."
            )
        request.remark(f"{len(faults)} runs cannot be read, and are left out: {ids}. The first: {first}")
    return traces


def _own_trace(path: Path, timed: bool, ensemble: EnsembleSettings, request: Request) -> Trace:
    if not timed:
        column = read_number(path, request, ensemble.decimal)
        return Trace(None, column.values, column.units)
    years, column, _ = read_series(path, request, ensemble.decimal)
    steps = _ascending(path, years, request)
    return Trace(years[steps], column.values[steps], column.units)


def _ascending(path: Path, years: np.ndarray, request: Request) -> np.ndarray:
    """The steps in order of time. Of those that a restart repeated, the later counts, as for maps."""
    if np.all(np.diff(years) > 0) and np.isfinite(years).all():
        return np.arange(years.size)
    steps, written = without_repeats(years), np.isfinite(years).sum()
    if written and 2 * steps.size <= written:
        raise InputError(
            f"{path}: its {written} steps have only {steps.size} different times. Keep one value a time, or name "
            "the right times with ensemble.time_column."
        )
    if steps.size < written:
        request.remark("some times are repeated, as by a restart, and the later values count")
    return steps[np.argsort(years[steps])]


def _from_one_file(
    path: Path, settings: Settings, table: Table, ensemble: EnsembleSettings, request: Request
) -> dict[str, Trace]:
    if not path.exists() and set("*{") & set(str(settings.files)):
        raise InputError(f"{path}: put {{id}} in ensemble.files where a file's path has its run's id.")
    timed = _needs_times(settings)
    if is_table(path):
        columns = requested_columns(path, request, ensemble.decimal)
        return (layouts.series_traces if timed else layouts.scalar_traces)(columns, table, settings.id_column, request)
    with open_container(path) as container:
        variable = stored.value_variable(container, request, ranks=(1 + timed,))
        axis = stored.time_axis(container, variable, request) if timed else None
        if timed and axis is None:
            raise stored.no_times(container, variable, request)
        place, ids = _run_axis(container, variable, axis[0] if axis else None, settings.id_column)
        if not timed and len(stored.long_dimensions(variable)) > 1 and axis_of(container, variable, "time"):
            raise InputError(
                f"{stored.described(container, variable)}, and a scalar has one value a run. Set ensemble.time to "
                'the year that is wanted, or ensemble.kind = "series".'
            )
        stored.refuse_other_dimensions(container, variable, [place, axis[0] if axis else None], request)
        column = stored.read_variable(container, variable, request)
    count = variable.shape[place]
    ids = ids_by_position(path, count, table, request) if ids is None else ids
    keys = distinct_keys(path, ids, [f"place {run}" for run in range(count)])
    values, years = np.moveaxis(column.values, place, 0).reshape(count, column.values.size // max(count, 1)), None
    if axis:
        steps = _ascending(path, axis[1], request)
        values, years = values[:, steps], axis[1][steps]
    return {key: Trace(years, values[run], column.units) for run, key in enumerate(keys)}


def _run_axis(
    container: Container, variable: Variable, time: int | None, stated: str | None
) -> tuple[int, list[str] | None]:
    """The place of the dimension of runs, and their ids if the file has them."""
    with reading(container.path):
        found = axis_of(container, variable, "run")
        timed = axis_of(container, variable, "time")
        free = [place for place in stored.long_dimensions(variable) if place not in (time, timed and timed[0])]
        if found is None and len(free) != 1:
            raise InputError(
                f"{stored.described(container, variable)}, and it is not clear which is the run. Name that dimension "
                "`run`; or, with a file a run, put {id} in ensemble.files."
            )
        place, vector = found or (free[0], container.beside(variable, variable.dims[free[0]]))
        if stated is not None:
            along = [name for name, other in container.variables.items() if other.shape[:1] == (variable.shape[place],)]
            vector = container.find(stated, "ensemble.id_column", along)
            if vector.name not in along:
                raise InputError(f"{stored.described(container, vector)}, not an id a run. Mend ensemble.id_column.")
        return place, None if vector is None else read_labels(vector)


def _in_one_unit(source: Path, runs: dict[str, Trace], request: Request) -> tuple[str, dict[str, np.ndarray]]:
    """The units that are stated, or else those of the first run that has any; and each run's values in them."""
    if request.units is not None:
        return request.units, {run_id: trace.values for run_id, trace in runs.items()}
    first, units = next(((run_id, t.units) for run_id, t in runs.items() if are_stated(t.units)), ("", ""))
    values = {}
    for run_id, trace in runs.items():
        if (factor := conversion_factor(trace.units, units)) is None:
            raise InputError(
                f"{source}: the run {run_id} is in '{trace.units}', which cannot be converted to the '{units}' of the "
                f"run {first}. Mend its file; or, if only the label is wrong, set ensemble.units."
            )
        if factor != 1:
            request.remark(f"runs in '{trace.units}' are converted to '{units}'")
        elif units and not are_stated(trace.units):
            request.remark(f"some runs state no units, and are taken to be in the others' '{units}'")
        values[run_id] = trace.values * factor
    return units, values
