"""Match the runs that were found, as files or in one file, to the rows of the parameter table."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.ids import id_key, listing, names_of_files, natural_order, respelt
from hpc_scdc.io.tables.identity import ROW_INDEX, Runs
from hpc_scdc.io.tables.table import Table

T = TypeVar("T")
_DECIMAL = re.compile(r"\d+[.p]\d{1,12}(?!\d)")
_FEWEST_VALUES = 4  # Fewer may be a parameter's by chance.


class OtherIds(InputError):
    """The runs show that the table's ids are others than it seemed. Reading it again with `runs` mends that."""

    def __init__(self, message: str, runs: Runs = ()) -> None:
        super().__init__(message)
        self.runs = runs


@dataclass(frozen=True)
class Match:
    rows: dict[str, int]
    """By the run's key, in the table's order."""
    without_run: list[str]
    without_row: list[str]
    remarks: list[str]


def match_runs(source: object, keys: Collection[str], table: Table, stated: bool, files: Sequence[Path] = ()) -> Match:
    """`keys` are the runs', as `id_key` gives them. `stated` is true if the study says how the table is numbered."""
    remarks = []
    if table.given is not None:
        runs = [set(keys), *names_of_files(files)]
        if (again := table.given(runs)).ids != table.ids or again.id_column != table.id_column:
            raise OtherIds(f"{table.path}: its ids are not the runs'. Name them with ensemble.id_column.", runs)
        remarks += again.remarks
    own, theirs = _in_one_spelling(table.ids, list(keys))
    rows = {theirs[key]: row for row, key in enumerate(own) if key in theirs}
    without_run = [table.ids[row] for row, key in enumerate(own) if key not in theirs and table.is_wanted(row)]
    without_row = [key for key in keys if key not in rows]
    if not rows:
        raise InputError(
            f"{source}: none of its run ids ({listing(without_row, 4)}) is in {table.path} ({listing(table.ids, 4)}). "
            "Spell them alike, mend {id} in ensemble.files, or name the right column with ensemble.id_column."
        )
    if other := next(((key, row) for key, row in rows.items() if key != id_key(table.ids[row])), None):
        remarks.append(f"the ids are spelt differently: the table's '{table.ids[other[1]]}' is the run '{other[0]}'")
    if not stated:
        _refuse_shifted(source, table, own, theirs)
        _refuse_other_values(table, {path: rows[key] for key, path in zip(keys, files, strict=False) if key in rows})
        if table.id_column is None and without_run and without_run == table.ids[-len(without_run) :][-2:]:
            remarks.append(
                f"Caution: the rows have no ids, and just the last have no run. If line {table.lines[0]} holds "
                "defaults or a control and is no run, every run has the wrong row: remove it. Otherwise set "
                "ensemble.first_id = 0"
            )
    rows = {key: row for key, row in rows.items() if table.is_wanted(row)}
    if not rows:
        labels = ", ".join(f"{name} = {label}" for name, label in table.wanted.items())
        raise InputError(
            f"{source}: it has none of the runs with {labels} ({listing(without_run, 4)}). Add them, or remove the "
            "label from its `choices` and its rows from the table."
        )
    return Match(rows, sorted(without_run, key=natural_order), without_row, remarks)


def of_several_files(names: Sequence[object], runs: Sequence[Mapping[str, T]]) -> dict[str, T]:
    """The `runs` of files that each hold several, by key."""
    homes: dict[str, object] = {}
    for name, own in zip(names, runs, strict=True):
        for key in own:
            if (other := homes.setdefault(key, name)) != name:
                raise InputError(f"{other} and {name} both have a run {key}. Give each run an id of its own.")
    return {key: each for own in runs for key, each in own.items()}


def _in_one_spelling(ids: list[str], keys: list[str]) -> tuple[list[str], dict[str, str]]:
    """The table's keys, and the runs' own keys by theirs. Only one side is ever respelt."""
    plain = list(map(id_key, ids))
    if keys and 2 * len(set(plain) & set(keys)) <= min(len(plain), len(keys)):
        ways = ((respelt(ids, set(keys)), keys), (plain, respelt(keys, set(plain))))
        plain, spelt = max(ways, key=lambda way: len(set(way[0]) & set(way[1])))
        return plain, dict(zip(spelt, keys, strict=True))
    return plain, {key: key for key in keys}


