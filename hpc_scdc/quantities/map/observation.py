"""The observation on the model grid, and its file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.containers import reading
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.storage.formats import check_stamp, write_netcdf

# No quantity can have these names.
_ERROR, _POINTS, _STENCIL = "error", "_points", "_stencil"


@dataclass(frozen=True, eq=False)
class Observation:
    values: np.ndarray
    """(y, x) in float32 and the ensemble's units; NaN where unknown."""
    error_map: np.ndarray | None = None
    """The error's standard deviation (y, x) in the same units; finite wherever `values` is."""
    run: str | None = None
    """The id of the run that stands in for an observation."""
    inputs: str = ""
    """A fingerprint of what it was made from."""
    points: np.ndarray | None = None
    """(y, x): for scattered points, how many each cell holds. `values` are then their means."""
    stencil: np.ndarray | None = None
    """(9, y, x): the weights on a cell and its neighbours that give the model's mean at those points."""


def write_observation(path: Path, observation: Observation, quantity: Map) -> None:
    variables: dict[str, Any] = {quantity.name: ((), observation.values, None, "")}
    if observation.error_map is not None:
        variables[_ERROR] = ((), observation.error_map, None, "standard deviation of the observation's error")
    if observation.points is not None:
        variables[_POINTS] = ((), observation.points, "1", "points in the cell")
        variables[_STENCIL] = (("neighbour",), observation.stencil, "1", "weights of the 3 x 3 cells round it")
    run = {} if observation.run is None else {"run": observation.run}
    dataset = quantity.dataset(variables).assign_attrs(run, variable=quantity.name, inputs=observation.inputs)
    write_netcdf(path, "observation", dataset)


def read_observation(path: Path | str) -> Observation:
    """An `observation.nc` that `write_observation` made."""
    path = Path(path)
    with open_container(path) as file, reading(path):
        check_stamp(path, "observation", file.attrs)
        values, error, points, stencil = (
            file.variables[name].read().astype(np.float32) if name in file.variables else None
            for name in (file.attrs["variable"], _ERROR, _POINTS, _STENCIL)
        )
        if values is None:
            raise InputError(f"{path} is damaged. Delete it and repeat the step that made it.")
        return Observation(values, error, file.attrs.get("run"), file.attrs["inputs"], points, stencil)
