"""Tables of runs: ids and named columns of numbers or labels, read from what people save and written as CSV."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.ids import id_key, listing, natural_order, plain_id
from hpc_scdc.io.tables.cells import NO_VALUE, Row, read_cells
from hpc_scdc.io.tables.numbers import AmbiguousNumber, decimal_mark, is_number, parse_number
from hpc_scdc.parameters.labels import BOOLEANS, Label, find_label, listed
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.storage.atomic import write_bytes

if TYPE_CHECKING:
    import pandas as pd

ID_LIKE = re.compile(
    r"(run|member|ens(emble)?([ _.]?member)?|reali[sz]ation|exp(eriment)?|sample|sim(ulation)?|case)"
    r"([ _.-]?(id|no|nr|num|number|name))?|index|unnamed: 0|",
    re.IGNORECASE,
)
_MOST_LABELS = 24  # More than the climate models of any intercomparison; beyond it, text is a note or a name.
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")  # What a spreadsheet would run.
# Such as "(5.2)", "5.2-" or "5.2 m/yr": a parameter that must not be lost as text.
_DRESSED_NUMBER = re.compile(
    r"\([\d.,]+\)|[\d.,]+-|[-+]?[\d.,]+([eE][-+]?\d+)?( ?%| [^\W\d]+([/ ][^\W\d]+)?(\^?-?\d)?)"
)
_ROUNDING = 1e-6
"""A value may pass a bound by this share of the range, as it does when it is printed short."""


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    ids: list[str]
    id_column: str | None
    """None if the ids are the rows' numbers."""
    names: list[str]
    values: np.ndarray
    """(row, name), float64, in the file's order of rows. A label is its index."""
    lines: list[int]
    set_aside: dict[str, str]
    """The other columns, each with the reason."""
    labelled: dict[str, tuple[Label, ...]]
    """Those of them that repeat a few labels, and so could be choices."""

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]} (id {self.ids[row]})"

    def refuse_outside(self, space: ParameterSpace, mend: str) -> None:
        """Raise an InputError for the first value that `space` does not allow."""
        for parameter, column in zip(space.parameters, self.values.T, strict=True):
            with np.errstate(all="ignore"):
                unit = parameter.to_unit(column)
            outside = np.flatnonzero(~((unit >= -_ROUNDING) & (unit <= 1 + _ROUNDING)))
            if outside.size:
                others = f", as in {outside.size - 1} more rows" if outside.size > 1 else ""
                raise InputError(
                    f"{self.where(outside[0])}: {parameter.name} = {column[outside[0]]:.9g} is outside "
                    f"its prior, {parameter.min:.9g} to {parameter.max:.9g}{others}. {mend}"
                )


