"""Which columns of a table are its times, its values and their errors."""

import re
from collections.abc import Collection

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.series.records import Column, Request
from hpc_scdc.io.series.years import axis_years, date_years, is_date
from hpc_scdc.io.tables.columns import Columns
from hpc_scdc.io.tables.headers import TIME_LIKE
from hpc_scdc.io.tables.table import ID_LIKE

_OTHER_ERRORS = ', if it holds the errors; or to a number, or a share such as "5%"'


def time_column(columns: Columns, request: Request) -> int | None:
    """The one that is stated, or has the name of a time, or holds dates."""
    key = f"{request.section}.time_column"
    if request.time_column is not None:
        return columns.find(request.time_column, key)
    stated = {"variable": request.variable, "error": request.error}
    taken = [columns.look_for(name, f"{request.section}.{own}") for own, name in stated.items() if name]
    free = [column for column in range(len(columns.titles)) if column not in taken]
    found = [column for column in free if TIME_LIKE.fullmatch(columns.name(column))]
    found = found or [column for column in free if is_date(columns.cells[column][0])]
    if len(found) > 1:
        raise InputError(
            f"{columns.path}: the times could be in any of the columns {columns.listed(found)}. Name one with {key}."
        )
    return found[0] if found else None


def no_times(columns: Columns, request: Request) -> InputError:
    return InputError(
        f"{columns.path}: it is not clear which column holds the times. Set {request.section}.time_column to one of "
        f"{columns.listed(range(len(columns.titles)))}."
    )


def column_years(columns: Columns, column: int, request: Request) -> np.ndarray:
    """(row,) in years, none of them missing."""
    cells, name = columns.cells[column], columns.name(column)
    packed = re.fullmatch(r"(1[89]|2\d)\d\d[01]\d[0-3]\d", cells[0]) and "since" not in columns.units[column]
    if columns.holds_numbers(column) and not (packed and re.search("date|mmdd", columns.titles[column], re.I)):
        suffix = match["units"] if (match := TIME_LIKE.fullmatch(name)) else None
        source = f"{columns.path}, column '{columns.titles[column]}'"
        if name.lower() in ("date", "dates") and not columns.units[column] and re.match(r"[2-6]\d{4}\b", cells[0]):
            raise InputError(
                f"{source}: {cells[0]} looks like a spreadsheet's count of days. Save the column as dates; or, if "
                "these are years, name it `year`."
            )
        years = axis_years(columns.numbers(column), columns.units[column] or suffix or "", "", source, request)
    else:
        years = date_years(cells, lambda row: f"{columns.path}, line {columns.lines[row]}")
    if (gaps := np.flatnonzero(~np.isfinite(years))).size:
        raise InputError(
            f"{columns.path}, line {columns.lines[gaps[0]]}: the row has no time. Fill it in, or remove the row."
        )
    return years


def value_column(columns: Columns, request: Request, taken: Collection[int | None]) -> int:
    """The one that is stated, or has the hinted name, or is the only one of numbers besides those `taken`."""
    key = f"{request.section}.variable"
    if request.variable is not None:
        return columns.find(request.variable, key)
    taken = {*taken, columns.find(request.error, "observation.error", _OTHER_ERRORS) if request.error else None}
    hinted = columns.look_for(request.hint, key) if request.hint else None
    if hinted is not None and hinted not in taken:
        return hinted
    free = [c for c in range(len(columns.titles)) if c not in taken and not is_id_title(columns.titles[c])]
    numeric = [column for column in free if columns.holds_numbers(column)]
    found = numeric or free
    if len(found) != 1:
        mend = f"Set {key} to one of {columns.listed(found)}" if found else "Add a column of them"
        raise InputError(f"{columns.path}: it is not clear which column holds the values. {mend}.")
    request.remark(f"the {_whose(request)} values are taken from the column '{columns.name(found[0])}'")
    return found[0]


def _whose(request: Request) -> str:
    return "runs'" if request.section == "ensemble" else "observed"


def is_id_title(title: str) -> bool:
    """True also of an index without a title."""
    return title.lower() == "id" or bool(ID_LIKE.fullmatch(title))


def read_column(columns: Columns, column: int, request: Request) -> Column:
    values = columns.numbers(column)
    values[np.isin(values, request.fill_values)] = np.nan
    return Column(columns.titles[column], values, columns.units[column])


def values_and_errors(
    columns: Columns, request: Request, taken: Collection[int | None]
) -> tuple[Column, Column | None]:
    values = read_column(columns, value_column(columns, request, taken), request)
    if request.error is None:
        return values, None
    return values, read_column(columns, columns.find(request.error, "observation.error", _OTHER_ERRORS), request)
