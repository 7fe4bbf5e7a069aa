"""What every section of the study file has in common."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """Immutable, and intolerant of unknown keys. Each key's `description` is its line in the manual."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
