"""A table of outputs or observations, by column. It may have millions of rows, so none becomes an object."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import dropwhile, islice
from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.gridded.containers import reading
from hpc_scdc.io.ids import listing
from hpc_scdc.io.tables import cells as text
from hpc_scdc.io.tables.headers import (
    LETTERED,
    find_titles,
    is_only_a_title,
    lettered,
    split_title,
    units_row,
    untitled_header,
)
from hpc_scdc.io.tables.numbers import AmbiguousNumber, decimal_mark, is_number, parse_number
from hpc_scdc.io.tables.preamble import first_values, legend
from hpc_scdc.io.tables.rows import COMMENT, NO_VALUE, SAMPLE_ROWS, SUMMARY, Row, folded
from hpc_scdc.io.tables.table import unescaped
from hpc_scdc.io.tables.workbooks import WORKBOOK, Wanted, sheet_rows
from hpc_scdc.io.times.labels import as_age
from hpc_scdc.io.units import is_unit

_MEND_SIZE = "Thin it out, or save it as netCDF."
_SAMPLE = 500  # Cells of a column that are enough to tell what it holds.


@dataclass(frozen=True, eq=False)
class Columns:
    path: Path
    titles: list[str]
    units: list[str]
    """From a title's "(Gt)" or "[Gt]", or from a row of units; empty if neither states them."""
    cells: list[list[str]]
    """By column, then row."""
    lines: list[int]
    stated_decimal: str | None = None
    """Counts only where the cells leave the mark open: a model's output need not be spelt like its parameters."""
    titled: bool = True
    """False if the file has no header, and the titles are made up."""
    preamble: str = ""
    """The text above the header."""
    legend: dict[int, str] = field(default_factory=dict)
    """What that text says of each column, in a table without a header."""

    def name(self, column: int) -> str:
        """Its title without the units."""
        return split_title(self.titles[column])[0]

    def find(self, name: str, key: str, otherwise: str = "") -> int:
        """The column `name`, in any letter case, with or without its units. `key` is the study's for it."""
        if (column := self.look_for(name, key)) is None:
            titles = self.listed(range(len(self.titles)))
            raise InputError(f"{self.path}: there is no column '{name}'. Set {key} to one of {titles}{otherwise}.")
        return column

    def look_for(self, name: str, key: str) -> int | None:
        places = range(len(self.titles))
        found = [c for c in places if self.titles[c] == name]
        found = found or [c for c in places if folded(self.titles[c]) == folded(name)]
        found = found or [c for c in places if folded(self.name(c)) == folded(name)]
        if len(found) > 1:
            raise InputError(
                f"{self.path}: '{name}' could be any of the columns {self.listed(found)}. Set {key} to the whole "
                "title, or rename all but one."
            )
        return found[0] if found else None

    def only(self, rows: list[int]) -> "Columns":
        cells = [[own[row] for row in rows] for own in self.cells]
        return replace(self, cells=cells, lines=[self.lines[row] for row in rows])

    def listed(self, columns: Iterable[int]) -> str:
        return listing([f"'{self.titles[column]}'" for column in columns if self.titles[column]]) or "(none)"

    def holds_numbers(self, column: int) -> bool:
        filled = list(islice((cell for cell in self.cells[column] if not NO_VALUE.fullmatch(cell)), _SAMPLE))
        return 2 * sum(map(is_number, filled)) > len(filled)

    def numbers(self, column: int) -> np.ndarray:
        """(row,) in float64: not finite where a cell is empty or says that there is no value."""
        cells = self.cells[column]
        joined = "".join(cells)
        # Python's own spelling is many times quicker to read. It also takes "1_0", which is a name.
        if "_" not in joined and self._decimal is not None and (self._decimal == "." or "." not in joined):
            plain = cells if self._decimal == "." else [cell.replace(",", ".") for cell in cells]
            try:
                return np.array([float(cell or "nan") for cell in plain])
            except ValueError:
                pass
        return np.array([self.number(cell, self.lines[row], column) for row, cell in enumerate(cells)])

    def number(self, cell: str, line: int | None, column: int) -> float:
        """`line` is None for a title."""
        try:
            if is_number(cell):
                return parse_number(cell, self._decimal)
            if NO_VALUE.fullmatch(cell):
                return np.nan
            fault = "is not a plain number. Mend it, or leave the cell empty."
        except AmbiguousNumber:
            fault = (
                "has a mark that could be a decimal one or group thousands. Save the table with decimal points and "
                "no grouping; for a table of runs, ensemble.decimal also settles it."
            )
        where = f"line {line}, column '{self.titles[column]}'" if line else "header"
        raise InputError(f"{self.path}, {where}: '{cell[:40]}' {fault}")

    @cached_property
    def _decimal(self) -> str | None:
        marked = [cell for cells in self.cells if "," in "".join(cells) for cell in _having(",", cells)]
        if not any(map(is_number, marked)):
            dotted = (cell for cells in self.cells for cell in _having(".", cells))
            if self.stated_decimal != "," or any(is_number(cell) and not _grouped(cell) for cell in dotted):
                return "."
            return ","
        return decimal_mark(marked + [c for cells in self.cells for c in _having(".", cells)]) or self.stated_decimal


