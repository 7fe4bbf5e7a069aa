"""One table that holds all runs: long, wide, wide on its side, or a column of scalars."""

import re
from itertools import islice

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.ids import id_key, listing, respelt
from hpc_scdc.io.series import tabular
from hpc_scdc.io.series.matching import distinct_keys, ids_by_position
from hpc_scdc.io.series.records import Request, Trace
from hpc_scdc.io.series.years import axis_years
from hpc_scdc.io.tables.columns import Columns
from hpc_scdc.io.tables.identity import MAYBE_ID, ROW_INDEX, could_be_ids
from hpc_scdc.io.tables.numbers import is_number
from hpc_scdc.io.tables.rows import folded
from hpc_scdc.io.tables.table import Table, unescaped
from hpc_scdc.io.times.dates import date_years, is_date
from hpc_scdc.io.times.labels import TIME_LIKE, labelled_units

# Such as "mass_2009", "t_-100" or R's "X2009". In "mass-2009" the dash is no sign.
_STEM_AND_YEAR = re.compile(r"(?:(.*?)[_ ]|([^\W\d]+)(?:-(?=\d))?)(-?\d+(?:\.\d+)?)")


def scalar_traces(columns: Columns, table: Table, stated_ids: str | None, request: Request) -> dict[str, Trace]:
    """By `id_key`, as in all that follow."""
    ids = id_column(columns, table, stated_ids)
    keys = _row_keys(columns, ids, table, request, "; or, if this is a series, set ensemble.time")
    column = tabular.read_column(columns, tabular.value_column(columns, request, [ids]), request)
    return {key: Trace(None, column.values[row : row + 1], column.units) for row, key in enumerate(keys)}


def series_traces(columns: Columns, table: Table, stated_ids: str | None, request: Request) -> dict[str, Trace]:
    ids, times = id_column(columns, table, stated_ids), tabular.time_column(columns, request)
    unnamed = ids is not None and folded(columns.titles[ids]) in ROW_INDEX and stated_ids is None
    if times is None:
        if ids is not None and unnamed and _is_on_its_side(columns, ids, table):
            return _column_a_run(columns, ids, table, request)
        return _row_a_run(columns, ids, table, request)
    if ids is None or (unnamed and len(set(columns.cells[ids])) == len(columns.lines)):
        return _column_a_run(columns, times, table, request)
    if request.time_column is None and sum(map(is_number, columns.titles)) > 1:
        return _row_a_run(columns, ids, table, request)  # Its "date" is a note on each run.
    return _long(columns, ids, times, request)


def id_column(columns: Columns, table: Table, stated: str | None) -> int | None:
    if stated is not None:
        return columns.find(stated, "ensemble.id_column")
    for name in filter(None, ("id", table.id_column)):
        if (column := columns.look_for(name, "ensemble.id_column")) is not None:
            return column
    likely = [column for column, title in enumerate(columns.titles) if tabular.is_id_title(title)]
    likely = [c for c in likely if folded(columns.titles[c]) not in ROW_INDEX] or _holding_ids(columns, table) or likely
    if len(likely) > 1:
        raise InputError(
            f"{columns.path}: the run ids could be in any of the columns {columns.listed(likely)}. Name one with "
            "ensemble.id_column."
        )
    return likely[0] if likely else None


def _holding_ids(columns: Columns, table: Table) -> list[int]:
    """The columns, under any name, that hold little else than the table's ids, and most of them."""
    known = set(map(id_key, table.ids))
    titles = respelt([columns.name(column) for column in range(len(columns.titles))], known)
    if 2 * sum(title in known for title in titles) > len(titles):
        return []  # The runs go across.
    dated = tabular.date_parts(columns, -1).values()
    found = []
    for column, cells in enumerate(columns.cells):
        name = columns.name(column)
        if folded(name) in ROW_INDEX or TIME_LIKE.fullmatch(name) or is_number(name) or column in dated:
            continue
        if len(set(islice(cells, 3 * len(known)))) > 2 * len(known) or not could_be_ids(distinct := list(set(cells))):
            continue
        shared = max(
            sum(key in own for key in respelt(ids, own))
            for ids, own in ((distinct, known), (table.ids, set(map(id_key, distinct))))
        )
        if shared > 0.5 * max(len(distinct), 0 if MAYBE_ID.fullmatch(name) else 1.6 * len(known)):
            found.append(column)
    return [column for column in found if MAYBE_ID.fullmatch(columns.name(column))] or found


