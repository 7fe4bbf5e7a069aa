"""The keys that say how to read a gridded file, shared by `[ensemble]` and `[observation]`."""

import datetime
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hpc_scdc.study.reading import Calendar, TimeUnits
from hpc_scdc.study.section import Section


class MapSettings(Section):
    variable: str | None = Field(None, description="The field's name in the file, in any letter case.")
    missing: Literal["zero", "unknown"] = Field("zero", description="What a masked cell means.")
    units: str | None = Field(None, description="The field's units, if the file states none or wrong ones.")
    fill_value: float | None = Field(
        None, allow_inf_nan=True, description="A value that marks masked cells but is not declared; `nan` if none does."
    )
    clip_negative: bool = Field(False, description="Read any negative value as 0, not only slight ones.")
    time: float | str | None = Field(
        None, description='The step to read: a year, a date ("2100-01-01"), or a time on the axis ("85 years").'
    )
    time_index: int | None = Field(None, description="Or its place, from 0; by default the last step.")
    time_units: TimeUnits = None
    calendar: Calendar = None
    axes: tuple[Literal["run", "time", "y", "x", "other"], ...] | None = Field(
        None, description='What each dimension is, if the file does not say: `["time", "x", "y"]`.'
    )
    y_order: Literal["ascending", "descending"] | None = Field(
        None, description="For a file without coordinates: `descending` if its first row is the top one."
    )
    coordinate_units: Literal["m", "km", "degrees"] | None = Field(
        None, description="The units of x and y, if the file states none or wrong ones."
    )
    projection: str | None = Field(
        None, description='The projection (`"EPSG:3031"`), if the file states none or a wrong one.'
    )

    @field_validator("time", mode="before")
    @classmethod
    def _date_as_text(cls, time: Any) -> Any:
        if isinstance(time, datetime.date):
            return time.isoformat()
        try:
            return float(time) if isinstance(time, str) else time
        except ValueError:
            return time

    @model_validator(mode="after")
    def _check_step(self) -> Self:
        if self.time is not None and self.time_index is not None:
            raise ValueError("give `time` or `time_index`, not both")
        return self

    def as_json(self, without: set[str]) -> dict[str, Any]:
        """The keys that differ from their defaults, so that a key added later makes nothing stale."""
        keys = self.model_dump(mode="json", exclude=without, exclude_defaults=True)
        return keys if self.fill_value is None else keys | {"fill_value": repr(self.fill_value)}
