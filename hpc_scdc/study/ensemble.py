"""The `[ensemble]` section."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from hpc_scdc.study.maps import MapSettings
from hpc_scdc.study.section import Paths, Section


class Window(Section):
    x: tuple[float, float] | None = Field(None, description="The lowest and highest x of the cells kept.")
    y: tuple[float, float] | None = Field(None, description="The lowest and highest y of the cells kept.")

    @field_validator("x", "y")
    @classmethod
    def _check_order(cls, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
        return rising(bounds)


def rising(bounds: tuple[float, float] | None) -> tuple[float, float] | None:
    if bounds and bounds[0] > bounds[1]:
        raise ValueError(f"the range is reversed; write [{bounds[1]:.10g}, {bounds[0]:.10g}]")
    return bounds


class RunMapSettings(MapSettings):
    """How one map is read from the runs."""

    files: Paths | None = Field(
        None,
        description="The run files. `{id}` joins a file to its table row, and `*` matches any text. "
        "Without `{id}`, one file that holds all runs. Or a list of either.",
    )
    signed: bool = Field(
        False, description='Negative values are real, and 0 is not "no ice". Masked cells are then unknown by default.'
    )
    transform: Literal["none", "log1p"] = Field("none", description="The scale that the networks and scores work on.")
    window: Window | None = Field(
        None, description="Crops the domain, in the runs' coordinates (cell numbers from 0 if none)."
    )
    resolution: float | None = Field(
        None,
        gt=0,
        description="The cell size of the grid that a mesh is put on, in the mesh's own units. By default near its "
        "finer cells.",
    )
    coarsen: int = Field(1, ge=1, description="Averages blocks of this many cells a side.")
    skip_bad_runs: bool = Field(False, description="Go on without unreadable, truncated or off-grid runs.")
    same_time: bool = Field(True, description="Leave out runs that end before the others.")
    times: Literal["all"] | tuple[float, ...] | None = Field(
        None, description='Makes it a map in time: `"all"` of the runs\' steps, or a list of years.'
    )

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if self.times is not None and (self.time is not None or self.time_index is not None):
            raise ValueError("give `times` for a map in time, or `time` or `time_index` for one step, and not both")
        if isinstance(self.times, tuple) and (len(self.times) < 2 or list(self.times) != sorted(set(self.times))):
            raise ValueError("give two or more rising years in `times`; for one step, use `time`")
        return self


class EnsembleSettings(RunMapSettings):
    table: Paths | None = Field(None, description="The parameter table, one row a run; or a list of tables.")
    id_column: str | None = Field(None, description='The table\'s column of run ids; by default "id".')
    first_id: int | None = Field(
        None, ge=0, description="Number the table's rows from this id, instead of reading ids."
    )
    decimal: Literal[".", ","] | None = Field(None, description="The table's decimal mark, if in doubt.")
    sheet: str | None = Field(None, description="The sheet of an Excel table, if it has several.")
    keep_odd_runs: bool = Field(False, description="Keep the runs that seem to have blown up, or dropped to zeros.")
    failed: Literal["unknown", "impossible"] = Field(
        "unknown",
        description="`impossible` cuts the region where runs fail from the prior. `unknown` only warns of it.",
    )

    @model_validator(mode="after")
    def _check_ids(self) -> Self:
        if self.id_column is not None and self.first_id is not None:
            raise ValueError("give `id_column` or `first_id`, not both")
        return self

    def for_map(self, keys: RunMapSettings) -> Self:
        """The table's keys of this section, with those of one map."""
        own = {name: getattr(keys, name) for name in RunMapSettings.model_fields}
        if keys.signed and "missing" not in keys.model_fields_set:
            own["missing"] = "unknown"
        return self.model_copy(update=own | {"skip_bad_runs": keys.skip_bad_runs or self.skip_bad_runs})
