"""Which columns of a table are its times, its values and their errors."""

import re
from collections.abc import Collection

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.ids import plain_id
from hpc_scdc.io.series.records import Column, Request
from hpc_scdc.io.series.years import axis_years
from hpc_scdc.io.tables.columns import Columns
from hpc_scdc.io.tables.identity import ID_LIKE
from hpc_scdc.io.times.dates import Date, date_years, is_date, read_date
from hpc_scdc.io.times.labels import TIME_LIKE, labelled_units, names_times

_DATE_PARTS = {
    "month": r"months?([ _]?(no|num(ber)?|name|of[ _]year))?|mon?|mm|mn?th",
    "day": r"days?|dd|dy|dom|day[ _]of[ _]month",
    "day of the year": r"doy|day[ _]?of[ _]?year|jday",
}
_PACKED = re.compile(r"(1[89]|2[0-5])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
_A_MONTH = 0.09  # Years.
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
    free = [column for column in free if columns.name(column).lower() != request.hint.lower()]
    found = found or [column for column in free if names_times(columns.name(column), columns.units[column])]
    if len(found) > 1:
        found = _finest(columns, found) or found
    if len(found) > 1:
        raise InputError(
            f"{columns.path}: the times could be in any of the columns {columns.listed(found)}. Name one with {key}."
        )
    return found[0] if found else None


def _finest(columns: Columns, found: list[int]) -> list[int]:
    """Of columns that give the same times, such as a year beside a decimal year, the most exact. Else none."""
    try:
        years = np.array([column_years(columns, column, Request("", None, "")) for column in found])
    except InputError:
        return []
    written = [len(max(columns.cells[column][:100], key=len)) for column in found]
    best = max(range(len(found)), key=lambda place: (np.unique(years[place]).size, written[place]))
    agree = (np.abs(years - years[best]) < _A_MONTH) | (years == np.floor(years[best]))
    return [found[best]] if agree.all() else []


def date_parts(columns: Columns, times: int | None) -> dict[str, int]:
    """The columns of the month and the day, or of the day of the year, that complete the times beside them."""
    if times is None:
        return {}
    names = {column: columns.name(column).lower() for column in range(len(columns.titles)) if column != times}
    found = {
        part: c for part, pattern in _DATE_PARTS.items() for c, name in names.items() if re.fullmatch(pattern, name)
    }
    return found if found.keys() - {"day"} else {}


def _from_parts(columns: Columns, years: np.ndarray, parts: dict[str, int], calendar: str) -> np.ndarray:
    """A month stands for its first day, as "2009-07" does."""
    cells = {part: columns.cells[column] for part, column in parts.items()}
    dated = np.full(years.shape, np.nan)
    for row in np.flatnonzero(np.isfinite(years)):
        own = {part: plain_id(texts[row]).lower() for part, texts in cells.items()}
        try:
            if "month" in own:
                named = own["month"][:1].isalpha() and read_date(f"{own['month']} 2000")
                date = Date(int(years[row]), named.month if named else int(own["month"]), int(own.get("day", 1)))
            else:
                date = Date(int(years[row]), 1, 1, 24 * (int(own["day of the year"]) - 1))
            if min(date.month, date.day) < 1 or not 0 <= (date.hours or 0) < 24 * 366:
                raise ValueError(date)
            dated[row] = date.in_years(calendar)
        except (ValueError, OverflowError):
            raise InputError(
                f"{columns.path}, line {columns.lines[row]}: {', '.join(f'{p} {v[:20]!r}' for p, v in own.items())} is "
                "no date. Count months and days from 1."
            ) from None
    return dated


def no_times(columns: Columns, request: Request) -> InputError:
    return InputError(
        f"{columns.path}: it is not clear which column holds the times. Set {request.section}.time_column to one of "
        f"{columns.listed(range(len(columns.titles)))}. If that line is no header, set {request.section}.variable = "
        '"column B", or to another letter.'
    )


def column_years(columns: Columns, column: int, request: Request) -> np.ndarray:
    """(row,) in years, none of them missing."""
    cells, name = columns.cells[column], columns.name(column)
    calendar = request.calendar or "proleptic_gregorian"
    packed = [] if request.time_units else _packed_dates(columns, column)
    if packed or not columns.holds_numbers(column):
        years = date_years(
            packed or cells, lambda row: f"{columns.path}, line {columns.lines[row]}", calendar, request.remark
        )
    else:
        source, legend = f"{columns.path}, column '{columns.titles[column]}'", columns.legend.get(column, "")
        units = labelled_units(name, columns.units[column], legend)
        if (
            name.lower() in ("date", "dates")
            and not (units or request.time_units)
            and re.match(r"[2-6]\d{4}\b", cells[0])
        ):
            raise InputError(
                f"{source}: {cells[0]} looks like a spreadsheet's count of days. If it is, set "
                f'{request.section}.time_units = "days since 1899-12-30"; if these are years, set it to "years".'
            )
        years = axis_years(columns.numbers(column), units, "", source, request)
        # Beside a count of days, a month only says again where it is.
        yearly = re.fullmatch(r"|y(ea)?r?s?|a", units, re.IGNORECASE) and not request.time_units
        parts = date_parts(columns, column)
        values = {request.variable, request.hint, request.error} & set(map(columns.name, parts.values()))  # as "mm"
        if yearly and parts and not values and not np.nansum(years % 1):
            years = _from_parts(columns, years, parts, calendar)
    if (gaps := np.flatnonzero(~np.isfinite(years))).size:
        raise InputError(
            f"{columns.path}, line {columns.lines[gaps[0]]}: the row has no time. Fill it in, or remove the row."
        )
    return years


def _packed_dates(columns: Columns, column: int) -> list[str]:
    """20090702 or 200907, as dates. Empty unless the title says so, or the numbers jump as only dates do."""
    cells, title = columns.cells[column], f"{columns.titles[column]} {columns.units[column]}"
    if "since" in title or not all(map(_PACKED.fullmatch, cells)):
        return []
    dates = [f"{cell[:4]}-{cell[4:6]}-{cell[6:] or '01'}" for cell in cells]
    told = re.search("date|yymm", title, re.IGNORECASE)
    return dates if told or (len(set(dates)) > 2 and not columns.units[column]) else []


def value_column(columns: Columns, request: Request, taken: Collection[int | None]) -> int:
    """The one that is stated, or has the hinted name, or is the only one of numbers besides those `taken`."""
    key = f"{request.section}.variable"
    if request.variable is not None:
        return columns.find(request.variable, key)
    taken = {*taken, columns.find(request.error, "observation.error", _OTHER_ERRORS) if request.error else None}
    taken |= {part for column in taken for part in date_parts(columns, column).values()}
    hinted = columns.look_for(request.hint, key) if request.hint else None
    if hinted is not None and hinted not in taken:
        return hinted
    free = [c for c in range(len(columns.titles)) if c not in taken and not is_id_title(columns.titles[c])]
    numeric = [column for column in free if columns.holds_numbers(column)]
    # A year may stand beside the decimal year that gives the times.
    found = [column for column in numeric if not TIME_LIKE.fullmatch(columns.name(column))] or numeric or free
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
    return Column(columns.titles[column], values, columns.units[column], columns.legend.get(column, ""))


def values_and_errors(
    columns: Columns, request: Request, taken: Collection[int | None]
) -> tuple[Column, Column | None]:
    values = read_column(columns, value_column(columns, request, taken), request)
    if request.error is None:
        return values, None
    return values, read_column(columns, columns.find(request.error, "observation.error", _OTHER_ERRORS), request)
