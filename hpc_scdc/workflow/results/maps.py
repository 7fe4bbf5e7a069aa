"""Maps that a step saves beside its numbers, as CF netCDF on the model's grid."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.io.grid import Grid
from hpc_scdc.storage.atomic import atomic_path
from hpc_scdc.storage.formats import stamp

Map = tuple[tuple[str, ...], Any, str, str]
"""Leading dimensions, values (..., y, x), units and a description."""


def write_maps(path: Path, grid: Grid, maps: Mapping[str, Map], labels: Mapping[str, Sequence[str]]) -> None:
    dataset = grid.dataset(
        {
            name: (
                (*dims, "y", "x"),
                np.float32(values),
                {"long_name": text} | ({"units": units} if units else {}),
            )  # type: ignore[misc]
            for name, (dims, values, units, text) in maps.items()
        }
    )
    with atomic_path(path) as scratch:
        dataset.assign_coords(labels).assign_attrs(stamp("fields")).to_netcdf(scratch, engine="netcdf4")
