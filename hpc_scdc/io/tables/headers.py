"""Headers of tables of outputs, whose titles may be numbers (times or run ids) and may state units."""

import re
from collections.abc import Collection
from itertools import dropwhile, zip_longest
from string import ascii_uppercase

import numpy as np

from hpc_scdc.io.tables.identity import ID_LIKE
from hpc_scdc.io.tables.numbers import is_number, parse_number
from hpc_scdc.io.tables.rows import NO_VALUE, SAMPLE_ROWS, UNITS, Row, find_header, names_columns, usual_shape
from hpc_scdc.io.units import is_unit

TIME_LIKE = re.compile(
    r"((decimal|dec|model|calendar|sim)[ _.-]?)?(t|time|years?|yrs?|yyyy(mm(dd)?)?|dates?|datetime|timestamp)"
    r"([ _.-]?dec(imal)?)?"
    r"|(time|t|age)([ _](?P<units>k?(a|yrs?|years?)([ _]?bp)?|days?|s|seconds))?",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d{4}-\d\d")
_MOSTLY_ONWARDS = 0.8  # Of the steps: a restart goes back in time.
_WITH_UNITS = re.compile(r"(.*\S)\s*(?:[(\uff08]([^()]*)[)\uff09]|\[([^\[\]]*)\])", re.DOTALL)
_MORE_UNITS = re.compile(r"([GM]t|[cm]m|k?m\^?[23]|ky?r|days?)([ /^*-].*)?")


def split_title(title: str) -> tuple[str, str]:
    """The name and the units in "Mass (Gt)" or "Mass [Gt]"."""
    match = _WITH_UNITS.fullmatch(title)
    return (match[1], (match[2] or match[3] or "").strip()) if match else (title, "")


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
    """Words that an empty line parts from the numbers, and among which is neither a time nor one of `names`."""
    titles = [split_title(cell)[0] for cell in header.cells]
    apart = header.line + 1 < body[0].line and not any(header.line < row.line < body[0].line for row in rows)
    apart |= header.cells[0].endswith(":")  # "Source: IMBIE"
    return apart and not any(TIME_LIKE.fullmatch(title) or title.lower() in map(str.lower, names) for title in titles)


def find_untitled(rows: list[Row], aligned: bool) -> tuple[Row, list[Row]] | None:
    """For numbers alone, whose first column rises or falls as times do: a header of "time", "column B" and so on."""
    values = [row for row in rows[:SAMPLE_ROWS] if not row.comment]
    body = list(dropwhile(lambda row: not (is_number(row.cells[0]) or _DATE.match(row.cells[0])), values))
    if len(body) < 2 or not 2 <= body[0].width <= len(ascii_uppercase) or len(values) - len(body) > len(body):
        return None
    if not all(is_number(cell) or NO_VALUE.fullmatch(cell) for cell in body[0].cells[1:]):
        return None
    if not _DATE.match(body[0].cells[0]):
        steps = np.diff([parse_number(row.cells[0], ".") for row in body if is_number(row.cells[0])])
        if not steps.size or max(np.mean(steps > 0), np.mean(steps < 0)) < _MOSTLY_ONWARDS:
            return None
    above = values[: len(values) - len(body)][-1:]
    if any(row.width == body[0].width and all(map(is_number, row.cells[1 : row.width])) for row in above):
        return None  # The first time is faulty, and must not pass for a title.
    return Row(0, ["time", *(f"column {letter}" for letter in ascii_uppercase[1 : body[0].width])]), body


def _all_units(row: Row) -> bool:
    if set(row.cells) <= {"", "-"}:
        return True
    cells = [cell for cell in row.cells if cell != "1" and not NO_VALUE.fullmatch(cell)]
    spelt = (UNITS.fullmatch(cell) or _MORE_UNITS.fullmatch(cell) for cell in cells)
    return bool(cells) and all(spelt) and not any(map(is_number, cells))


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
