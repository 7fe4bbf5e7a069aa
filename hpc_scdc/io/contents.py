"""What a file could give, for a first study: its maps, series, scalars and points, told from their layout."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from hpc_scdc.io.gridded.axes import axis_of, is_coordinate
from hpc_scdc.io.gridded.containers import Container, Variable, reading
from hpc_scdc.io.gridded.decoding import decode
from hpc_scdc.io.gridded.opening import is_table, open_container
from hpc_scdc.io.ids import id_key
from hpc_scdc.io.series import layouts, points, stored, tabular
from hpc_scdc.io.series.records import Request
from hpc_scdc.io.series.single import lone_number
from hpc_scdc.io.tables.cells import table_bytes
from hpc_scdc.io.tables.columns import Columns, read_columns
from hpc_scdc.io.tables.headers import find_titles
from hpc_scdc.io.tables.table import Table
from hpc_scdc.io.tables.workbooks import Wanted, sheets_of_tables

Kind = Literal["map", "series", "scalar", "points"]
_MOST_SAMPLED = 1_000_000  # Cells. A file may hold fifty maps, and a guess should take a second.
_FEWEST_TIMES = 3  # Two titles such as "rate_1" and "rate_2" are more likely two scalars.


@dataclass(frozen=True)
class Item:
    kind: Kind
    variable: str | None
    """None if the file gives it no name."""
    units: str = ""
    of_all_runs: bool = False
    description: str = ""
    sheet: str | None = None
    """Of a workbook with several tables."""


def contents(path: Path, table: Table) -> list[Item]:
    """`table` is the parameter table, by whose ids a file of all runs is known."""
    if not is_table(path):
        with open_container(path) as container, reading(path):
            return list(_stored_items(container, len(table.ids)))
    if lone_number(path):
        return [Item("scalar", None)]
    with reading(path):
        sheets = sheets_of_tables(path, table_bytes(path, "Thin it out."), find_titles)
    return [
        replace(item, sheet=sheet)
        for sheet in (sheets if sheets[1:] else [None])
        for item in _table_items(read_columns(path, Wanted(sheet), one_series=True), table)
    ]


def could_hold_parameters(path: Path) -> bool:
    """Whether a table has several rows, and neither times nor places."""
    if lone_number(path):
        return False
    columns = read_columns(path)
    timed = tabular.time_column(columns, Request("ensemble", None, "")) is not None
    # Parameters may be called p1, p2 and p3.
    wide = any(
        not stem or (len(titles) >= _FEWEST_TIMES and all(abs(float(year)) > 999 for year in titles.values()))
        for stem, titles in layouts.titles_by_stem(columns, None).items()
    )
    return len(columns.lines) > 1 and not (timed or wide or points.coordinate_columns(columns))


def sample(path: Path, item: Item) -> np.ndarray | None:
    """One run's values, of a map at its last step. None where that is not quick."""
    if item.variable is None or item.of_all_runs or is_table(path):
        return None
    with open_container(path) as container, reading(path):
        variable = container.find(item.variable, "")
        if not variable.shape:
            return decode(variable, variable.read().ravel())
        time = axis_of(container, variable, "time") if item.kind == "map" else None
        sizes = [1 if time and place == time[0] else size for place, size in enumerate(variable.shape)]
        if not 0 < min(variable.shape) <= math.prod(sizes) <= _MOST_SAMPLED:
            return None
        index = tuple(slice(whole - size, whole) for whole, size in zip(variable.shape, sizes, strict=True))
        return decode(variable, variable.read(index).ravel())


def _table_items(columns: Columns, table: Table) -> list[Item]:
    times = tabular.time_column(columns, Request("ensemble", None, ""))
    places = points.coordinate_columns(columns)
    ids = None if places or not columns.titled else layouts.id_column(columns, table, None)
    free = [c for c in range(len(columns.titles)) if c not in (ids, times, *places) and columns.holds_numbers(c)]
    dated = tabular.date_parts(columns, times).values()
    free = [column for column in free if not tabular.is_id_title(columns.titles[column]) and column not in dated]

    def each(kind: Kind, of_all_runs: bool) -> list[Item]:
        return [Item(kind, columns.titles[c], columns.units[c], of_all_runs, columns.legend.get(c, "")) for c in free]

    if places:
        return each("points", False)
    stems = {s: own for s, own in layouts.titles_by_stem(columns, ids).items() if len(own) >= _FEWEST_TIMES or not s}
    if times is None:
        free = [column for column in free if not any(column in titles for titles in stems.values())]
        wide = [Item("series", stem or None, columns.units[min(own)], True) for stem, own in stems.items()]
        return wide + each("scalar", len(columns.lines) > 1)
    if ids is not None and 1 < len(set(columns.cells[ids])) < len(columns.lines):
        return each("series", True)
    known = set(map(id_key, table.ids))
    across = [columns.name(column) for column in free] + [end for own in stems.values() for end in own.values()]
    if free and (sum(id_key(name) in known for name in set(across)) > max(len(free) / 2, 1) or "" in stems):
        return [Item("series", None, columns.units[free[0]], True)]
    return each("series", False)


def _stored_items(container: Container, runs: int) -> Iterator[Item]:
    aside = {v.text(name) for v in container.variables.values() for name in ("bounds", "grid_mapping")}
    for name, variable in container.variables.items():
        helper = name in aside or re.search(r"(bnds|bounds)$|^(crs|mapping|proj\w*)$", name, re.IGNORECASE)
        if variable.is_numeric and not helper and not is_coordinate(variable):
            kind, stacked = _kind(container, variable, runs)
            if kind:
                yield Item(kind, name, variable.text("units") or variable.text("unit"), stacked)


def _kind(container: Container, variable: Variable, runs: int) -> tuple[Kind | None, bool]:
    """And whether it has a dimension of runs."""
    if variable.mesh or variable.name in container.no_maps:
        stack = axis_of(container, variable, "run")
        return None if variable.name in container.no_maps else "map", bool(stack and variable.shape[stack[0]] > 1)
    if points.lies_at_points(container, variable):
        return "points", False
    long = stored.long_dimensions(variable)
    time, run = ((axis_of(container, variable, role) or [None])[0] for role in ("time", "run"))
    others = [place for place in long if place not in (time, run)]
    if run not in long and len(others) % 2:
        run = next((place for place in others if variable.shape[place] == runs), None)
        others = [place for place in others if place != run]
    if others:
        return "map" if len(others) == 2 else None, run in long
    return "series" if time in long else "scalar", run in long
