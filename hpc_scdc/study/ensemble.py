"""The `[ensemble]` and `[parameters]` sections."""

from typing import Literal, Self

from pydantic import Field, model_validator

from hpc_scdc.study.section import Section


class EnsembleSettings(Section):
    files: str | None = Field(None, description="The run files; `{id}` joins a file to its table row.")
    variable: str | None = Field(None, description="The field's name in the run files.")
    table: str | None = Field(None, description="The parameter table, one row a run.")
    missing: Literal["zero", "unknown"] = Field("zero", description="What a masked cell of a run means.")
    transform: Literal["none", "log1p"] = Field(
        "none", description="The scale that the networks and scores work on."
    )


class ParameterRange(Section):
    min: float = Field(description="The prior's lower bound.")
    max: float = Field(description="The prior's upper bound.")
    scale: Literal["linear", "log"] = Field("linear", description="Uniform, or uniform in the logarithm.")
    units: str = Field("", description="Shown beside the parameter in every output.")

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if not self.min < self.max:
            raise ValueError(f"min ({self.min:g}) must be below max ({self.max:g}); swap or widen them")
        if self.scale == "log" and self.min <= 0:
            raise ValueError('a log scale needs min above 0; raise min, or use scale = "linear"')
        return self
