"""The `[observation]` section."""

import re
from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hpc_scdc.study.maps import MapSettings

ERROR_KEYS = {"error", "correlation", "margin"}
"""They shape a posterior, and not the map on the model grid."""


# A file's error unless one is stated: about that of radar thickness and of satellite speeds.
_DEFAULT_SHARE = 0.05


@dataclass(frozen=True)
class StatedError:
    """The observation's error with its defaults filled in: an `sd`, or a `share` of the value."""

    sd: float = 0.0
    share: float = 0.0
    correlation: float | None = None
    margin: int = 0


class ObservationSettings(MapSettings):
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
    margin: int | None = Field(
        None,
        ge=0,
        le=20,
        description="How many of the model's cells the ice margin may be off. By default 1 for a file with the "
        "full discrepancy, unless `error` is 0; otherwise 0.",
    )
    min_coverage: float = Field(
        0.5, ge=0, le=1, description="A model cell is unknown if less than this share of it is observed."
    )

    @field_validator("error", mode="before")
    @classmethod
    def _check_error(cls, error: Any) -> Any:
        if isinstance(error, str) and re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", error.strip()):
            error = float(error)
        if isinstance(error, str) and "%" in error:
            usable = bool(re.fullmatch(r"(\d+\.?\d*|\.\d+) ?%", error.strip()))
        else:
            usable = error != "" and not isinstance(error, bool) and not (isinstance(error, int | float) and error < 0)
        if not usable:
            raise ValueError('give a number from 0, a share such as "5%", or the name of a variable')
        return error

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.file is None) == (self.run is None):
            raise ValueError("give exactly one of `file` and `run`")
        if self.run is not None and self.error_variable:
            raise ValueError('a run has no error map; give `error` as a number, or a share such as "5%"')
        return self

    @property
    def share(self) -> float | None:
        """The error as a share of the value, if it was stated so."""
        if isinstance(self.error, str) and self.error.rstrip().endswith("%"):
            return float(self.error.rstrip()[:-1]) / 100
        return None

    @property
    def error_variable(self) -> str | None:
        """The name of the file's error map, if the error was stated so."""
        return self.error if isinstance(self.error, str) and self.share is None else None

    def stated_error(self, doubts_margin: bool) -> StatedError:
        sd = self.error if isinstance(self.error, float) else 0.0
        share = _DEFAULT_SHARE if self.error is None and self.file else self.share or 0.0
        margin = int(doubts_margin and self.file is not None and 0 not in (self.error, self.share))
        return StatedError(sd, share, self.correlation, margin if self.margin is None else self.margin)