def _having(mark: str, cells: list[str]) -> Iterator[str]:
    return islice((cell for cell in cells if mark in cell), _SAMPLE)


def _grouped(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[1-9]\d{0,2}(\.\d{3})+", cell))


def read_columns(
    path: Path, wanted: Wanted | None = None, decimal: str | None = None, one_series: bool = False
) -> Columns:
    """`one_series` needs no header, and nor does a table whose `wanted` columns are named by their letters."""
    wanted = wanted or Wanted()
    rest: Iterable[tuple[int, list[str]]]
    with reading(path):
        content = text.table_bytes(path, _MEND_SIZE)
        if in_workbook := content.startswith(WORKBOOK):
            rows, delimiter = sheet_rows(path, content, wanted, find_titles), ""
            rest = ((row.line, row.cells) for row in rows if not row.comment)
        else:
            written = text.text_lines(path, content, limits.TABLE_LINES, _MEND_SIZE)
            lines, delimiter = text.table_lines(written, find_titles)
            rows = text.first_rows(lines, delimiter)
        found, names = find_titles(rows, delimiter == " "), [*wanted.columns, *wanted.sheets_like]
        titles = map(folded, found[0].cells) if found else ()
        by_letter = bool({folded(name) for name in wanted.columns if LETTERED.fullmatch(name)} - set(titles))
        if by_letter or (one_series and (found is None or (found[1] and is_only_a_title(*found, rows, names)))):
            bare, other = (_from_first_number(rows), "") if in_workbook else _from_first_values(lines)
            header = untitled_header(bare) if one_series else bare and Row(0, lettered(bare[0].width))
            if header:
                found, delimiter = (header, bare), other
        if found is None or not found[1]:
            raise text.no_header(path)
        header, (first, *_) = found
        if not in_workbook:
            rest = _plain_rows(lines, delimiter, first.line)
        flat, numbers = _gather(path, header, first, rest, delimiter == " ")
    width = max(len(header.cells), len(first.cells))
    cells = [[cell.strip().strip("\u200b") for cell in flat[column::width]] for column in range(width)]
    text.refuse_cut_short(path, content, cells[-1], numbers[-1])
    end = header.line or first.line
    above = [" ".join(row.cells) for row in rows[:SAMPLE_ROWS] if row.line < end] if in_workbook else written[: end - 1]
    described = {} if header.line else legend(above, first.width)
    units = units_row(rows[:SAMPLE_ROWS], header, first) if header.line else list(map(_units_in, described.values()))
    columns = _named(path, header, units, cells, numbers, decimal)
    return replace(columns, preamble=" ".join(above), legend=described)


def _from_first_values(lines: list[str]) -> tuple[list[Row], str]:
    """The first rows of values, and their delimiter."""
    if (start := first_values(lines)) is None:
        return [], ""
    rows = islice(text.split_rows([""] * (start.line - 1) + lines[start.line - 1 :], start.delimiter), SAMPLE_ROWS)
    return [row for row in rows if not row.comment], start.delimiter


def _from_first_number(rows: list[Row]) -> list[Row]:
    values = (row for row in rows[:SAMPLE_ROWS] if not row.comment)
    return list(dropwhile(lambda row: not any(map(is_number, row.cells)), values))


def _units_in(description: str) -> str:
    """Brackets in a sentence hold remarks too."""
    units = split_title(description)[1]
    return units if units and (as_age(units) or " since " in units or units == "%" or is_unit(units)) else ""


def parameter_columns(path: Path, sheet: str | None, decimal: str | None, names: Sequence[str]) -> Columns:
    """The parameter table, row for row as `read_table` reads it with these `names`."""
    read = text.read_cells(path, sheet, names)
    header, rows = read.header, read.rows
    cells = [[row.cell(column) for row in rows] for column in range(header.width)]
    return _named(path, header, [], cells, [row.line for row in rows], decimal)


def _named(
    path: Path, header: Row, units: list[str], cells: list[list[str]], lines: list[int], decimal: str | None
) -> Columns:
    kept = [column for column in range(len(cells)) if header.cell(column) or any(cells[column])]
    titles = [unescaped(header.cell(column)) for column in kept]
    stated = [split_title(title)[1] or Row(0, units).cell(column) for title, column in zip(titles, kept, strict=True)]
    return Columns(path, titles, stated, [cells[column] for column in kept], lines, decimal, header.line > 0)


def _plain_rows(lines: list[str], delimiter: str, start: int) -> Iterator[tuple[int, list[str]]]:
    """Each line's number and unstripped cells, from the line `start`. A comment has none."""
    source = ("" if COMMENT.match(line) else line for line in islice(lines, start - 1, None))
    if delimiter == " ":
        source = (" ".join(line.split()) for line in source)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    return ((start + reader.line_num - 1, cells) for cells in reader)


def _gather(
    path: Path, header: Row, first: Row, rows: Iterable[tuple[int, list[str]]], aligned: bool
) -> tuple[list[str], list[int]]:
    """The cells of the rows of values, end to end and padded to one width, and the rows' lines."""
    width = max(len(header.cells), len(first.cells))
    probe = next((place for place, cell in enumerate(first.cells) if is_number(cell)), 0)
    title, untitled = header.cell(probe), width > len(header.cells)
    flat: list[str] = []
    lines: list[int] = []
    odd: list[Row] = []
    for line, cells in rows:
        if line < first.line:
            continue
        ragged = len(cells) != width or (untitled and cells[-1])
        if ragged or not cells[probe][-1:].isdigit() or cells[probe] == title:
            row = Row(line, [cell.strip() for cell in cells])
            if row.cells == header.cells or not any(cell and not text.RULE.fullmatch(cell) for cell in row.cells):
                continue
            if ragged:
                odd.append(row)
            cells = (cells + [""] * width)[:width]
        flat += cells
        lines.append(line)
    while lines[1:] and _is_footer(_last(flat, lines, odd, width), header, first):
        odd = [row for row in odd if row.line != lines[-1]]
        del flat[-width:], lines[-1]
    for row in (first, *odd):
        text.refuse_ragged(path, header, [first, row], aligned)
    return flat, lines


def _last(flat: list[str], lines: list[int], odd: list[Row], width: int) -> Row:
    return odd[-1] if odd and odd[-1].line == lines[-1] else Row(lines[-1], [cell.strip() for cell in flat[-width:]])


def _is_footer(row: Row, header: Row, first: Row) -> bool:
    """Also prose that spaces have split, and a summary under a column of dates."""
    if not row.width:
        return True
    words = [cell for cell in row.cells if cell]
    prose = words[1:] and not words[0][0].isdigit() and not any(is_number(w) or NO_VALUE.fullmatch(w) for w in words)
    return text.is_footer(row, header, first) or bool(SUMMARY.fullmatch(words[0]) or prose)
