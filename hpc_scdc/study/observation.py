"""The `[observation]` section."""

from typing import Literal, Self

from pydantic import Field, model_validator

from hpc_scdc.study.section import Section


class ObservationSettings(Section):
    file: str | None = Field(None, description="The observed map.")
    run: int | str | None = Field(None, description="Or the id of a run, then kept out of all training.")
    variable: str | None = Field(None, description="The field's name; by default the ensemble's.")
    missing: Literal["zero", "unknown"] = Field("unknown", description="What a masked cell means.")
    error: float | str | None = Field(
        None,
        description="The error's standard deviation: a number in the field's units, a share of the value "
        '(`"5%"`), or the name of a map in the file. By default 0 for a run, and `"5%"` for a file.',
    )
    correlation: float | None = Field(
        None,
        ge=0,
        description="The error's correlation length in km (in cells if the grid has no coordinates). "
        "0 makes cells independent. By default a twentieth of the domain's longer side.",
    )

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.file is None) == (self.run is None):
            raise ValueError("give exactly one of `file` and `run`")
        return self

    @property
    def share(self) -> float | None:
        """The error as a share of the value, if it was stated so."""
        if isinstance(self.error, str) and self.error.rstrip().endswith("%"):
            return float(self.error.rstrip()[:-1]) / 100
        return None
