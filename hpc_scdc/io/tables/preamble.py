"""The lines above a table, whatever their shape. Those that are dropped are emptied, to keep the others' numbers."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from hpc_scdc.io.tables.numbers import is_number
from hpc_scdc.io.tables.rows import COMMENT, NO_VALUE

_LONGEST = 5000  # Lines. The archives' longest headers have a few hundred.
_LAST_ROWS = 30  # Enough to outvote a footer.
_END = re.compile(r"\W*(\w+ )?\W*(header[ _]end|end[ _](of[ _])?(\w+ )?header)\W*|\*/", re.IGNORECASE)
_TAG = re.compile(r"[A-Za-z]+(?=:?(\s|$))")
_NUMBERED = re.compile(r"\W*(?:[A-Z]+\s+)?(?i:col(?:umn)?\.?\s*)?(\d\d?)\s*[.:=)-]?\s+(.*[^\W\d]{2}.*)")
_DATE = re.compile(r"\d{4}-\d\d")


@dataclass(frozen=True)
class Start:
    """Where the values begin."""

    line: int
    """From 1."""
    delimiter: str
    width: int


def unmarked(lines: list[str]) -> list[str]:
    """Without what precedes a line such as "Header_End", and with a tag such as HDR turned into a comment's mark."""
    top = lines[:_LONGEST]
    end = next((n for n, line in enumerate(top) if len(line) < 200 and _END.fullmatch(line.strip())), None)
    if end is not None and any(map(str.strip, lines[end + 1 :])):
        return [""] * (end + 1) + lines[end + 1 :]
    tags = [match and match[0] for match in map(_TAG.match, filter(None, top))]
    count = next((place for place, tag in enumerate(tags) if tag != tags[0]), 0)
    # Rows of values may start with a word too, but then no bare numbers follow them.
    if count < 2 or not tags[0] or tags[0] in tags[count:]:
        return lines
    return [re.sub(rf"^{tags[0]}\b:?", "#", line) for line in top] + lines[_LONGEST:]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " " and '"' not in line:
        return line.split()
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _shape(line: str, delimiter: str) -> tuple[int, tuple[int, ...]]:
    """Its number of cells, and which of them are values."""
    cells = _cells(line, delimiter)
    return len(cells), tuple(c for c, cell in enumerate(cells) if is_number(cell) or _DATE.match(cell))


def first_values(lines: list[str]) -> Start | None:
    """The first line that is shaped as the last ones are. Faulty rows of numbers right above it count as well."""
    last = list(islice((line for line in reversed(lines) if line.strip() and not COMMENT.match(line)), _LAST_ROWS))
    shapes = Counter((each, *_shape(line, each)) for each in "\t;|, " for line in last)
    usable = [shape for shape in shapes if shape[1] > 1 and shape[2]]
    if not usable:
        return None
    delimiter, width, numeric = max(usable, key=lambda shape: shapes[shape] * len(shape[2]) ** 2 / shape[1])

    def fits(line: str) -> bool:
        cells, (size, own) = _cells(line, delimiter), _shape(line, delimiter)
        known = size == width and own and all(c in own or NO_VALUE.fullmatch(cells[c]) for c in numeric)
        return bool(known) and not COMMENT.match(line)

    place = next((place for place, line in enumerate(lines[:_LONGEST]) if fits(line)), None)
    if place is None:
        return None
    for above in range(place - 1, -1, -1):
        size, own = _shape(lines[above], delimiter)
        if lines[above].strip() and not COMMENT.match(lines[above]):
            if 2 * len(own) < size + (0 not in own and size != width):
                break
            place = above
    return Start(place + 1, delimiter, width)


def without_preamble(lines: list[str], start: Start) -> list[str]:
    """Above the values, only the nearest lines that are as wide as they are could be a header, and stay."""
    lines, top = lines.copy(), None
    for place in range(start.line - 2, -1, -1):
        if lines[place].count('"') % 2:  # It would take the lines below into one cell.
            lines[place] = ""
        mark = COMMENT.match(lines[place])
        cells = _cells(text := lines[place][mark.end() if mark else 0 :], start.delimiter)
        titles = re.findall(r"[^\s(\[]\S*(?:\s*[(\[][^)\]]*[)\]])?", text)
        if start.delimiter == " " and len(cells) > len(titles) == start.width and '"' not in text:
            lines[place] = "# " * bool(mark) + " ".join(f'"{title}"' for title in titles)  # "year mass (Gt)"
            cells = titles
        wide = len(cells) >= max(start.width - 1, 2) and (start.delimiter != " " or len(cells) <= start.width)
        if wide and (top is None or not _shape(text, start.delimiter)[1]):
            top = place
        elif cells and top is not None:
            break
    kept = start.line - 1 if top is None else top
    return [""] * kept + lines[kept:]


def legend(above: list[str], width: int) -> dict[int, str]:
    """What lines such as "2 Ice mass (Gt)" or "Column 2: ..." say of each column, if they number all in turn."""
    matches = [_NUMBERED.fullmatch(line.strip()) for line in above if line.strip()]
    numbers = [match and int(match[1]) for match in matches]
    wanted = list(range(1, width + 1))
    first = next((place for place in range(len(numbers)) if numbers[place : place + width] == wanted), None)
    return {} if first is None else {c: match[2] for c, match in enumerate(matches[first : first + width]) if match}
