"""Entries of `[quantities]` that are computed from a map, and not read from the runs."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import ConfigDict, Field, ValidationInfo, field_validator, model_validator

from hpc_scdc.study.ensemble import rising
from hpc_scdc.study.maps import MapSettings
from hpc_scdc.study.observation import ObservationSettings, ScalarObservation, SeriesObservation
from hpc_scdc.study.section import Section

OVER_TIME = ("change", "rate")
MODES = ("level", "trend", "curvature")
"""What is compared of an observed map in time. Each is a map, called `<name>_<mode>`."""


class MapFile(Section):
    file: str = Field(min_length=1, description="A gridded file, on any grid.")
    variable: str | None = Field(None, description="Its variable, if it has several maps.")
    reading: dict[str, Any] = Field(
        {}, description='Any keys that say how a map is read, as in `[ensemble]`: `{ projection = "EPSG:3031" }`.'
    )

    @field_validator("reading")
    @classmethod
    def _check_reading(cls, keys: dict[str, Any]) -> dict[str, Any]:
        if unknown := keys.keys() - MapSettings.model_fields.keys():
            raise ValueError(f"{min(unknown)} is no such key; choose from {', '.join(MapSettings.model_fields)}")
        MapSettings.model_validate(keys)
        return keys

    @property
    def map_settings(self) -> MapSettings:
        return MapSettings.model_validate({"variable": self.variable, "missing": "unknown"} | self.reading)


class RegionsFile(MapFile):
    only: tuple[int | str, ...] | None = Field(
        None, min_length=1, description="The numbers or names of the regions that are wanted; by default all."
    )


class DerivedQuantity(Section):
    model_config = ConfigDict(populate_by_name=True)

    source: str = Field(alias="from", description="The map that it is computed from, or another derived quantity.")
    operation: Literal["integral", "mean", "area", "change", "rate", "sea_level"] | None = Field(
        None, description="How it is computed."
    )
    function: str | None = Field(
        None, description='Or `"file.py:name"` of your own: a DataArray goes in, and a number or a DataArray comes out.'
    )
    kind: Literal["map", "series", "scalar"] = Field(
        "series", description='What it is. It follows from the rest, but a `function` that gives maps needs `"map"`.'
    )
    regions: RegionsFile | None = None
    bed: MapFile | None = None
    period: tuple[float, float] | None = Field(
        None, description="The first and last year of a `change` or `rate`; by default all of the runs' times."
    )
    units: str | None = Field(None, description="Its units. The result of an `operation` is converted to them.")
    thresholds: tuple[float, ...] = Field((), description="Values whose chance of being exceeded is reported.")
    independent: bool = Field(
        False,
        description="Its observation comes from another instrument than the map's, and so counts even where the map "
        "is observed too.",
    )
    observation: SeriesObservation | ScalarObservation | ObservationSettings | None = Field(
        None, description="With the keys of a map's, a series' or a scalar's observation, whichever it is."
    )

    # Nothing is read for it, and it has no emulator of its own.
    files: ClassVar[None] = None
    variable: ClassVar[None] = None
    bounds: ClassVar[None] = None
    transform: ClassVar[Literal["none"]] = "none"

    def emulator_keys(self) -> dict[str, Any]:
        return {}

    @field_validator("period")
    @classmethod
    def _check_period(cls, period: tuple[float, float] | None) -> tuple[float, float] | None:
        if period and period[0] == period[1]:
            raise ValueError("give two different years")
        return rising(period)

    @field_validator("regions", "bed", mode="before")
    @classmethod
    def _file_alone(cls, given: Any) -> Any:
        return {"file": given} if isinstance(given, str) else given

    @field_validator("observation", mode="before")
    @classmethod
    def _of_its_kind(cls, given: Any, known: ValidationInfo) -> Any:
        """A table that holds one number, or one for each region, has the keys of a series' table."""
        if given is None or isinstance(given, Section):
            return given
        if (kind := known.data.get("kind")) == "map":
            return ObservationSettings.model_validate(given)
        is_table = isinstance(given, dict) and "file" in given
        return (SeriesObservation if kind == "series" or is_table else ScalarObservation).model_validate(given)

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if (self.operation is None) == (self.function is None):
            raise ValueError("give exactly one of `operation` and `function`")
        if self.function and (self.regions or not self.function.rpartition(":")[0]):
            raise ValueError('give `function` as "file.py:name", and without `regions`')
        if (self.operation == "sea_level") != (self.bed is not None):
            raise ValueError('`operation = "sea_level"` and `bed` go together; give both or neither')
        if self.period and self.operation not in OVER_TIME:
            raise ValueError('`period` is for "change" and "rate"; an observation has a `period` of its own')
        return self


def with_kinds(quantities: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of `[quantities]` as written, with each derived one's `kind` filled in."""

    def axes(name: str, chain: tuple[str, ...]) -> set[str]:
        entry = quantities[name] if isinstance(quantities[name], dict) else {}
        if not isinstance(source := entry.get("from"), str):
            if entry.get("kind", "map") != "map":
                raise ValueError(f"quantities.{chain[-1]}.from names {name!r}, which is no map; name a map")
            return {"space", "time"} if entry.get("times") is not None else {"space"}
        if source not in quantities or source in (*chain, name):
            others = ", ".join(each for each in quantities if each not in (*chain, name)) or "(none)"
            fault = "leads back to itself" if source in quantities else "is none of the [quantities]"
            raise ValueError(f"quantities.{name}.from names {source!r}, which {fault}; choose from {others}")
        has, operation = axes(source, (*chain, name)), entry.get("operation")
        if operation is None:
            observed = entry.get("observation")
            number = isinstance(observed, dict) and observed.keys() & {"value", "range"}
            kind = entry.get("kind", "scalar" if number or "time" not in has else "series")
            return {"space"} if kind == "map" else {"time"} if kind == "series" else set()
        if (needed := "time" if operation in OVER_TIME else "space") not in has:
            mend = f"set quantities.{source}.times" if needed == "time" and has else "name another with `from`"
            raise ValueError(f"quantities.{name}: {source} has no axis of {needed} for the {operation}; {mend}")
        if entry.get("regions") and "space" not in has:
            raise ValueError(f"quantities.{name}: {source} is no map, and so has no `regions`; give them to {source}")
        return has - {needed} - ({"space"} if entry.get("regions") else set())

    found = dict(quantities)
    for name, entry in quantities.items():
        if isinstance(entry, dict) and isinstance(entry.get("from"), str):
            own = axes(name, ())
            kind = "map" if "space" in own else "series" if own else "scalar"
            if entry.get("kind", kind) != kind:
                raise ValueError(f"quantities.{name} is a {kind}, and not a {entry['kind']}; remove its `kind`")
            found[name] = entry | {"kind": kind}
    return found
