"""One region's observation from a table of several: with a column for each region, or a column that names them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.opening import is_table
from hpc_scdc.io.ids import listing, plain_id
from hpc_scdc.io.series import tabular
from hpc_scdc.io.series.measured import to_readings
from hpc_scdc.io.series.observed import errors_at, series_readings
from hpc_scdc.io.series.records import Column, Readings, Request
from hpc_scdc.io.series.single import requested_columns
from hpc_scdc.io.tables.columns import Columns
from hpc_scdc.io.tables.rows import folded
from hpc_scdc.study.observation import SeriesObservation

PLACEHOLDER = "{region}"
_REGION = r"(?:region|basin)s?"
_NAMING = rf"{_REGION}(?: (?:id|name|number|no))?"


@dataclass(frozen=True)
class RegionalTable:
    """Read once for all regions."""

    columns: Columns
    errors: Columns | None
    """The `error_file`."""
    settings: SeriesObservation
    hint: str
    """The quantity's name."""

    @classmethod
    def read(
        cls, path: Path, settings: SeriesObservation, hint: str, error_path: Path | None, usual_sheet: str | None
    ) -> "RegionalTable":
        request = replace(Request.of("observation", settings, hint, usual_sheet), variable=None, error=None)
        tables = []
        for each in filter(None, (path, error_path)):
            if not is_table(each):
                raise InputError(
                    f"{each} is no table. Give the values as one, with a column for each region or a column "
                    "called `region`."
                )
            tables.append(requested_columns(each, request if each is path else request.for_error_file()))
        return cls(tables[0], tables[1] if error_path else None, settings, hint)

    def unmatched(self, labels: Sequence[str]) -> list[str]:
        """A remark on the rows that name none of the regions with these `labels`, as a misspelt one does."""
        wanted, naming = set(map(_plain, labels)), _titled(self.columns, [_NAMING])
        rows = zip(*(self.columns.cells[column] for column in naming), strict=True)
        others = [repr(cells[0][:40]) for cells in rows if wanted.isdisjoint(map(_plain, cells))]
        names = listing(list(dict.fromkeys(others)))
        return [f"{len(others):,} rows are of none of the regions, and are left out: {names}"] * bool(others)

    def readings(self, labels: Sequence[str], units: str, time: np.ndarray | None, alone: bool) -> Readings | None:
        """Of the region with any of these `labels`, or None if the table lacks it.

        `units` and `time` are the runs'. The table need not name a region that is `alone`.
        """
        request, path = Request.of("observation", self.settings, self.hint), self.columns.path
        own = replace(request, error=None) if self.errors else request
        if (found := _of_region(self.columns, labels, own, time is not None, alone)) is None:
            return None
        years, values, errors = found
        if not (rows := np.flatnonzero(np.isfinite(values.values))).size:
            return None
        if self.errors:
            other = _of_region(self.errors, labels, request.for_error_file(), time is not None, alone, True)
            if other is None:
                raise InputError(f"{self.errors.path} has no errors for the region {labels[0]}. Add them.")
            errors = errors_at(years, self.errors.path, *other[:2])
        if time is not None:
            return series_readings(path, years, (values, errors), self.settings, units, time, request)
        if rows.size > 1:
            raise InputError(
                f"{path} has {rows.size} values for {labels[0]}, which is one number. Keep one; or observe a quantity "
                "that has times."
            )
        return to_readings(path, np.zeros(1), rows, (values, errors), units, self.settings, request)


def _of_region(
    columns: Columns, labels: Sequence[str], request: Request, timed: bool, alone: bool, of_errors: bool = False
) -> tuple[np.ndarray, Column, Column | None] | None:
    """Its years (0 without times), values and errors."""
    if naming := _titled(columns, [_NAMING]):
        wanted = set(map(_plain, labels))
        rows = [
            row for row in range(len(columns.lines)) if any(_plain(columns.cells[c][row]) in wanted for c in naming)
        ]
        if not rows:
            return None
        columns = columns.only(rows)
    elif value := _value_title(columns, labels, request, of_errors):
        request = replace(request, variable=value, error=_error_title(columns, labels, value, request.error))
    elif not alone:
        return None
    times = tabular.time_column(columns, request)
    if timed and times is None:
        raise tabular.no_times(columns, request)
    years = (
        tabular.column_years(columns, times, request) if timed and times is not None else np.zeros(len(columns.lines))
    )
    return years, *tabular.values_and_errors(columns, request, [times, *naming])


def _value_title(columns: Columns, labels: Sequence[str], request: Request, of_errors: bool) -> str | None:
    """A region's column is called by its label, alone or beside the quantity's name or the word "region"."""
    if request.variable:
        patterns = [_beside(label, request.variable) for label in labels]
        patterns += [re.escape(_plain(label)) for label in labels if of_errors]
    else:
        patterns = [f"{re.escape(_plain(label))}|{_beside(label, request.hint)}" for label in labels]
        patterns += [f"{_REGION} ?0*{re.escape(_plain(label))}" for label in labels]
    return _only(columns, _titled(columns, patterns), labels)


def _error_title(columns: Columns, labels: Sequence[str], value: str, error: str | None) -> str | None:
    """The region's own column of errors, or else one for all."""
    if error is None:
        return None
    names = (*labels, columns.name(columns.titles.index(value)))
    found = _only(columns, _titled(columns, [_beside(name, error) for name in names]), labels)
    return found or error.replace(PLACEHOLDER, labels[0])


def _beside(label: str, word: str) -> str:
    forms = [word.replace(PLACEHOLDER, label)] if PLACEHOLDER in word else [f"{label} {word}", f"{word} {label}"]
    return "|".join(re.escape(_plain(form)) for form in forms)


def _plain(text: str) -> str:
    """Letter case, zero padding and the choice of space or underscore do not count."""
    return folded(plain_id(text).replace("_", " "))


def _titled(columns: Columns, patterns: list[str]) -> list[int]:
    pattern = re.compile("|".join(patterns))
    return [column for column in range(len(columns.titles)) if pattern.fullmatch(_plain(columns.name(column)))]


def _only(columns: Columns, found: list[int], labels: Sequence[str]) -> str | None:
    if len(found) > 1:
        raise InputError(
            f"{columns.path}: the region {labels[0]} could be any of the columns {columns.listed(found)}. Name them "
            f'with observation.variable, as in "{PLACEHOLDER} mass".'
        )
    return columns.titles[found[0]] if found else None
