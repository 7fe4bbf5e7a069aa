"""Among the rows of a table, tell the header from titles, descriptions and units, and from the values."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from hpc_scdc.io import limits
from hpc_scdc.io.tables.identity import ID_LIKE, could_be_ids
from hpc_scdc.io.tables.numbers import is_number

NO_VALUE = re.compile(r"|[-+]?(nan|inf(inity)?)|#?n/?a|null|none|missing|\?|-+|#\w+.*[!?]", re.IGNORECASE)
SUMMARY = re.compile(r"(total|sum|mean|average|median|min(imum)?|max(imum)?|std|sd)[.:]?", re.IGNORECASE)
UNITS = re.compile(
    r"[\[(](\D.*|1(/.*)?)[\])]|-|%|units?|(1|k?m|k?a|yr|years?|s|K|°C|degrees?|[kM]?Pa|kg|W)([ /^*-].*)?"
)
COMMENT = re.compile(r"\s*(#|%|!|//)+(?!N/A|\w+(/0)?[!?])")
FULL_WIDTH = {ord(sign) + 0xFEE0: sign for sign in "0123456789.+-"}  # As East Asian keyboards type them.
MEND_SIZE = "Keep one row a run, and the parameters' columns alone."
SAMPLE_ROWS = 300  # Enough to get past a long preamble, and few enough to try every delimiter on.
_TYPES = re.compile(r"u?int(eger)?\d*|float\d*|double|real|num(eric|ber)?|str(ing)?|text|bool|<\w+>", re.IGNORECASE)
_OF_THE_PRIOR = re.compile(r"(lower|upper|low|high)([ _]bounds?)?|default|[lu]b", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    line: int
    """As an editor or a spreadsheet numbers it."""
    cells: list[str]
    comment: bool = False
    quoted: bool = False
    """Its line starts with a quote."""

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def width(self) -> int:
        return max((place + 1 for place, cell in enumerate(self.cells) if cell), default=0)


HeaderFinder = Callable[[list[Row], bool], tuple[Row, list[Row]] | None]


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def bounded(path: Path, rows: Iterable[Row]) -> list[Row]:
    kept = []
    for row in rows:
        kept.append(row)
        if len(row.cells) > limits.TABLE_COLUMNS:
            limits.refuse_above(limits.TABLE_COLUMNS, row.width, "columns", path, MEND_SIZE)
        if len(kept) > limits.RUNS + SAMPLE_ROWS:
            limits.refuse_above(limits.RUNS, len(kept), "rows or more", path, MEND_SIZE)
    return kept


def usual_shape(rows: list[Row]) -> tuple[int, list[int]]:
    """The width of the rows of values, and which of their columns hold numbers."""
    with_numbers = [row for row in rows[:SAMPLE_ROWS] if not row.comment and any(map(is_number, row.cells))]
    if not with_numbers:
        return 0, []
    later = with_numbers[len(with_numbers) // 2 :]
    width = Counter(row.width for row in later).most_common(1)[0][0]
    return width, [c for c in range(width) if 2 * sum(is_number(row.cell(c)) for row in later) >= len(later)]


def find_header(rows: list[Row], aligned: bool, names: Collection[str] = ()) -> tuple[Row, list[Row]] | None:
    """The header, and the rows of values. `names` are those of columns that the study asks for."""
    width, numeric = usual_shape(rows)
    if not width:
        return None
    above: list[int] = []
    for place, row in enumerate(rows[:SAMPLE_ROWS]):
        if names_columns(row, numeric, width, aligned):
            above.append(place)
        elif above and not row.comment and any(is_number(row.cell(column)) for column in numeric):
            # A comment is the header only if nothing else can be, as with numpy's savetxt.
            if any(not (rows[p].comment or _is_units(rows[p], numeric)) for p in above):
                above = [p for p in above if not rows[p].comment]
            body = [row for row in rows[above[-1] + 1 :] if not row.comment]
            while body[1:] and _explains(body[0], numeric, body[-1]):
                del body[0]
            header = _choose_header(rows, above, numeric, body[:SAMPLE_ROWS], names)
            headings = [rows[p].cells for p in above]
            return (header, body) if (body := [row for row in body if row.cells not in headings]) else None
    return None


def _choose_header(
    rows: list[Row], candidates: list[int], numeric: list[int], body: list[Row], names: Collection[str]
) -> Row:
    """Of those that stand together just above the values, the one most like names. On a tie, the lowest."""
    wanted = {name.casefold() for name in names}

    def merit(row: Row) -> tuple[int, ...]:
        ids = [c for c, cell in enumerate(row.cells) if cell and ID_LIKE.fullmatch(cell)]
        return (
            len(wanted & set(map(str.casefold, row.cells))),
            "id" in map(str.lower, row.cells),
            any(could_be_ids([each.cell(column) for each in body]) for column in ids),
            not _is_units(row, numeric) and not all(_TYPES.fullmatch(row.cell(c) or "int") for c in numeric),
        )

    best = rows[place := candidates[-1]]
    while (place := place - 1) in candidates:
        row = rows[place]
        if merit(row) > merit(best) or (merit(row) == merit(best) and _is_terser(row, best, numeric)):
            best = row if not row.comment or merit(row)[:3] > merit(best)[:3] or _is_units(best, numeric) else best
    return best


def _is_terser(upper: Row, lower: Row, numeric: list[int]) -> bool:
    """As names are than the descriptions right below them."""
    words, letters = (
        [size(lower.cell(c)) - size(upper.cell(c)) for c in numeric if lower.cell(c)]
        for size in (lambda cell: cell.count(" "), len)
    )
    return lower.line - upper.line < 3 and sum(letters) > 0 and (sum(words) > 0 or min(letters) >= 0 == sum(words))


def _explains(row: Row, numeric: list[int], later: Row) -> bool:
    """Whether a row below the header holds units, notes or bounds, and no run."""
    label = row.cell(0)
    if SUMMARY.fullmatch(label) or _OF_THE_PRIOR.fullmatch(label):
        return is_number(later.cell(0))
    cells = [row.cell(column) for column in numeric]
    if all(re.fullmatch(r"[-\u2013\u2014]*|[\[(][-1 ]?[\])]", cell) for cell in cells):
        # With an id of its own, it is a run whose values are missing.
        return not any(re.search(r"\d", cell) for column, cell in enumerate(row.cells) if column not in numeric)
    if label in ("", "-") and numeric[0] == 0 and set(cells) <= {"", "-", "1"}:
        return True
    notes = [cell for cell in cells if not NO_VALUE.fullmatch(cell)]
    return _is_units(row, numeric) or (bool(notes) and not any(re.match(r"[-+.(]?\d", cell) for cell in notes))


def with_row_names(rows: list[Row]) -> list[Row]:
    """R's write.table gives the rows' names no title, so its header is one cell short. Here it gets that cell."""
    width = usual_shape(rows)[0]
    plain = [place for place, row in enumerate(rows[:SAMPLE_ROWS]) if not row.comment]
    short = next((p for p in plain if len(rows[p].cells) == rows[p].width == width - 1 and _heads(rows, p)), None)
    if short is None:
        return rows
    header, body = rows[short], [rows[place] for place in plain if place > short]
    first, second = ([row.cell(column) for row in body] for column in (0, 1))
    if any(len(row.cells) != width for row in body) or not could_be_ids(first):
        return rows
    # Without R's quotes, it may as well be the last column that has no title.
    if not (header.quoted and body[0].quoted):
        names_ids = header.cells[0].lower() == "id" or ID_LIKE.fullmatch(header.cells[0])
        if not is_number(body[0].cells[-1]) or (names_ids and not could_be_ids(second)):
            return rows
        if any(rows[place].width == width for place in plain if place < short):
            return rows
    return [replace(header, cells=["", *header.cells]), *rows[short + 1 :]]


def _heads(rows: list[Row], place: int) -> bool:
    """Whether it holds names, and values follow it."""
    row, below = rows[place], rows[place + 1 : place + 2]
    names = row.quoted or not any(map(is_number, row.cells))
    return names and any(is_number(cell) for each in below for cell in each.cells[1:])


def _is_units(row: Row, numeric: list[int]) -> bool:
    cells = [cell for cell in map(row.cell, numeric) if cell]
    words = [cell for cell in cells if cell != "1" and not NO_VALUE.fullmatch(cell)]
    if not words or any(map(is_number, words)):
        return False
    return 2 * sum(bool(UNITS.fullmatch(cell)) for cell in cells) > len(cells)


def names_columns(row: Row, numeric: list[int], width: int, aligned: bool) -> bool:
    """Whether `row` can be the header of a table with numbers in the columns `numeric`."""
    if row.width < width or (aligned and row.width != width):
        return False
    cells = [row.cell(column) for column in numeric]
    names = [cell for cell in cells if not is_number(cell) and not NO_VALUE.fullmatch(cell)]
    # An index column may have no name.
    return bool(names) and len(names) >= len(cells) - (cells[0] == "")
