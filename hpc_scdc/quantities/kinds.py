"""The kinds of quantity, as the stored files describe them."""

from typing import Any

import numpy as np

from hpc_scdc.io.grid import Grid
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.series.kind import Series

AnyQuantity = Map | Series


def from_json(entry: dict[str, Any]) -> AnyQuantity:
    """The inverse of a quantity's `to_json`. `entry` may hold more."""
    if "grid" in entry:
        unusual = {key: entry[key] for key in ("signed", "log_unit") if key in entry}
        return Map(entry["variable"], entry["units"], Grid.from_json(entry["grid"]), **unusual)
    return Series(entry["variable"], entry["units"], None if entry["time"] is None else np.array(entry["time"], float))


def is_plain(quantities: list[AnyQuantity]) -> bool:
    """Whether it is one map without a sign, as the first version of every format holds."""
    return len(quantities) == 1 and isinstance(quantities[0], Map) and not quantities[0].signed
