"""Headers of tables of outputs, whose titles may be numbers (times or run ids) and may state units."""

import re
from collections.abc import Collection
from itertools import zip_longest
from string import ascii_uppercase

import numpy as np

from hpc_scdc.io.tables.identity import ID_LIKE
from hpc_scdc.io.tables.numbers import is_number, parse_number
from hpc_scdc.io.tables.rows import NO_VALUE, SAMPLE_ROWS, UNITS, Row, find_header, names_columns, usual_shape
from hpc_scdc.io.times.dates import is_date
from hpc_scdc.io.times.labels import TIME_LIKE, as_age, names_times
from hpc_scdc.io.units import is_unit

_MOSTLY_ONWARDS = 0.8  # Of the steps: a restart goes back in time.
_WITH_UNITS = re.compile(r"(.*\S)\s*(?:[(\uff08]([^()]*)[)\uff09]|\[([^\[\]]*)\])", re.DOTALL)
_MORE_UNITS = re.compile(
    r"([GM]t|[cm]m|k?m\^?[23]|ky?r|days?)([ /^*-].*)?|(\u00b0 ?|deg(rees?)?[ _]?)[NSEW]?|degrees?_\w+"
)
LETTERED = re.compile(r"column [A-Z]", re.IGNORECASE)


def split_title(title: str) -> tuple[str, str]:
    """The name and the units in "Mass (Gt)", "Mass [Gt]" or "Mass, Gt"."""
    if match := _WITH_UNITS.fullmatch(title):
        return match[1], (match[2] or match[3] or "").strip()
    name, _, units = (part.strip() for part in title.rpartition(","))
    return (name, units) if name and units != "1" and _is_spelt_as_units(units) else (title, "")


def _is_spelt_as_units(cell: str) -> bool:
    return bool(UNITS.fullmatch(cell) or _MORE_UNITS.fullmatch(cell) or as_age(cell))


def find_titles(rows: list[Row], aligned: bool) -> tuple[Row, list[Row]] | None:
    """The header and the rows of values, as `find_header` gives them."""
    rows = rows[:SAMPLE_ROWS]
    if (place := _numbered_header(rows, aligned)) is not None:
        body = [row for row in rows[place + 1 :] if not row.comment]
        return rows[place], body[_all_units(body[0]) :]
    if (found := find_header(rows, aligned)) is None:
        return None
    header, body = found
    place = rows.index(header)
    above = rows[place - 1]
    if place and above.width == header.width and not above.comment and _all_units(header):
        return above, body
    last = rows[rows.index(body[0]) - 1]
    if last.width == header.width and not (last.comment or _all_units(last)) and _has_times(last) > _has_times(header):
        names_ids = any(cell.lower() == "id" or ID_LIKE.fullmatch(cell) for cell in header.cells if cell)
        header = header if names_ids else last  # What looked like names above it was a title.
    return header, body[1:] if body[1:] and _all_units(body[0]) else body


def units_row(rows: list[Row], header: Row, first: Row) -> list[str]:
    """The units that stand between the header and the first row of values, if any do."""
    between = [row for row in rows if header.line < row.line < first.line and row.cells != header.cells]
    stated = [row for row in between if (not row.comment or row.width == header.width) and _all_units(row)]
    if stated:
        return [cell[1:-1] if re.fullmatch(r"[\[(].*[\])]", cell) else cell for cell in stated[0].cells]
    # Among descriptions: "ice mass (Gt)", or "gigatonnes".
    notes = zip_longest(*(row.cells for row in between if not row.comment), fillvalue="")
    return [next(filter(is_unit, (split_title(cell)[1] or cell.strip("[]()") for cell in own)), "") for own in notes]


def is_only_a_title(header: Row, body: list[Row], rows: list[Row], names: Collection[str]) -> bool:
    """Words apart from the numbers, or in a comment, among which is neither a time nor one of `names`."""
    titles = [split_title(cell) for cell in header.cells]
    between = [row for row in rows if header.line < row.line < body[0].line]
    apart = header.line + 1 < body[0].line and not any(row.width == header.width for row in between)
    apart |= header.cells[0].endswith(":") or (header.comment and not is_date(body[0].cells[0]))  # "Source: IMBIE"
    named = {name.lower() for name in names} & {each.lower() for each in (*header.cells, *(t for t, _ in titles))}
    return (apart or header.width != body[0].width) and not named and not _has_times(header)


def _has_times(header: Row) -> bool:
    return any(TIME_LIKE.fullmatch(title[0]) or names_times(*title) for title in map(split_title, header.cells))


def lettered(width: int) -> list[str]:
    return [f"column {letter}" for letter in ascii_uppercase[:width]]


def untitled_header(body: list[Row]) -> Row | None:
    """For numbers alone, whose first column rises or falls as times do: "time", "column B" and so on."""
    if len(body) < 2 or not 2 <= (width := body[0].width) <= len(ascii_uppercase):
        return None
    if not all(is_number(cell) or NO_VALUE.fullmatch(cell) for cell in body[0].cells[1:]):
        return None
    titles = ["time", *lettered(width)[1:]]
    if is_date(body[0].cells[0]):
        return Row(0, titles)
    if not is_number(body[0].cells[0]):  # The first time is faulty, and must not pass for a title.
        return None
    rows = [row for row in body if is_number(row.cells[0])]
    times = np.array([parse_number(row.cells[0], ".") for row in rows])
    # A year that stays while the next columns count its months, or those and their days.
    for column, part, most in ((1, "month", 12), (2, "day", 31))[: width - 2]:
        cells = [row.cell(column) for row in rows]
        if np.diff(times).all() or not all(cell.isdecimal() and 1 <= int(cell) <= most for cell in cells):
            break
        times = times + (np.array(cells, dtype=float) - 1) / (12 * 31 if part == "day" else 12)
        titles[0], titles[column] = "year", part
    steps = np.diff(times)
    return Row(0, titles) if steps.size and max(np.mean(steps > 0), np.mean(steps < 0)) >= _MOSTLY_ONWARDS else None


def _all_units(row: Row) -> bool:
    if set(row.cells) <= {"", "-"}:
        return True
    cells = [cell for cell in row.cells if cell != "1" and not NO_VALUE.fullmatch(cell)]
    return bool(cells) and all(map(_is_spelt_as_units, cells)) and not any(map(is_number, cells))


def _numbered_header(rows: list[Row], aligned: bool) -> int | None:
    """The place of a header such as "id, 2009, 2010" or "time, 0, 1"."""
    width, numeric = usual_shape(rows)
    named_above = False
    for place, row in enumerate(rows if numeric else ()):
        below = next((later for later in rows[place + 1 :] if not later.comment), None)
        if below is None or row.width < min(width, max(below.width, 2)):
            continue
        if not any(map(is_number, row.cells)):
            named_above |= not row.comment and names_columns(row, numeric, width, aligned)
            continue
        corner = split_title(row.cells[0])[0]
        telling = corner and any(name.fullmatch(corner) for name in (ID_LIKE, TIME_LIKE))
        if "id" in map(str.lower, row.cells) or telling:
            # "Run 3 of 9" is a title, and "year, mass" may stand below it.
            if sum(map(is_number, row.cells)) > 1 or find_header(rows, aligned) is None:
                return place
        elif not row.comment:
            labels = not re.search(r"\d", corner) and find_header(rows[: place + 3], aligned) is None
            return place if labels and not named_above else None
    return None
