"""Read a study file, lay `--set` over it, and turn any fault into one plain message."""

import difflib
import tomllib
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from hpc_scdc.errors import InputError
from hpc_scdc.study.schema import Study


def load_study(path: Path | str, overrides: Mapping[str, Any] | None = None) -> Study:
    """The study in the TOML file `path`; `overrides` maps `"section.key"` to a value."""
    path = Path(path)
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot read the study file ({error.strerror}). Check the path.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Mend that line.") from None
    return make_study(settings, path, overrides)


def make_study(settings: dict[str, Any], path: Path, overrides: Mapping[str, Any] | None = None) -> Study:
    """The study that a file at `path` with these settings would hold."""
    for key, value in (overrides or {}).items():
        _assign(settings, key, value)
    try:
        return Study.from_settings(settings, path)
    except ValidationError as error:
        faults = dict.fromkeys(_describe(fault) for fault in error.errors())
        raise InputError(f"{path}: " + "; ".join(faults)) from None


def parse_overrides(assignments: Sequence[str]) -> dict[str, Any]:
    """`section.key=value` texts: the value is TOML, and a bare word is a string."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment}: write it as section.key=value.")
        try:
            overrides[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key.strip()] = text
    return overrides


def _assign(settings: dict[str, Any], key: str, value: Any) -> None:
    *sections, last = key.split(".")
    for section in sections:
        settings = settings.setdefault(section, {})
        if not isinstance(settings, dict):
            raise InputError(f"--set {key}: `{section}` is a value, not a section. Check the key.")
    settings[last] = value


def _describe(fault: Any) -> str:
    key = ".".join(str(part) for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        nearest = difflib.get_close_matches(key, valid_keys(), n=1, cutoff=0)
        return f"unknown key `{key}`; did you mean `{nearest[0]}`?"
    if fault["type"] == "missing":
        return f"`{key}` is required; add it"
    return f"`{key}`: {fault['msg'].removeprefix('Value error, ')}"


def valid_keys(model: type[BaseModel] = Study, prefix: str = "") -> list[str]:
    """Every section and `section.key` that a study may hold."""
    keys = []
    for name, field in model.model_fields.items():
        keys.append(prefix + name)
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                keys += valid_keys(kind, f"{prefix}{name}.")
    return keys