def _refuse_other_values(table: Table, rows: dict[Path, int]) -> None:
    """Where the files are named by a parameter's value, as melt_2.5.nc is, the 2 or the 5 may pass for an id."""
    found = [_DECIMAL.findall(str(path)) for path in rows]
    for written in zip(*found, strict=False) if len(set(map(len, found))) == 1 else ():
        if len(set(written)) < _FEWEST_VALUES:
            continue
        numbers = np.array([text.replace("p", ".") for text in written], dtype=float)
        digits = max(len(re.split(r"[.p]", text)[1]) for text in written)
        columns = dict(zip(table.names, np.abs(table.values.T).round(digits), strict=True))
        fitting = [name for name, own in columns.items() if not Counter(numbers.tolist()) - Counter(own.tolist())]
        if fitting and all(np.mean(columns[name][list(rows.values())] == numbers) < 0.5 for name in fitting):
            path, row = next(
                (p, r) for (p, r), n in zip(rows.items(), numbers, strict=True) if columns[fitting[0]][r] != n
            )
            raise InputError(
                f"{table.where(row)}: it is joined to {path}, whose name holds another row's {fitting[0]}. Add a "
                "column `id` with the part of each file's name that varies, and put {id} there in ensemble.files; or, "
                "if the join is right, confirm it with ensemble.id_column or ensemble.first_id."
            )


def _refuse_shifted(source: object, table: Table, own: list[str], theirs: Collection[str]) -> None:
    """Rows counted from 0 and runs counted from 1 would give every run its neighbour's parameters."""
    if not all(map(str.isdecimal, own)):
        return
    rows, runs = ({int(key[:30]) for key in keys if key.isdecimal()} for keys in (own, theirs))
    first, last, beyond, lowest = min(rows), max(rows), sorted(runs - rows), min(runs)
    if table.id_column is None:
        shifted = lowest > first
    else:
        shifted = (first not in runs and beyond == [last + 1]) or (last not in runs and beyond == [first - 1])
    if shifted:
        what = "rows, which have no ids, count" if table.id_column is None else f"column '{table.id_column}' counts"
        start = min(lowest, 1) if table.id_column is None and not beyond else lowest
        raise InputError(
            f"{table.path}: its {what} from {first}, but the runs of {source} count from {lowest}, so the ids may be "
            f"shifted. If the first row is run {start}, set ensemble.first_id = {start}; if it is run {first}, set "
            f"that. Otherwise name the column that has the right ids with ensemble.id_column."
        )
    # pandas and R number the rows that are left anew.
    counted = (table.id_column or "").lower() in ROW_INDEX and own == [str(first + n) for n in range(len(own))]
    struck = sum(line > table.lines[-1] for line in table.struck)
    if counted and beyond and beyond[-1] > last + struck and (last + 1 in runs or rows - runs):
        raise InputError(
            f"{table.path}: its {len(rows)} rows are only counted, and the runs of {source} go on to {beyond[-1]}, so "
            "a row may have been removed and the later ones shifted. Add a column `id`; or, if the rows are runs "
            f"{first}, {first + 1} and so on, set ensemble.first_id = {first}."
        )
    if counted and table.id_column is None:
        _refuse_stray_line(table, [first + row not in runs for row in range(len(own))])


def _refuse_stray_line(table: Table, without_run: list[bool]) -> None:
    """A line that counts or not, where a run is missing just as it would be if it were taken the other way."""
    lines = table.lines
    gaps = [row for row in range(1, len(lines)) if lines[row] > lines[row - 1] + 1]
    if rows := [row for row in gaps if without_run[row] and 2 * len(gaps) < len(lines)]:
        doubt = f"line {lines[rows[0]] - 1}: it holds no row, but may stand for the missing run {table.ids[rows[0]]}"
    elif without_run[-1] and len(table.names) > 1 and (table.values[0] == 1).all():
        doubt = f"line {lines[0]}: its ones may be units, since the last row has no run"
    elif without_run[-1] and len(table.names) > 1 and not table.values[0].any():
        doubt = f"line {lines[0]}: its zeros may be no run's, since the last row has no run"
    elif all(without_run[-2:]) and len(table.names) > 1 and _starts_with_bounds(table.values):
        doubt = f"line {lines[0]}: it and the next may be the parameters' bounds, since the last two rows have no run"
    elif without_run[-1] and len(table.names) > 1 and (np.diff(table.values[0]) == 1).all():
        doubt = f"line {lines[0]}: it may number the columns, since the last row has no run"
    else:
        return
    raise InputError(
        f"{table.path}, {doubt}. Add a column `id`; or, if the rows of numbers are runs 0, 1, 2 and so on, set "
        "ensemble.first_id = 0."
    )


def _starts_with_bounds(values: np.ndarray) -> bool:
    ends = np.array([values.min(axis=0), values.max(axis=0)])
    return len(values) > 2 and any(np.array_equal(values[:2], each) for each in (ends, ends[::-1]))
