"""Find the header and the rows of a table in a text file or a workbook. All cells stay text."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.gridded.containers import reading
from hpc_scdc.io.ids import listing
from hpc_scdc.io.tables.numbers import is_number
from hpc_scdc.text import decode_text

NO_VALUE = re.compile(r"|[-+]?(nan|inf(inity)?)|#?n/?a|null|none|missing|\?|-+|#\w+.*[!?]", re.IGNORECASE)
DELIMITERS = ("\t", ";", "|", ",", " ")
COMMENT = re.compile(r"\s*(#|%|!|//)+(?!N/A|\w+(/0)?[!?])")
RULE = re.compile(r":?[-=_+]{2,}:?|```\w*")
SUMMARY = re.compile(r"(total|sum|mean|average|median|min(imum)?|max(imum)?|std|sd)[.:]?", re.IGNORECASE)
UNITS = re.compile(
    r"[\[(](\D.*|1(/.*)?)[\])]|-|%|units?|(1|k?m|k?a|yr|years?|s|K|°C|degrees?|[kM]?Pa|kg|W)([ /^*-].*)?"
)
SAMPLE_ROWS = 300  # Enough to get past a long preamble, and few enough to try every delimiter on.
WORKBOOK = b"PK\x03\x04"
_MEND_SIZE = "Keep one row a run, and the parameters' columns alone."


@dataclass(frozen=True)
class Row:
    line: int
    """As an editor or a spreadsheet numbers it."""
    cells: list[str]
    comment: bool = False

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def width(self) -> int:
        return max((place + 1 for place, cell in enumerate(self.cells) if cell), default=0)


HeaderFinder = Callable[[list[Row], bool], tuple[Row, list[Row]] | None]


def read_cells(path: Path, sheet: str | None = None) -> tuple[Row, list[Row]]:
    """The header and the rows below it, without comments and empty rows."""
    with reading(path):
        content = table_bytes(path, _MEND_SIZE)
        if content.startswith(WORKBOOK):
            rows, aligned = _workbook_rows(path, content, sheet), False
        else:
            rows, aligned = _text_rows(path, content)
    found = find_header(rows, aligned)
    if found is None:
        raise no_header(path)
    header, body = found
    while body[1:] and is_footer(body[-1], header, body[0]):
        body.pop()
    refuse_ragged(path, header, body, aligned)
    return header, body


def table_bytes(path: Path, mend: str) -> bytes:
    if not path.is_file():
        raise InputError(f"{path}: no such table. Paths in a study are relative to the study file.")
    limits.refuse_above(limits.TABLE_BYTES, path.stat().st_size, "bytes", path, mend)
    return path.read_bytes()


def no_header(path: Path) -> InputError:
    return InputError(
        f"{path}: found no row of column names with rows of numbers below it. Give each column a "
        "name, and separate the cells by commas, semicolons, tabs or spaces."
    )


def is_footer(row: Row, header: Row, first: Row) -> bool:
    """One cell of prose under a table of several columns, or a summary such as "Total" under numbers."""
    column, label = next((column, cell) for column, cell in enumerate(row.cells) if cell)
    if SUMMARY.fullmatch(label):
        return is_number(first.cell(column))
    return row.width == 1 < header.width and " " in label and not re.match(r"[-+.\d]", label)


def refuse_ragged(path: Path, header: Row, body: list[Row], aligned: bool) -> None:
    width = header.width
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    for row in body:
        # A stray delimiter, or an empty cell among spaces, moves the values after it.
        if row.width > max(width, min(usual, len(header.cells))) or (aligned and row.width < width):
            raise InputError(
                f"{path}, line {row.line}: the row has {row.width} cells, and the header has {width}. "
                "Fill in any empty cell, and put quotes round a cell that holds the separator."
            )


def text_lines(path: Path, content: bytes, most: int, mend: str) -> list[str]:
    text = decode_text(content)
    if "\0" in text:
        raise InputError(f"{path}: this is neither text nor an .xlsx workbook. Save it as one of them.")
    limits.refuse_above(most, text.count("\n"), "lines", path, mend)
    lines = text.split("\n")
    widest = max(len(re.findall(r"[^,;\t]+", line)) for line in lines[:SAMPLE_ROWS])
    limits.refuse_above(limits.TABLE_COLUMNS, widest, "columns", path, mend)
    return lines


def _text_rows(path: Path, content: bytes) -> tuple[list[Row], bool]:
    # Rows that are empty or comments are allowed for; `_bounded` counts exactly.
    lines = text_lines(path, content, 3 * limits.RUNS, _MEND_SIZE)
    delimiter = max(DELIMITERS, key=lambda delimiter: delimiter_fit(lines, delimiter, find_header))
    return _bounded(path, split_rows(lines, delimiter)), delimiter == " "


def delimiter_fit(lines: list[str], delimiter: str, find: HeaderFinder) -> tuple[bool, float]:
    """How well a delimiter suits the first lines: whether it gives a header, and the share of numbers."""
    try:
        rows = list(islice(split_rows(lines, delimiter), SAMPLE_ROWS))
    except csv.Error:
        return False, 0.0
    found = find(rows, delimiter == " ")
    if found is None:
        return False, 0.0
    header, body = found
    cells = [cell for row in body for cell in row.cells[: limits.TABLE_COLUMNS] if cell]
    share = sum(map(is_number, cells)) / len(cells)
    # Under any other delimiter, "1,5" below "a,b" is one number.
    return True, share if header.width > 1 else share / 1000


def split_rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    def parse(source: Iterable[str]) -> list[str]:
        if delimiter == " ":
            source = (re.sub(r"[\t\u00a0]", " ", line).strip() for line in source)
        cells = next(csv.reader(source, delimiter=delimiter, skipinitialspace=True), [])
        return [cell.strip().strip("\u200b") for cell in cells]

    remaining = enumerate(lines, start=1)

    def onwards(first: str) -> Iterator[str]:
        """The reader takes further lines only while it is within quotes."""
        yield first + "\n"
        for _, line in remaining:
            yield line + "\n"

    for number, line in remaining:
        mark = COMMENT.match(line)
        cells = parse([line[mark.end() :]] if mark else onwards(line))
        if any(cell and not RULE.fullmatch(cell) for cell in cells):
            yield Row(number, cells, comment=bool(mark))


def _bounded(path: Path, rows: Iterable[Row]) -> list[Row]:
    kept = []
    for row in rows:
        kept.append(row)
        if len(row.cells) > limits.TABLE_COLUMNS:
            limits.refuse_above(limits.TABLE_COLUMNS, row.width, "columns", path, _MEND_SIZE)
        if len(kept) > limits.RUNS + SAMPLE_ROWS:
            limits.refuse_above(limits.RUNS, len(kept), "rows or more", path, _MEND_SIZE)
    return kept


def workbook_sheets(path: Path, content: bytes, sheet: str | None) -> tuple[dict[str, list[Row]], list[str]]:
    """The rows of `sheet`, or else of every sheet; and the names of all."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    limits.refuse_above(limits.TABLE_BYTES, unpacked, "bytes when unpacked", path, _MEND_SIZE)
    sheets = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that openpyxl does not know
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for page in book.worksheets:
            if page.title.casefold() == (sheet or page.title).casefold():
                page.reset_dimensions()
                sheets[page.title] = _bounded(path, _sheet_rows(page.iter_rows(values_only=True)))
    return sheets, book.sheetnames


