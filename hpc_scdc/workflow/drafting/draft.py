"""What `scdc init` is asked, and the study that it drafts: settings, comments, and keys that are only offered."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, Self

Place = tuple[str, ...]
"""The sections that lead to a key, and the key."""


@dataclass(frozen=True)
class Given:
    """Its paths are absolute, but for the study's."""

    paths: list[Path]
    study_file: Path
    table: Path | None
    observation: Path | None
    variable: str | None
    quantities: Sequence[str]
    overrides: Mapping[str, Any]

    def overrides_in(self, section: str) -> dict[str, Any]:
        return {key: value for key, value in self.overrides.items() if key.startswith(f"{section}.")}


@dataclass
class Draft:
    settings: dict[str, Any]
    comments: dict[Place, str]
    offers: dict[Place, dict[str, Any]] = field(default_factory=dict)
    """By section, the keys that are written as comments. So is a section that is not in `settings`."""
    found: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    ending: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, study_file: Path) -> Self:
        comments: dict[Place, str] = {
            ("output",): "everything that the study makes goes here",
            ("preset",): '"quick" gives a first look in minutes',
        }
        return cls({"output": f"out/{study_file.stem}", "preset": "default"}, comments)

    def as_toml(self) -> str:
        lines = ["# Written by `scdc init`. Paths are relative to this file.", *self._section((), self.settings)]
        return "\n".join([*lines, *self.ending]) + "\n"

    def _section(self, place: Place, keys: dict[str, Any]) -> Iterator[str]:
        # Each quantity and its observation have a heading. All else below a section stays on one line.
        inner = {k: v for k, v in keys.items() if isinstance(v, dict) and place[:1] in ((), ("quantities",))}
        inner = {key: value for key, value in inner.items() if len(place) < 2 or key == "observation"}
        if place and place != ("quantities",):
            yield from ("", self._heading(place))
        yield from (self._line(place, key, value) for key, value in keys.items() if key not in inner)
        offered = self.offers.get(place, {})
        yield from (f"# {self._line(place, key, value)}" for key, value in offered.items() if key not in keys)
        for key, value in inner.items():
            yield from self._section((*place, key), value)
        for other, own in self.offers.items():
            if other[: len(place)] == place and len(other) > len(place) and other[len(place)] not in inner:
                yield from ("", f"# {self._heading(other)}")
                yield from (f"# {self._line(other, key, value)}" for key, value in own.items())

    def _heading(self, place: Place) -> str:
        comment = self.comments.get(place)
        return f"[{'.'.join(map(toml_key, place))}]" + (f"  # {comment}" if comment else "")

    def _line(self, place: Place, key: str, value: Any) -> str:
        text, comment = f"{toml_key(key)} = {_value(value)}", self.comments.get((*place, key))
        return f"{text:24}  # {' '.join(comment.split())}" if comment else text


def toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{toml_key(key)} = {_value(part)}" for key, part in value.items()) + " }"
    return str(value) if isinstance(value, float | date) else json.dumps(value, ensure_ascii=False)
