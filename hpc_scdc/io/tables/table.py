"""Tables of runs: ids and named columns of numbers or labels, read from what people save and written as CSV."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.ids import id_key, listing, natural_order, plain_id, respelt
from hpc_scdc.io.tables import identity
from hpc_scdc.io.tables.cells import Cells, read_cells
from hpc_scdc.io.tables.identity import ID_LIKE, MAYBE_ID, Runs
from hpc_scdc.io.tables.numbers import AmbiguousNumber, decimal_mark, is_number, parse_number
from hpc_scdc.io.tables.rows import NO_VALUE, Row, folded
from hpc_scdc.parameters.labels import BOOLEANS, Label, find_label, listed
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.storage.atomic import write_bytes

if TYPE_CHECKING:
    import pandas as pd

_MOST_LABELS = 24  # More than the climate models of any intercomparison; beyond it, text is a note or a name.
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")  # What a spreadsheet would run.
# Such as "(5.2)", "5.2-", "5.2 m/yr" or "5.2 # run 7": a parameter that must not be lost as text.
_DRESSED_NUMBER = re.compile(
    r"\([\d.,]+\)|[\d.,]+-|[-+]?[\d.,]+([eE][-+]?\d+)?( ?%| [^\W\d]+([/ ][^\W\d]+)?(\^?-?\d)?|\s*(#|!|//| %).*)"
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
    remarks: list[str]
    struck: list[int]
    """The lines of rows that are commented out."""
    given: Callable[[Runs], Table] | None
    """Reads it again knowing what the runs are called, if that could change its ids."""
    titles: dict[str, str] = field(default_factory=dict)
    """By name, in the order of the columns: how the file spells each."""
    parts: tuple[Table, ...] = ()
    """The tables that it is joined from, if there are several. Its `path` is the first one's."""
    settings: list[dict[str, str]] = field(default_factory=list)
    """Each row's label of each control that is a column. Empty if none is."""
    wanted: Mapping[str, str] = field(default_factory=dict)
    """Runs are joined to only the rows that have these labels."""

    @classmethod
    def end_to_end(cls, parts: Sequence[Table]) -> Table:
        """The rows of tables that have the same `names`."""
        if len(parts) == 1:
            return parts[0]
        seen: dict[str, Table] = {}
        for part in parts:
            for row, run in enumerate(part.ids):
                if (other := seen.setdefault(id_key(run), part)) is not part:
                    raise InputError(f"{part.where(row)}: {other.path} has that id too. Give each run its own.")
        return replace(
            parts[0],
            ids=[run for part in parts for run in part.ids],
            values=np.vstack([part.values for part in parts]),
            lines=[line for part in parts for line in part.lines],
            settings=[setting for part in parts for setting in part.settings],
            remarks=list(dict.fromkeys(remark for part in parts for remark in part.remarks)),
            struck=[],
            given=None,
            parts=tuple(parts),
        )

    def part(self, number: int, count: int) -> Table:
        """The table for one of `count` files that each hold several runs: its own, if there is one for each."""
        return self.parts[number] if len(self.parts) == count else self

    def is_wanted(self, row: int) -> bool:
        own = self.settings[row] if self.settings else {}
        return all(own.get(name, label) == label for name, label in self.wanted.items())

    def where(self, row: int) -> str:
        paths = [part.path for part in self.parts for _ in part.ids]
        return f"{paths[row] if paths else self.path}, line {self.lines[row]} (id {self.ids[row]})"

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
    runs: Runs = (),
    controls: Mapping[str, Sequence[str]] | None = None,
) -> Table:
    """The columns `names`, in that order and spelling; by default every varying column of numbers.

    The columns in `choices` hold those labels. Names match in any letter case. The ids are the column "id", or one
    named like "run", or one that counts or names the `runs`, or else the rows' numbers from `first_id` (0).
    Any column that is named like one of the `controls` holds those labels, and gives the rows' `settings`.
    """
    path, choices = Path(path), choices or {}
    read = read_cells(path, sheet, [*(names or ()), *filter(None, [id_column])])
    header, rows = read.header, read.rows
    keys: dict[str, Any] = {"id_column": id_column, "first_id": first_id, "decimal": decimal, "sheet": sheet}
    again = partial(read_table, path, names, choices=choices, controls=controls, **keys)
    limits.refuse_above(limits.RUNS, len(rows), "rows", path, "Use fewer.")
    width = max(row.width for row in (header, *rows))
    titles = [unescaped(header.cell(column)) for column in range(width)]
    columns = {c: cells for c in range(width) if any(cells := [row.cell(c) for row in rows]) or titles[c]}
    present = [name for name in controls or () if folded(name) in map(folded, titles)]
    labels = {name: columns.pop(_find_column(path, titles, name, "a control")) for name in present}
    wanted = [_find_column(path, titles, name, "a parameter") for name in names or ()]
    others = {column: cells for column, cells in columns.items() if column not in wanted}
    _refuse_on_its_side(path, titles, columns, runs)
    numbering = id_column if first_id is None else first_id
    key, ids, remarks, unsettled = _numbering(path, read, titles, columns, wanted, numbering, runs)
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
            titles[column]: few
            for column, reason in reasons.items()
            if reason in ("text", "boolean") and titles[column] and titles.count(titles[column]) == 1
            if (few := _few_labels(columns[column]))
        },
        remarks,
        read.struck,
        (lambda known: again(runs=known)) if unsettled and not runs else None,
        {name: titles[column] for column, name in sorted(zip(wanted, names, strict=True))},
    )
    for place, (name, column) in enumerate(zip(table.names, wanted, strict=True)):
        cells = columns[column]
        if stated := choices.get(name):
            table.values[:, place] = _indices(table, name, cells, stated, decimal)
        else:
            table.values[:, place] = [_value(table, row, name, cell, decimal) for row, cell in enumerate(cells)]
    if not (controls and labels):
        return table
    spelt = [[controls[n][i] for i in _indices(table, n, cells, controls[n], decimal)] for n, cells in labels.items()]
    return replace(table, settings=[dict(zip(labels, row, strict=True)) for row in zip(*spelt, strict=True)])