def _ids(columns: Columns, column: int) -> list[str]:
    cells = columns.cells[column]
    if "" in cells:
        line = columns.lines[cells.index("")]
        raise InputError(f"{columns.path}, line {line}: the id is empty. Fill it in, or remove the row.")
    return cells


def _row_keys(columns: Columns, ids: int | None, table: Table, request: Request, mend: str = "") -> list[str]:
    if columns.lines == table.lines and columns.path.samefile(table.path) and table.id_column is None:
        return list(map(id_key, table.ids))
    if ids is not None:
        if not columns.titles[ids] and table.id_column != "":
            request.remark("the run ids of the values are taken from the column without a name")
        places = [f"line {line}" for line in columns.lines]
        return distinct_keys(columns.path, list(map(unescaped, _ids(columns, ids))), places, mend)
    if table.id_column is not None:
        raise InputError(
            f"{columns.path}: it is not clear which column holds the run ids. Add a column `id`, or set "
            f"ensemble.id_column to one of {columns.listed(range(len(columns.titles)))}."
        )
    return list(map(id_key, ids_by_position(columns.path, len(columns.lines), table, request)))


def _is_on_its_side(columns: Columns, index: int, table: Table) -> bool:
    """With nothing in the corner, only the ids can tell whether runs go down or across."""
    known = set(map(id_key, table.ids))
    titles = [columns.name(column) for column in range(len(columns.titles)) if column != index]
    down, across = (np.mean([id_key(cell) in known for cell in cells]) for cells in (columns.cells[index], titles))
    if min(down, across) > 0.5:
        raise InputError(
            f"{columns.path}: both its rows and its columns could be the runs. Name the first column `id` or `time`."
        )
    return bool(across > down)


def _long(columns: Columns, ids: int, times: int, request: Request) -> dict[str, Trace]:
    years = tabular.column_years(columns, times, request)
    column = tabular.read_column(columns, tabular.value_column(columns, request, [ids, times]), request)
    cells = _ids(columns, ids)
    keys: dict[str, int] = {}
    numbers = {cell: keys.setdefault(id_key(unescaped(cell)), len(keys)) for cell in dict.fromkeys(cells)}
    runs = np.array([numbers[cell] for cell in cells])
    order = np.lexsort((years, runs))
    same_run = np.diff(runs[order]) == 0
    if (twice := np.flatnonzero(same_run & (np.diff(years[order]) == 0))).size:
        first, second = order[twice[0] : twice[0] + 2]
        raise InputError(
            f"{columns.path}: the run {cells[first]} is given twice at the time {columns.cells[times][first]}, in "
            f"line {columns.lines[first]} and line {columns.lines[second]}. Keep one row for each run and time; give "
            "each scenario or region a file or a column of its own."
        )
    parts = np.split(order, np.flatnonzero(~same_run) + 1)
    return {key: Trace(years[rows], column.values[rows], column.units) for key, rows in zip(keys, parts, strict=True)}


def _row_a_run(columns: Columns, ids: int | None, table: Table, request: Request) -> dict[str, Trace]:
    places, years = _titled_times(columns, ids, request)
    keys = _row_keys(columns, ids, table, request)
    order = _time_order(columns, years, [f"column {place + 1}" for place in places])
    read = [tabular.read_column(columns, places[step], request) for step in order]
    if len(units := sorted({column.units for column in read if column.units})) > 1 and request.units is None:
        raise InputError(f"{columns.path}: its columns are in {listing(units)}. Give all times the same units.")
    years, values = years[order], np.column_stack([column.values for column in read])
    return {key: Trace(years, values[row], "".join(units[:1])) for row, key in enumerate(keys)}


