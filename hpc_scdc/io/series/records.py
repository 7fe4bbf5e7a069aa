"""What the readers of series, scalars and points give."""

from dataclasses import dataclass, field

import numpy as np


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
