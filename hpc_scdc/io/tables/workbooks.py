"""The rows of a workbook's sheets, and which sheet is meant."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.ids import listing
from hpc_scdc.io.tables.headers import split_title
from hpc_scdc.io.tables.rows import COMMENT, FULL_WIDTH, MEND_SIZE, HeaderFinder, Row, bounded, folded

WORKBOOK = b"PK\x03\x04"


@dataclass(frozen=True)
class Wanted:
    """What the study says of the table that it wants."""

    sheet: str | None = None
    sheets_like: Sequence[str] = ()
    """Names that the sheet may have, the likeliest first."""
    columns: Sequence[str] = ()
    key: str = "ensemble.sheet"
    usual_sheet: str | None = None
    """Chooses among those that are left."""


def sheet_rows(path: Path, content: bytes, wanted: Wanted, find: HeaderFinder) -> list[Row]:
    """Of the stated sheet; else of one with a likely name; else of the only table, or the only one with the columns."""
    sheets, names = _sheets(path, content, wanted.sheet)
    if wanted.sheet and sheets:
        return next(iter(sheets.values()))
    headers = {name: found[0] for name, rows in sheets.items() if (found := find(rows, False))}
    chosen = [name for each in wanted.sheets_like for name in headers if folded(name) == folded(each)][:1]
    fitting = [name for name, header in headers.items() if _has(header, wanted.columns)] or list(headers)
    chosen = chosen or [name for name in fitting if folded(name) == folded(wanted.usual_sheet or "")] or fitting
    if len(chosen) > 1 or not sheets:
        raise InputError(
            f"{path}: it is not clear which sheet to read. Set {wanted.key} to one of {listing(chosen or names)}; "
            "or save it as a file of its own."
        )
    return sheets[chosen[0]] if chosen else max(sheets.values(), key=len)


def sheets_of_tables(path: Path, content: bytes, find: HeaderFinder) -> list[str]:
    """Empty for a file that is no workbook."""
    sheets = _sheets(path, content, None)[0] if content.startswith(WORKBOOK) else {}
    return [name for name, rows in sheets.items() if find(rows, False)]


def _has(header: Row, columns: Sequence[str]) -> bool:
    titles = {folded(title) for cell in header.cells for title in (cell, split_title(cell)[0])}
    return titles >= set(map(folded, columns))


def _sheets(path: Path, content: bytes, sheet: str | None) -> tuple[dict[str, list[Row]], list[str]]:
    """The rows of `sheet`, or else of every sheet; and the names of all."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    limits.refuse_above(limits.TABLE_BYTES, unpacked, "bytes when unpacked", path, MEND_SIZE)
    sheets = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that openpyxl does not know
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for page in book.worksheets:
            if page.title.casefold() == (sheet or page.title).casefold():
                page.reset_dimensions()
                sheets[page.title] = bounded(path, _rows(page.iter_rows(values_only=True)))
    return sheets, book.sheetnames


def _rows(rows: Iterable[tuple[object, ...]]) -> Iterator[Row]:
    for number, values in enumerate(rows, start=1):
        cells = ["" if value is None else _cell_text(value) for value in values]
        if any(cells):
            mark = COMMENT.match(cells[0])
            yield Row(number, [cells[0][mark.end() if mark else 0 :].strip(), *cells[1:]], bool(mark))


def _cell_text(value: object) -> str:
    # A workbook's numbers have no locale: the zero keeps 1.234 from reading as a thousand.
    text = str(value).strip().translate(FULL_WIDTH)
    return f"{text}0" if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", text) else text
