"""What the readers of series, scalars and points give."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from hpc_scdc.study.section import Section


@dataclass(frozen=True, eq=False)
class RunValues:
    """A series or a scalar of the runs that have it whole."""

    rows: np.ndarray
    """(run,): their rows in the parameter table, ascending."""
    values: np.ndarray
    """(run, time), or (run,) for a scalar: finite, in float64."""
    time: np.ndarray | None
    """(time,), ascending and in years: calendar years with their fraction, where the files have dates."""
    units: str
    """Empty if they are not stated."""
    remarks: list[str] = field(default_factory=list)
    """What was decided or left out, in plain sentences."""


@dataclass(frozen=True, eq=False)
class Readings:
    """An observed series, or observed points, in the runs' units. Gaps are left out, so that all is finite."""

    places: np.ndarray
    """(reading,) ascending times as in `RunValues`; or (reading, 2): y and x in the model grid's coordinates."""
    values: np.ndarray
    sd: np.ndarray | None
    """(reading,), if the error is a column."""
    remarks: list[str] = field(default_factory=list)
    times: np.ndarray | None = None
    """(reading,) in years, for the points of a map in time."""


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers as one file has them, in float64 and not finite in gaps."""

    name: str
    values: np.ndarray
    units: str
    description: str = ""


@dataclass(frozen=True, eq=False)
class Trace:
    """What the files hold of one run. Its `values` (step,) may have gaps, and its `time` is None for a scalar."""

    time: np.ndarray | None
    values: np.ndarray
    units: str


@dataclass(frozen=True, eq=False)
class Request:
    """What the study says of the numbers to read. `section` is "ensemble" or "observation", for messages."""

    section: str
    variable: str | None
    hint: str
    """The name to look for if no `variable` is stated."""
    units: str | None = None
    fill_value: float | None = None
    time_column: str | None = None
    error: str | None = None
    """The column or variable of errors."""
    time_units: str | None = None
    calendar: str | None = None
    sheet: str | None = None
    usual_sheet: str | None = None
    """The parameter table's, which is tried if nothing else tells."""
    remarks: list[str] = field(default_factory=list)
    """The readers add to it. They name no file, so that a thousand files give one remark."""

    @classmethod
    def of(cls, section: str, settings: Section, hint: str, usual_sheet: str | None = None) -> Self:
        """From the keys of a quantity, or of its observation."""
        names = ("variable", "units", "fill_value", "time_column", "time_units", "calendar", "sheet")
        keys = {name: getattr(settings, name) for name in names}
        return cls(section, hint=hint, error=getattr(settings, "error_variable", None), usual_sheet=usual_sheet, **keys)

    def for_error_file(self) -> Self:
        """For the second file, whose values are the errors."""
        return replace(self, variable=self.error, error=None, sheet=None, usual_sheet=self.sheet or self.usual_sheet)

    def remark(self, text: str) -> None:
        if text not in self.remarks:
            self.remarks.append(text)

    @property
    def fill_values(self) -> tuple[float, ...]:
        return () if self.fill_value is None else (self.fill_value,)