def titles_by_stem(columns: Columns, ids: int | None) -> dict[str, dict[int, str]]:
    """The time in each title that has one, by its column, under the text before it."""
    stems: dict[str, dict[int, str]] = {}
    for column in (column for column in range(len(columns.titles)) if column != ids):
        name = columns.name(column)
        if is_number(name) or is_date(name):
            stems.setdefault("", {})[column] = name
        elif match := _STEM_AND_YEAR.fullmatch(name):
            stems.setdefault(folded(match[1] or match[2] or ""), {})[column] = match[3]
    return stems


def _titled_times(columns: Columns, ids: int | None, request: Request) -> tuple[list[int], np.ndarray]:
    """The columns whose titles are times, and their years. Titles such as "mass_2009" count stem by stem."""
    stems = titles_by_stem(columns, ids)
    wanted = folded(request.variable or request.hint)
    several = [stem for stem, titles in stems.items() if len(titles) > 1]
    # A stated name that is not there may be a slip, unless the stem is no name at all.
    usable = [stem for stem in several if not request.variable or stem in ("x", "y", "t", "yr", "year", "time")]
    chosen = [stem for stem in (wanted, "") if stem in stems][:1] or usable
    if several and len(chosen) != 1:
        raise InputError(
            f"{columns.path}: it is not clear which columns are the series. Set ensemble.variable to what their "
            f"titles start with: {listing(several)}."
        )
    if not chosen:
        raise tabular.no_times(columns, request)
    titles, source = stems[chosen[0]], f"{columns.path}, header"
    if chosen[0] not in ("", wanted):
        request.remark(f"the times are taken from the titles {columns.listed(list(titles)[:2])} and so on")
    if all(map(is_number, titles.values())):
        numbers = np.array([columns.number(title, None, column) for column, title in titles.items()])
        return list(titles), axis_years(
            numbers, labelled_units(chosen[0], "") if chosen[0] != wanted else "", "", source, request
        )
    calendar = request.calendar or "proleptic_gregorian"
    return list(titles), date_years(list(titles.values()), lambda _: source, calendar, request.remark)


def _time_order(columns: Columns, years: np.ndarray, places: list[str]) -> np.ndarray:
    order = np.argsort(years, kind="stable")
    if (twice := np.flatnonzero(np.diff(years[order]) == 0)).size:
        first, second = order[twice[0] : twice[0] + 2]
        raise InputError(
            f"{columns.path}: the time {years[first]:.10g} is given twice, in {places[first]} and {places[second]}. "
            "Keep one."
        )
    return order


def _column_a_run(columns: Columns, times: int, table: Table, request: Request) -> dict[str, Trace]:
    known = set(map(id_key, table.ids))
    names = {c: columns.name(c) for c, title in enumerate(columns.titles) if c != times and title}
    if not known & set(map(id_key, names.values())):
        stems = {c: match for c, name in names.items() if (match := _STEM_AND_YEAR.fullmatch(name))}
        ends = {column: match[3] for column, match in stems.items()}
        if len({match.group(1, 2) for match in stems.values()}) != 1 or not known & set(map(id_key, ends.values())):
            raise InputError(
                f"{columns.path}: no column is named `id`, and none of {columns.listed(names)} is a run of "
                f"{table.path} ({listing(table.ids, 4)}). Name the column of run ids with ensemble.id_column; or, "
                "with a file a run, put {id} in ensemble.files."
            )
        request.remark(f"the run ids are taken from the ends of the titles {columns.listed(list(ends)[:2])} and so on")
        names = ends
    years = tabular.column_years(columns, times, request)
    order = _time_order(columns, years, [f"line {line}" for line in columns.lines])
    keys = distinct_keys(columns.path, list(names.values()), [f"column {column + 1}" for column in names])
    years, traces = years[order], {}
    for key, place in zip(keys, names, strict=True):
        values = tabular.read_column(columns, place, request).values[order] if key in known else years * np.nan
        traces[key] = Trace(years, values, columns.units[place])
    return traces
