"""Split a text file or a workbook into rows of cells. All cells stay text."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.compressed import unpacked_bytes
from hpc_scdc.io.gridded.containers import reading
from hpc_scdc.io.tables.numbers import is_number
from hpc_scdc.io.tables.preamble import first_values, unmarked, without_preamble
from hpc_scdc.io.tables.rows import (
    COMMENT,
    FULL_WIDTH,
    MEND_SIZE,
    NO_VALUE,
    SAMPLE_ROWS,
    SUMMARY,
    HeaderFinder,
    Row,
    bounded,
    find_header,
    with_row_names,
)
from hpc_scdc.io.tables.workbooks import WORKBOOK, Wanted, sheet_rows
from hpc_scdc.text import decode_text

DELIMITERS = ("\t", ";", "|", ",", " ")
RULE = re.compile(r":?[-=_+]{2,}:?|```\w*")


@dataclass(frozen=True)
class Cells:
    header: Row
    rows: list[Row]
    """Without comments and empty rows."""
    struck: list[int]
    """The lines of rows of values that are commented out."""


def read_cells(path: Path, sheet: str | None = None, names: Collection[str] = ()) -> Cells:
    """`names` are those of columns that are expected."""
    with reading(path):
        content = table_bytes(path, MEND_SIZE)
        if content.startswith(WORKBOOK):
            rows, aligned = sheet_rows(path, content, Wanted(sheet, columns=list(names)), find_header), False
        else:
            rows, aligned = _text_rows(path, content)
    found = find_header(rows, aligned, names)
    if found is None:
        raise no_header(path)
    header, body = found
    while body[1:] and is_footer(body[-1], header, body[0]):
        body.pop()
    refuse_ragged(path, header, body, aligned)
    if not content.startswith(WORKBOOK):
        refuse_cut_short(path, content, [row.cells[-1] for row in body[-SAMPLE_ROWS:]], body[-1].line)
    numeric = [column for column, cell in enumerate(body[0].cells) if is_number(cell)]
    comments = [row for row in rows if row.comment and row.line > header.line and row.width >= body[0].width]
    struck = [row.line for row in comments if 2 * sum(is_number(row.cell(c)) for c in numeric) >= len(numeric)]
    return Cells(header, body, struck)


def table_bytes(path: Path, mend: str) -> bytes:
    if not path.is_file():
        raise InputError(f"{path}: no such table. Paths in a study are relative to the study file.")
    limits.refuse_above(limits.TABLE_BYTES, path.stat().st_size, "bytes", path, mend)
    return unpacked_bytes(path, limits.TABLE_BYTES, mend)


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


def refuse_cut_short(path: Path, content: bytes, last_column: list[str], line: int) -> None:
    """A file that stops within its last number shows it, if a program wrote all the others to one length."""
    *others, last = (re.sub(r"^[-+]?\d*|(?<=[-+]\d\d)\d$", "", cell.strip()) for cell in last_column[-SAMPLE_ROWS:])
    whole = {len(tail) for tail in others}
    if len(others) < 3 or len(whole) > 1 or not len(last) < min(whole) > 4 or not is_number(last_column[0].strip()):
        return
    if last_column[-1] and content.endswith(last_column[-1].encode()) and not NO_VALUE.fullmatch(last_column[-1]):
        raise InputError(
            f"{path}, line {line}: the file seems cut short within its last number, {last_column[-1]}. Copy or write "
            "it again; or, if it is whole, end that line."
        )


def text_lines(path: Path, content: bytes, most: int, mend: str) -> list[str]:
    text = decode_text(content)
    if "\0" in text:
        raise InputError(f"{path}: this is neither text nor an .xlsx workbook. Save it as one of them.")
    limits.refuse_above(most, text.count("\n"), "lines", path, mend)
    lines = (text if text.isascii() else text.translate(FULL_WIDTH)).split("\n")
    widest = max(len(re.findall(r"[^,;\t]+", line)) for line in lines[:SAMPLE_ROWS])
    limits.refuse_above(limits.TABLE_COLUMNS, widest, "columns", path, mend)
    return lines


def _text_rows(path: Path, content: bytes) -> tuple[list[Row], bool]:
    # Rows that are empty or comments are allowed for; `_bounded` counts exactly.
    lines, delimiter = table_lines(text_lines(path, content, 3 * limits.RUNS, MEND_SIZE), find_header)
    return with_row_names(bounded(path, split_rows(lines, delimiter))), delimiter == " "


def table_lines(lines: list[str], find: HeaderFinder) -> tuple[list[str], str]:
    """The lines, with those emptied that would be mistaken for the table's; and its delimiter."""
    lines = unmarked(lines)
    delimiter = _delimiter(lines, find)
    try:
        found = find(first_rows(lines, delimiter), delimiter == " ")
    except csv.Error:
        found = None
    body = found[1] if found else []
    first = body[0].line if body else 0
    # Nearly all tables have a header and then values, and are spared the search.
    plain = first == 2 and body[1:] and len({tuple(map(is_number, row.cells)) for row in body[:5]}) == 1
    if plain or (start := first_values(lines)) is None or (start.line, start.delimiter) == (first, delimiter):
        return lines, delimiter
    lines = without_preamble(lines, start)
    return lines, _delimiter(lines, find)


def _delimiter(lines: list[str], find: HeaderFinder) -> str:
    # Trying each costs more than reading a run's whole file.
    start = list(islice(filter(None, lines), SAMPLE_ROWS))
    present = [delimiter for delimiter in DELIMITERS if delimiter in "".join(start).replace(", ", ",")]
    # In a table of one parameter, the comma of "1,5" is no delimiter.
    if len(present) == 1 and present[0] in start[0]:
        return present[0]
    return max(DELIMITERS, key=lambda delimiter: delimiter_fit(lines, delimiter, find))


def delimiter_fit(lines: list[str], delimiter: str, find: HeaderFinder) -> tuple[bool, float]:
    """How well a delimiter suits the first lines: whether it gives a header, and the share of numbers."""
    try:
        rows = first_rows(lines, delimiter)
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


def first_rows(lines: list[str], delimiter: str) -> list[Row]:
    return with_row_names(list(islice(split_rows(lines, delimiter), SAMPLE_ROWS)))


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
            yield Row(number, cells, comment=bool(mark), quoted=line.startswith('"'))