def read_parameter_rows(path: Path | str, space: ParameterSpace) -> Table:
    """A table with a column for each parameter of `space`, and all its values within it."""
    table = read_table(path, space.names, choices=space.choices)
    table.refuse_outside(space, "The emulator knows nothing beyond it: change or remove the row.")
    return table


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


def _numbering(
    path: Path,
    cells: Cells,
    titles: list[str],
    columns: dict[int, list[str]],
    wanted: list[int],
    stated: str | int | None,
    runs: Runs,
) -> tuple[int | None, list[str], list[str], bool]:
    """The column of ids, the ids, remarks, and whether the runs' names could change them.

    `stated` is the column's name, or the first row's id.
    """
    rows, lines = cells.rows, [row.line for row in cells.rows]
    if isinstance(stated, int):
        return None, identity.row_numbers(path, lines, cells.struck, stated, runs), [], bool(cells.struck)
    if stated is not None:
        key = _find_column(path, titles, stated, "ensemble.id_column")
        return key, _ids(path, rows, key), [], False
    others = {column: own for column, own in columns.items() if column not in wanted}
    has_id = any(folded(titles[column]) == "id" for column in others)
    named = _find_column(path, titles, "id", "the ids") if has_id else identity.named_column(path, titles, others)
    found = [each for each in identity.candidates(titles, columns) if each.column != named]
    free = [each for each in found if each.column in others]
    if named is not None and titles[named].lower() not in identity.ROW_INDEX:
        ids = _ids(path, rows, named)
        return named, ids, identity.rival_remarks(path, titles[named], ids, free, runs), bool(free)
    varying = [c for c in others if c != named and not _why_not_a_parameter(titles[c], others[c])]
    free = [each for each in free if each.named or wanted or varying != [each.column]]
    order = list(map(str, range(len(rows)))) if named is None else list(map(plain_id, others[named]))
    chosen = identity.by_content(path, free, [each for each in found if each.column in wanted], order, runs)
    if named is not None and chosen is not None:
        (rival,) = (each for each in free if each.column == chosen)
        identity.refuse_counter_beside_index(path, titles[named], order, rival, runs)
    if (column := named if chosen is None else chosen) is not None:
        return column, _ids(path, rows, column), [], bool(found)
    identity.refuse_repeated_ids(path, titles, others, runs)
    named_like_ids = any(ID_LIKE.fullmatch(titles[column]) for column in others)
    ids = identity.row_numbers(path, lines, cells.struck, 0, runs)
    remark = "the runs' ids show that the rows which are commented out keep their numbers"
    remarks = [remark] * (ids != order) + identity.unsorted_remarks(path, free, runs)
    return None, ids, remarks, bool(found or cells.struck or named_like_ids)


def _refuse_on_its_side(path: Path, titles: list[str], columns: dict[int, list[str]], runs: Runs) -> None:
    across, first = titles[1:], next(iter(columns.values()), [])
    for known in runs[:1] if len(across) > len(first) and not any(map(is_number, first)) else ():
        if len(across) >= len(known) > 3 and set(known) <= set(respelt(across, known)):
            raise InputError(
                f"{path}: its columns, {listing(across, 3)}, are the runs. Save it with a row for each run."
            )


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
    counted = all(plain_id(cell).isdigit() for cell in cells)
    is_id = ID_LIKE.fullmatch(title) or (len(distinct) == len(cells) > 3 and MAYBE_ID.fullmatch(title))
    return "an id" if folded(title) == "id" or (counted and is_id) else ""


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


def _indices(table: Table, name: str, cells: list[str], labels: Sequence[Label], decimal: str | None) -> list[int]:
    found = {}
    for cell in dict.fromkeys(cells):
        row, text = cells.index(cell), unescaped(cell)
        spelt = text in labels or not is_number(cell)
        if (index := find_label(labels, text if spelt else _value(table, row, name, cell, decimal))) is None:
            fault = f"is {text[:40]!r}, which is not one" if cell else "is empty, and must be one"
            raise InputError(
                f"{table.where(row)}: {name} {fault} of its choices: {listed(labels)}. Mend or "
                "remove the row; a new label needs runs of its own, and a place in `choices`."
            )
        found[cell] = index
    return [found[cell] for cell in cells]


def _refuse_repeated_names(path: Path, header: Row, names: list[str]) -> None:
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"{path}, line {header.line}: several columns are named {listing(repeated)}. Rename them.")


def _value(table: Table, row: int, name: str, cell: str, decimal: str | None) -> float:
    try:
        value = parse_number(cell, decimal) if is_number(cell) else np.nan
    except AmbiguousNumber:
        raise InputError(
            f"{table.where(row)}: in {name} = {cell}, the mark could be a decimal one or "
            'group thousands. Set ensemble.decimal to "," or ".".'
        ) from None
    if not np.isfinite(value):
        fault = f"is '{cell[:40]}', not a plain, finite number" if cell else "is empty"
        raise InputError(
            f"{table.where(row)}: {name} {fault}. Mend it or remove the row; if the "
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
    columns = (each.tolist() if each.dtype.kind == "f" else map(_escaped, each) for _, each in frame.items())
    rows = zip(*columns, strict=True)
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