def _workbook_rows(path: Path, content: bytes, sheet: str | None) -> list[Row]:
    sheets, names = workbook_sheets(path, content, sheet)
    tables = [name for name, rows in sheets.items() if find_header(rows, aligned=False)]
    if len(tables) > 1 or not sheets:
        raise InputError(
            f"{path}: it is not clear which sheet to read. Set ensemble.sheet to one of {listing(tables or names)}."
        )
    return sheets[tables[0]] if tables else []


def _sheet_rows(rows: Iterable[tuple[object, ...]]) -> Iterator[Row]:
    for number, values in enumerate(rows, start=1):
        cells = ["" if value is None else _cell_text(value) for value in values]
        if any(cells):
            mark = COMMENT.match(cells[0])
            yield Row(number, [cells[0][mark.end() if mark else 0 :].strip(), *cells[1:]], bool(mark))


def _cell_text(value: object) -> str:
    # A workbook's numbers have no locale: the zero keeps 1.234 from reading as a thousand.
    text = str(value).strip()
    return f"{text}0" if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", text) else text


def usual_shape(rows: list[Row]) -> tuple[int, list[int]]:
    """The width of the rows of values, and which of their columns hold numbers."""
    with_numbers = [row for row in rows[:SAMPLE_ROWS] if not row.comment and any(map(is_number, row.cells))]
    if not with_numbers:
        return 0, []
    later = with_numbers[len(with_numbers) // 2 :]
    width = Counter(row.width for row in later).most_common(1)[0][0]
    return width, [c for c in range(width) if 2 * sum(is_number(row.cell(c)) for row in later) >= len(later)]


def find_header(rows: list[Row], aligned: bool) -> tuple[Row, list[Row]] | None:
    """The header, and the rows of values."""
    width, numeric = usual_shape(rows)
    if not width:
        return None
    above: list[int] = []
    for place, row in enumerate(rows[:SAMPLE_ROWS]):
        if names_columns(row, numeric, width, aligned):
            above.append(place)
        elif above and not row.comment and any(is_number(row.cell(column)) for column in numeric):
            # A comment is the header only if nothing else can be, as with numpy's savetxt.
            header, start = _choose_header(rows, [p for p in above if not rows[p].comment] or above, numeric)
            body = [row for row in rows[start:] if not row.comment and row.cells != header.cells]
            return (header, body) if body else None
    return None


def _choose_header(rows: list[Row], candidates: list[int], numeric: list[int]) -> tuple[Row, int]:
    """The lowest candidate, unless it just explains the one above. Units below it are passed over."""
    place = candidates[-1]
    if place - 1 in candidates and (_is_units(rows[place], numeric) or _has_id(rows[place - 1]) > _has_id(rows[place])):
        place -= 1
    return rows[place], place + 1 + _is_units(rows[place + 1], numeric)


def _has_id(row: Row) -> bool:
    return "id" in map(str.lower, row.cells)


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
