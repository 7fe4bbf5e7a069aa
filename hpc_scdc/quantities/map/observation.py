"""The observation on the model grid, and its file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_scdc.io.gridded.containers import reading
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.storage.formats import check_stamp, write_netcdf

_ERROR = "error"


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


def write_observation(path: Path, observation: Observation, quantity: Map) -> None:
    variables = {quantity.name: ((), observation.values, None, "")}
    if observation.error_map is not None:
        variables[_ERROR] = ((), observation.error_map, None, "standard deviation of the observation's error")
    run = {} if observation.run is None else {"run": observation.run}
    dataset = quantity.dataset(variables).assign_attrs(run, variable=quantity.name, inputs=observation.inputs)
    write_netcdf(path, "observation", dataset)


def read_observation(path: Path | str) -> Observation:
    """An `observation.nc` that `write_observation` made."""
    path = Path(path)
    with open_container(path) as file, reading(path):
        check_stamp(path, "observation", file.attrs)
        error = file.variables.get(_ERROR)
        return Observation(
            file.variables[file.attrs["variable"]].read().astype(np.float32),
            error.read().astype(np.float32) if error else None,
            file.attrs.get("run"),
            file.attrs["inputs"],
        )
