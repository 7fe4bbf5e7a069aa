"""The sections that set the method. Their defaults are the `default` preset."""

from typing import Literal, Self

from pydantic import Field, PositiveInt, model_validator

from hpc_scdc.study.section import Section


class HoldoutSettings(Section):
    block: int = Field(1, ge=1, description="Ids 0 to `block` - 1, and so on, stay on one side of a split.")
    validation: float = Field(0.1, gt=0, lt=1, description="Share of the runs that tunes the emulator.")
    test: float = Field(0.1, ge=0, lt=1, description="Share kept for `evaluate` and `validate` alone.")

    @model_validator(mode="after")
    def _check_shares(self) -> Self:
        if self.validation + self.test > 0.8:
            raise ValueError("validation and test leave under a fifth of the runs to train on; lower them")
        return self


class CalibrationSettings(Section):
    name: str = Field("main", description="Names the output folder; calibrations share one emulator.")
