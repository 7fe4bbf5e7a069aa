"""The `[quantities]` section: one entry for each thing that the runs give."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from hpc_scdc.errors import InputError
from hpc_scdc.study.controls import Setting
from hpc_scdc.study.derived import DerivedQuantity
from hpc_scdc.study.ensemble import RunMapSettings
from hpc_scdc.study.observation import ObservationSettings, Observing, ScalarObservation, SeriesObservation
from hpc_scdc.study.reading import Calendar, Sheet, TimeUnits
from hpc_scdc.study.section import Paths, Section

TAKEN_NAMES = ("run", "draw", "parameter", "parameters", "y", "x", "mapping", "error")
"""By other variables of the stored files."""
_Bound = Annotated[float, Field(allow_inf_nan=True)]


class MapQuantity(RunMapSettings):
    kind: Literal["map"] = Field("map", description="What the quantity is.")
    observation: ObservationSettings | None = None


class TabledQuantity(Section):
    """The keys that series and scalars share."""

    files: Paths | None = Field(
        None,
        description="A table or netCDF file of all runs; or with `{id}`, a file a run; or a list of either. "
        "A scalar is by default a column of the parameter table.",
    )
    variable: str | None = Field(
        None, description="The column or variable. By default the only one that it could be, or the quantity's name."
    )
    units: str | None = Field(None, description="Its units, if the files state none or wrong ones.")
    id_column: str | None = Field(None, description='The table\'s column of run ids; by default "id".')
    time_column: str | None = Field(None, description="The table's column of times, if it is not clear.")
    time_units: TimeUnits = None
    calendar: Calendar = None
    sheet: Sheet = None
    fill_value: float | None = Field(None, description="A value that marks gaps but is not declared.")
    skip_bad_runs: bool = Field(False, description="Go on without the runs whose file cannot be read.")
    transform: Literal["none", "log"] = Field(
        "none", description="`log` emulates and compares logarithms, for positive values that span decades."
    )
    bounds: tuple[_Bound, _Bound] | None = Field(
        None, description="The least and the most that it can be, such as `[0, inf]`. No draw leaves them."
    )
    thresholds: tuple[float, ...] = Field((), description="Values whose chance of being exceeded is reported.")

    @field_validator("bounds")
    @classmethod
    def _check_bounds(cls, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
        if bounds and not bounds[0] < bounds[1]:
            raise ValueError("give the lower bound first, and a larger one second")
        return bounds

    def emulator_keys(self) -> dict[str, Any]:
        """Those that shape its emulator, where they are given. JSON has no infinity."""
        keys = {"transform": self.transform} if self.transform != "none" else {}
        return keys | ({"bounds": repr(self.bounds)} if self.bounds else {})


class SeriesQuantity(TabledQuantity):
    kind: Literal["series"] = Field(description="What the quantity is.")
    observation: SeriesObservation | None = None

    @model_validator(mode="after")
    def _check_transform(self) -> Self:
        if self.transform == "log" and self.observation and self.observation.cumulative:
            raise ValueError("changes have no logarithm; remove `transform`, or the observation's `cumulative`")
        return self


class ScalarQuantity(TabledQuantity):
    kind: Literal["scalar"] = Field(description="What the quantity is.")
    time: float | None = Field(None, description="Takes the scalar from a series, at this time in years.")
    observation: ScalarObservation | None = None


KINDS: dict[str, type[Section]] = {
    "map": MapQuantity,
    "series": SeriesQuantity,
    "scalar": ScalarQuantity,
    "derived": DerivedQuantity,
}


def _kind(given: Any) -> Any:
    if isinstance(given, DerivedQuantity) or (isinstance(given, dict) and given.keys() & {"from", "operation"}):
        return "derived"
    return given.get("kind", "map") if isinstance(given, dict) else getattr(given, "kind", "map")


QuantitySettings = Annotated[
    Annotated[MapQuantity, Tag("map")]
    | Annotated[SeriesQuantity, Tag("series")]
    | Annotated[ScalarQuantity, Tag("scalar")]
    | Annotated[DerivedQuantity, Tag("derived")],
    Discriminator(_kind, custom_error_type="kind", custom_error_message='`kind` must be "map", "series" or "scalar"'),
]


def check_names(names: list[str]) -> None:
    """Each becomes a variable's name and part of a file's, where letter case may not count."""
    folded = [name.casefold() for name in names]
    for name in names:
        if not re.fullmatch(r"[^\W_][\w .+-]{0,59}", name) or name.endswith((" ", ".")):
            raise ValueError(f"{name!r} cannot name a quantity; use up to 60 letters, digits, spaces and _.+-")
        stem, _, suffix = name.rpartition("_")
        derived = suffix in ("prior", "time", "y", "x", "mapping") and stem in names
        if name in (*TAKEN_NAMES, "time") or derived or folded.count(name.casefold()) > 1:
            raise ValueError(f"the name {name!r} is taken in the stored files; give that quantity another")


@dataclass(frozen=True)
class Stated:
    """A quantity as the study states it, in `[quantities]` or by the shorthand of `[ensemble]` and `[observation]`."""

    name: str
    """Empty for a lone shorthand map whose variable is not stated. Under controls it ends in their labels."""
    settings: MapQuantity | SeriesQuantity | ScalarQuantity | DerivedQuantity
    shorthand: bool = False
    setting: Setting = field(default_factory=dict)
    """Of the controls that it depends on. The study has one `Stated` for each setting of them."""
    is_lesser: bool = False
    """Whether it is of a fidelity's lesser level, and so only informs the best."""
    scenario: Setting = field(default_factory=dict)
    """Its `setting` without the fidelities: its place in the files of results."""
    same_under: frozenset[str] = frozenset()
    """The controls whose `affects` leaves it out."""

    @property
    def key(self) -> str:
        """Its name in the study file."""
        return self.name.removesuffix("".join(f" {label}" for label in self.setting.values()))

    @property
    def in_time(self) -> bool:
        """Whether it is a stored map in time."""
        return isinstance(self.settings, MapQuantity) and self.settings.times is not None

    @property
    def observation(self) -> Observing | None:
        return self.settings.observation

    @property
    def observation_key(self) -> str:
        return "observation" if self.shorthand else f"quantities.{self.key}.observation"

    def reading_keys(self) -> dict[str, Any]:
        """Those that shape what is read of the runs, where they differ from their defaults."""
        later = {"observation", "transform", "bounds", "thresholds"}
        keys = self.settings.model_dump(mode="json", exclude=later, exclude_defaults=True)
        return (
            keys if (fill := getattr(self.settings, "fill_value", None)) is None else keys | {"fill_value": repr(fill)}
        )

    def worded(self, text: str) -> str:
        """A reader's message, which names the shorthand's keys, with this quantity's name and keys."""
        if self.shorthand:
            return text
        section, own = f"quantities.{self.key}", "|".join(type(self.settings).model_fields)
        text = re.sub(rf"(?<![\w/.-])ensemble(?=\.({own})\b)", lambda _: section, text)
        observed = "|".join({*ObservationSettings.model_fields, *SeriesObservation.model_fields, "value", "range"})
        text = re.sub(rf"(?<![\w/.-])observation(?=\.({observed})\b)", lambda _: f"{section}.observation", text)
        return f"{self.name}: {text}"

    @contextmanager
    def named(self) -> Iterator[None]:
        """Bad input inside names this quantity."""
        try:
            yield
        except InputError as error:
            raise InputError(self.worded(str(error))) from error.__cause__
