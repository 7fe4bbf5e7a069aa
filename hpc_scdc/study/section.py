"""What every section of the study file has in common."""

from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict


def _paths(given: object) -> str | tuple[str, ...]:
    """A list of one is that one, so that writing it so makes nothing stale."""
    paths = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not paths or not all(isinstance(each, str) for each in paths):
        raise ValueError("give a path in quotes, or a list of them")
    if len(set(paths)) < len(paths):
        raise ValueError("the list has a path twice; remove one")
    return paths if len(paths) > 1 else str(paths[0])


Paths = Annotated[str | tuple[str, ...], BeforeValidator(_paths)]
"""A path or a pattern, or a list of them."""


def listed_paths(paths: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (paths,) if isinstance(paths, str) else paths or ()


class Section(BaseModel):
    """Immutable, and intolerant of unknown keys. Each key's `description` is its line in the manual."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
