"""The `[calibrations]` section: each entry's keys, and what all calibrations of a study must share."""

from collections.abc import Iterator, Mapping
from typing import Any

from hpc_scdc.study.derived import DerivedQuantity
from hpc_scdc.study.schema import Study

NAME = "calibration.name"
_OWN_SECTIONS = ("calibration", "siamese", "observation", "prior", "validation", "projection", "preset")


def dotted(keys: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as `--set` would take them. A key that is dotted already, and a prior, replace a whole table."""
    flat: dict[str, Any] = {}
    for key, value in keys.items():
        whole = not isinstance(value, dict) or "distribution" in value or ("." in key and not prefix)
        flat |= {prefix + key: value} if whole else dotted(value, f"{prefix}{key}.")
    return flat


def unshared(study: Study, other: Study) -> list[str]:
    """The keys in which two calibrations differ, though they would need another ensemble or emulator for it."""
    first, second = dict(_shared(study)), dict(_shared(other))
    return [key for key in first | second if repr(first.get(key)) != repr(second.get(key))]


def _shared(study: Study) -> Iterator[tuple[str, Any]]:
    derived = {name for name, each in study.quantities.items() if isinstance(each, DerivedQuantity)}
    own: dict[str, Any] = dict.fromkeys(_OWN_SECTIONS, True) | {
        "ensemble": {"failed"},
        "parameters": True,
        "quantities": {name: True if name in derived else {"observation", "thresholds"} for name in study.quantities},
    }
    ranges = {name: each.without_prior() for name, each in study.parameters.items()}
    yield from dotted(study.model_dump(exclude=own) | {"parameters": ranges}).items()
