"""How each kind of quantity is observed: `[observation]`, and a quantity's `observation`."""

import re
from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hpc_scdc.study.controls import label_text
from hpc_scdc.study.ensemble import rising
from hpc_scdc.study.maps import MapSettings
from hpc_scdc.study.reading import Calendar, Factor, Sheet, TimeUnits
from hpc_scdc.study.section import Section

ERROR_KEYS = {"error", "correlation", "margin", "model_error"}
"""They shape a posterior, and not the map on the model grid."""

# A real observation's error unless one is stated: about that of radar thickness and of satellite speeds.
DEFAULT_SHARE = 0.05


@dataclass(frozen=True)
class StatedError:
    """The observation's error with its defaults filled in: an `sd`, or a `share` of the value."""

    sd: float = 0.0
    share: float = 0.0
    correlation: float | None = None
    margin: int = 0
    model_error: float = 0.0


class Observing(Section):
    """The keys that every kind of observation has."""

    run: int | str | None = Field(
        None,
        description="The id of a run that stands in, then kept out of all training. A quantity's observation that "
        "names no source takes that of `[observation]`.",
    )
    error: float | str | None = Field(
        None,
        description="The error's standard deviation: a number in the quantity's units, a share of the value "
        '(`"5%"`), or the name of a map or column in the file. By default `"5%"`; but 0 for a run, and for a map '
        "under `paper`.",
    )
    model_error: float | None = Field(
        None,
        ge=0,
        description="The sd of the simulator's own error, in the quantity's units. Unless it is stated, it is "
        "inferred for a map or a series, and a scalar has none.",
    )
    factor: Factor = None
    under: dict[str, str] | None = Field(
        None, description='The label of each control that reality had: `{ scenario = "rcp45" }`.'
    )

    @field_validator("under", mode="before")
    @classmethod
    def _labels_as_text(cls, under: Any) -> Any:
        return {name: label_text(label) for name, label in under.items()} if isinstance(under, dict) else under

    @field_validator("error", mode="before")
    @classmethod
    def _check_error(cls, error: Any) -> Any:
        if isinstance(error, str) and re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", error.strip()):
            error = float(error)
        if isinstance(error, str) and error.rstrip().endswith("%"):
            usable = bool(re.fullmatch(r"(\d+\.?\d*|\.\d+) ?%", error.strip()))
        else:
            usable = error != "" and not isinstance(error, bool) and not (isinstance(error, int | float) and error < 0)
        if not usable:
            raise ValueError('give a number from 0, a share such as "5%", or the name of a variable')
        return error

    @model_validator(mode="after")
    def _check_factor(self) -> Self:
        if self.run is not None and self.factor is not None:
            raise ValueError("a run is in the runs' units already; remove `factor`")
        return self

    @property
    def share(self) -> float | None:
        """The error as a share of the value, if it was stated so."""
        if isinstance(self.error, str) and self.error.rstrip().endswith("%"):
            return float(self.error.rstrip()[:-1]) / 100
        return None

    @property
    def error_variable(self) -> str | None:
        """The name of the file's error map or column, if the error was stated so."""
        return self.error if isinstance(self.error, str) and self.share is None else None

    @property
    def sd_and_share(self) -> tuple[float, float]:
        share = DEFAULT_SHARE if self.error is None and self.run is None else self.share or 0.0
        return self.error if isinstance(self.error, float) else 0.0, share

    def error_keys(self) -> dict[str, Any]:
        """As a plan records them. A key that came later counts only where it is given, and so makes nothing stale."""
        return self.model_dump(
            mode="json", include=ERROR_KEYS - ({"model_error"} if self.model_error is None else set())
        )


