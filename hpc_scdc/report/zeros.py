"""What a map's zeros are called. They mean "no ice" in a thickness, but not in a speed or a wave height."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

# As ice-sheet models name their thickness; `history` is the built-in one's, in time. A label or a mode may follow.
_THICKNESS = re.compile(r"thick|thck|thk|^(h|hi|h_ice|ice|history)(_(level|trend|curvature))?( |$)", re.IGNORECASE)
_OF_ANOTHER_THING = re.compile(r"snow|firn|till|sediment|debris|water|crust", re.IGNORECASE)


@dataclass(frozen=True)
class Zeros:
    """Phrases for a map without a sign."""

    is_ice: bool
    empty: str
    """A cell that is 0."""
    some: str
    """What any other cell has."""


ICE, PLAIN = Zeros(True, "no ice", "ice"), Zeros(False, "zero", "a value above 0")


def zeros_of(about: Mapping[str, Any]) -> Zeros:
    """From a map's description, with its `variable` and whether it is `signed`."""
    name = about.get("variable", "")
    return ICE if _THICKNESS.search(name) and not (about.get("signed") or _OF_ANOTHER_THING.search(name)) else PLAIN
