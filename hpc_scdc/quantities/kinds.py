"""The kinds of quantity, as the stored files describe them."""

from typing import Any

import numpy as np

from hpc_scdc.io.grid import Grid
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.series.kind import Series

AnyQuantity = Map | Series


def from_json(entry: dict[str, Any]) -> AnyQuantity:
    """The inverse of a quantity's `to_json`. `entry` may hold more."""
    time = None if entry.get("time") is None else np.array(entry["time"], float)
    if "grid" in entry:
        unusual = {key: entry[key] for key in ("signed", "log_unit") if key in entry}
        return Map(entry["variable"], entry["units"], Grid.from_json(entry["grid"]), time=time, **unusual)
    return Series(entry["variable"], entry["units"], time)


def is_plain(quantities: list[AnyQuantity]) -> bool:
    """Whether it is one map without a sign, as the first version of every format holds."""
    return len(quantities) == 1 and isinstance(only := quantities[0], Map) and not only.signed and only.time is None