class FileObserving(Observing):
    file: str | None = Field(None, description="The file of observations.")
    sheet: Sheet = None
    time_column: str | None = Field(None, description="The table's column of times, if it is not clear.")
    period: tuple[float, float] | None = Field(
        None, description="The first and last time that count, in years, of a series, of points or of maps in time."
    )
    error_file: str | None = Field(None, description="The file that holds what `error` names, if that is not `file`.")
    error_sigmas: float | None = Field(
        None,
        gt=0,
        description="How many standard deviations the column or map of errors holds. By default what its name says, "
        "as `2sigma` or `95%` does, and otherwise 1.",
    )

    @field_validator("period")
    @classmethod
    def _check_period(cls, period: tuple[float, float] | None) -> tuple[float, float] | None:
        return rising(period)

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.file is None) == (self.run is None):
            raise ValueError("give exactly one of `file` and `run`")
        if self.run is not None and self.error_variable:
            raise ValueError('a run has no error map; give `error` as a number, or a share such as "5%"')
        if (self.error_file or self.error_sigmas) and not self.error_variable:
            raise ValueError("`error_file` and `error_sigmas` are for a column or map of errors; name it with `error`")
        return self


class ObservationSettings(MapSettings, FileObserving):
    file: str | None = Field(
        None, description="The observed map; or scattered points, with `x` and `y` or `lon` and `lat`."
    )
    variable: str | None = Field(None, description="The field's or column's name; by default the runs'.")
    x_column: str | None = Field(None, description="The points' x or longitude, if its name is not understood.")
    y_column: str | None = Field(None, description="The points' y or latitude, likewise.")
    missing: Literal["zero", "unknown"] = Field("unknown", description="What a masked cell means.")
    correlation: float | None = Field(
        None,
        ge=0,
        description="The error's correlation length in km (in cells if the grid has no coordinates). "
        "0 makes errors independent. By default a twentieth of the domain's longer side, and 0 for points.",
    )
    margin: int | None = Field(
        None,
        ge=0,
        le=20,
        description="How many of the model's cells the ice margin may be off in the observation. By default "
        "0: a margin that the simulator misplaces is part of its model error.",
    )
    times: tuple[float, ...] | None = Field(
        None,
        min_length=1,
        description="For a map in time, the years that are observed: of a `run`, or of a file that states none.",
    )
    min_coverage: float = Field(
        0.5, ge=0, le=1, description="A model cell is unknown if less than this share of it is observed."
    )

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        if (self.x_column is None) != (self.y_column is None):
            raise ValueError("give both `x_column` and `y_column`, or neither")
        return self

    def stated_error(self) -> StatedError:
        return StatedError(*self.sd_and_share, self.correlation, self.margin or 0, self.model_error or 0.0)


class SeriesObservation(FileObserving):
    file: str | None = Field(None, description="The observed series: a table with a row a time, or netCDF.")
    variable: str | None = Field(None, description="Its column or variable, if it is not clear.")
    time_units: TimeUnits = None
    calendar: Calendar = None
    units: str | None = Field(None, description="Its units, if the file states none or wrong ones.")
    fill_value: float | None = Field(None, description="A value that marks gaps but is not declared.")
    cumulative: bool = Field(
        False,
        description="Both sides count from the first time observed in the period, and errors add up. A rate is summed, "
        "if the runs give a total.",
    )
    correlation: float | None = Field(
        None, ge=0, description="The errors' correlation time, in years. By default they are independent."
    )


class ScalarObservation(Observing):
    value: float | None = Field(None, description="The observed value.")
    range: tuple[float, float] | None = Field(
        None, description="Or the bounds that it lies within, each value between them being as likely."
    )
    error: float | str | None = Field(
        None,
        description='The error\'s standard deviation: a number, or a share of the value. By default `"5%"` of a '
        "`value`, and otherwise 0.",
    )
    units: str | None = Field(None, description="The units of these numbers, if they are not the runs'.")

    @field_validator("range")
    @classmethod
    def _check_range(cls, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
        return rising(bounds)

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if [self.value, self.range, self.run].count(None) != 2:
            raise ValueError("give exactly one of `value`, `range` and `run`")
        if self.error_variable:
            raise ValueError('give `error` as a number, or a share such as "5%"')
        if self.value == 0 and self.sd_and_share[1] and not self.model_error:
            raise ValueError("a share of the value 0 is no error at all; give `error` as a number")
        return self

    @property
    def sd_and_share(self) -> tuple[float, float]:
        return (0.0, 0.0) if self.range and self.error is None else super().sd_and_share