def read_table(
    path: Path | str,
    names: Sequence[str] | None = None,
    *,
    choices: Mapping[str, Sequence[Label]] | None = None,
    id_column: str | None = None,
    first_id: int | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The columns `names`, in that order and spelling; by default every varying column of numbers.

    The columns in `choices` hold those labels. Names match in any letter case. The ids are the column "id", or else
    a lone column with a name like "run" or "member", or else the rows' numbers from `first_id` (0).
    """
    path, choices = Path(path), choices or {}
    header, rows = read_cells(path, sheet)
    limits.refuse_above(limits.RUNS, len(rows), "rows", path, "Use fewer.")
    width = max(row.width for row in (header, *rows))
    titles = [unescaped(header.cell(column)) for column in range(width)]
    columns = {c: cells for c in range(width) if any(cells := [row.cell(c) for row in rows]) or titles[c]}
    wanted = [_find_column(path, titles, name, "a parameter") for name in names or ()]
    others = {column: cells for column, cells in columns.items() if column not in wanted}
    key = None if first_id is not None else _id_column(path, titles, others, id_column)
    ids = [str(n + (first_id or 0)) for n in range(len(rows))] if key is None else _ids(path, rows, key)
    decimal = decimal or decimal_mark(cell for cells in columns.values() for cell in cells)
    reasons = {
        column: _why_not_a_parameter(titles[column], cells) or ("not a listed parameter" if names else "")
        for column, cells in others.items()
        if column != key
    }
    reasons |= {column: "" for column in reasons if names is None and titles[column] in choices}
    if names is None:
        wanted = [column for column, reason in reasons.items() if not reason]
        names = [titles[column] for column in wanted]
        _refuse_repeated_names(path, header, names)
    limits.refuse_above(limits.PARAMETERS, len(names), "parameters", path, "List fewer in [parameters].")
    table = Table(
        path,
        ids,
        None if key is None else titles[key],
        list(names),
        np.empty((len(rows), len(names))),
        [row.line for row in rows],
        {titles[column] or f"column {column + 1}": reason for column, reason in reasons.items() if reason},
        {
            titles[column]: labels
            for column, reason in reasons.items()
            if reason in ("text", "boolean") and titles[column] and titles.count(titles[column]) == 1
            if (labels := _few_labels(columns[column]))
        },
    )
    for place, column in enumerate(wanted):
        cells = columns[column]
        if stated := choices.get(table.names[place]):
            table.values[:, place] = _indices(table, place, cells, stated, decimal)
        else:
            table.values[:, place] = [_value(table, row, place, cell, decimal) for row, cell in enumerate(cells)]
    return table


def read_parameter_rows(path: Path | str, space: ParameterSpace) -> Table:
    """A table with a column for each parameter of `space`, and all its values within it."""
    table = read_table(path, space.names, choices=space.choices)
    table.refuse_outside(space, "The emulator knows nothing beyond it: change or remove the row.")
    return table


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _find_column(path: Path, titles: list[str], name: str, purpose: str) -> int:
    found = [place for place, title in enumerate(titles) if title == name]
    found = found or [place for place, title in enumerate(titles) if folded(title) == folded(name)]
    if len(found) > 1:
        raise InputError(f"{path}: {len(found)} columns are named '{name}'. Rename or remove all but one.")
    if not found:
        nearest = get_close_matches(name, titles, n=1, cutoff=0)[0]
        raise InputError(
            f"{path}: there is no column '{name}' for {purpose}; the nearest is '{nearest}'. Add it, or "
            f"use one of its names: {listing(list(filter(None, titles)), 20)}."
        )
    return found[0]


def _id_column(path: Path, titles: list[str], columns: dict[int, list[str]], stated: str | None) -> int | None:
    if stated is not None:
        return _find_column(path, titles, stated, "ensemble.id_column")
    if any(folded(titles[column]) == "id" for column in columns):
        return _find_column(path, titles, "id", "the ids")
    likely = [
        column
        for column, cells in columns.items()
        if ID_LIKE.fullmatch(titles[column])
        and (len(set(cells)) > len(cells) / 2)
        and not any(is_number(cell) and not plain_id(cell).isdigit() for cell in cells)
    ]
    likely = [column for column in likely if titles[column]] or likely
    if len({tuple(map(id_key, columns[column])) for column in likely}) > 1:
        raise InputError(
            f"{path}: the run ids could be in any of the columns "
            f"{listing([titles[column] for column in likely])}. Name one with ensemble.id_column."
        )
    return likely[0] if likely else None


def _ids(path: Path, rows: list[Row], column: int) -> list[str]:
    ids = [plain_id(unescaped(row.cell(column))) for row in rows]
    seen: dict[str, int] = {}
    for row, run_id in zip(rows, ids, strict=True):
        if not run_id:
            raise InputError(f"{path}, line {row.line}: the id is empty. Fill it in, or remove the row.")
        if (first := seen.setdefault(id_key(run_id), row.line)) != row.line:
            raise InputError(
                f"{path}, line {row.line}: the id {run_id} is a duplicate of that on line {first}. "
                "Give each run one row."
            )
    return ids


def _why_not_a_parameter(title: str, cells: list[str]) -> str:
    """Empty for a column of varying numbers. One with a few faulty cells passes, to be refused by row."""
    filled = [cell for cell in cells if not NO_VALUE.fullmatch(cell)]
    numbers = [cell for cell in filled if is_number(cell)]
    if not filled:
        return "text" if any(cells) else "empty"
    if {cell.lower() for cell in filled} <= BOOLEANS.keys():
        return "boolean"
    if 2 * len(numbers) < len(filled):
        dressed = {cell for cell in filled if _DRESSED_NUMBER.fullmatch(cell)}
        return "" if len(dressed) > 2 and 2 * (len(dressed) + len(numbers)) > len(filled) else "text"
    if not title:
        return "no name"
    distinct = {parse_number(cell, ".") for cell in set(numbers)}
    if len(distinct) == 1:
        return "constant"
    if distinct == {0, 1} and len(numbers) > 3:
        return "boolean"
    return "an id" if folded(title) == "id" or (ID_LIKE.fullmatch(title) and all(map(str.isdigit, cells))) else ""


def _few_labels(cells: list[str]) -> tuple[Label, ...]:
    """The labels of a text or boolean column in which every row has one, and they repeat; else none."""
    distinct = sorted({unescaped(cell) for cell in cells}, key=natural_order)
    # "none" is as good a label as "weertman".
    if any(not cell.isprintable() or (NO_VALUE.fullmatch(cell) and cell.lower() != "none") for cell in distinct):
        return ()
    labels: tuple[Label, ...] = tuple(dict.fromkeys(map(_plain_label, distinct)))
    if {cell.lower() for cell in distinct} == {"true", "false"}:
        labels = (False, True)
    return labels if 2 <= len(labels) <= min(_MOST_LABELS, len(cells) / 2) else ()


def _plain_label(cell: str) -> Label:
    """1 and 1.0 are one label, a number."""
    return int(number) if is_number(cell) and (number := parse_number(cell, ".")).is_integer() else cell


def _indices(table: Table, column: int, cells: list[str], labels: Sequence[Label], decimal: str | None) -> list[int]:
    found = {}
    for cell in dict.fromkeys(cells):
        row, text = cells.index(cell), unescaped(cell)
        spelt = text in labels or not is_number(cell)
        if (index := find_label(labels, text if spelt else _value(table, row, column, cell, decimal))) is None:
            fault = f"is {text[:40]!r}, which is not one" if cell else "is empty, and must be one"
            raise InputError(
                f"{table.where(row)}: {table.names[column]} {fault} of its choices: {listed(labels)}. Mend or "
                "remove the row; a new label needs runs of its own, and a place in `choices`."
            )
        found[cell] = index
    return [found[cell] for cell in cells]


def _refuse_repeated_names(path: Path, header: Row, names: list[str]) -> None:
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"{path}, line {header.line}: several columns are named {listing(repeated)}. Rename them.")


def _value(table: Table, row: int, column: int, cell: str, decimal: str | None) -> float:
    try:
        value = parse_number(cell, decimal) if is_number(cell) else np.nan
    except AmbiguousNumber:
        raise InputError(
            f"{table.where(row)}: in {table.names[column]} = {cell}, the mark could be a decimal one or "
            'group thousands. Set ensemble.decimal to "," or ".".'
        ) from None
    if not np.isfinite(value):
        fault = f"is '{cell[:40]}', not a plain, finite number" if cell else "is empty"
        raise InputError(
            f"{table.where(row)}: {table.names[column]} {fault}. Mend it or remove the row; if the "
            "column is no parameter, list those that are under [parameters]; if it holds labels, give its `choices`."
        )
    return value


def write_csv(path: Path | str, frame: pd.DataFrame) -> None:
    """Write the columns of `frame`, not its index, with every digit of each number.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_table` drops.
    """
    text = io.StringIO()
    names = [_escaped(str(name)) for name in frame.columns]
    # Quotes keep a name from reading as a comment, or as holding another delimiter.
    plain = all(re.fullmatch(r"[\w'][^;|\t]*", name) for name in names)
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_MINIMAL if plain else csv.QUOTE_ALL).writerow(names)
    rows = ([_escaped(cell) for cell in row] for row in frame.itertuples(index=False, name=None))
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    write_bytes(Path(path), text.getvalue().encode())


def _escaped(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    if re.fullmatch(r"0|[1-9][0-9]*", cell):
        return int(cell)
    return f"'{cell}" if _FORMULA.match(cell) else cell


def unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
