"""The observation on the model grid, and its file."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.io.gridded.containers import reading
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.storage.atomic import atomic_path
from hpc_scdc.storage.formats import check_stamp, stamp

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

    @cached_property
    def digest(self) -> str:
        """A hash of the content."""
        digest = hashlib.sha256(repr((self.values.shape, self.run)).encode())
        for values in (self.values, self.error_map):
            if values is not None:
                digest.update(np.nan_to_num(values, nan=-1).astype("<f4").tobytes())
        return digest.hexdigest()[:32]


def write_observation(path: Path, observation: Observation, ensemble: Ensemble) -> None:
    units = {"units": ensemble.units} if ensemble.units else {}
    variables: dict[str, Any] = {ensemble.variable: (("y", "x"), observation.values, units)}
    if observation.error_map is not None:
        described = units | {"long_name": "standard deviation of the observation's error"}
        variables[_ERROR] = (("y", "x"), observation.error_map, described)
    dataset = ensemble.grid.dataset(variables)
    dataset.attrs |= stamp("observation") | {"variable": ensemble.variable, "inputs": observation.inputs}
    if observation.run is not None:
        dataset.attrs["run"] = observation.run
    with atomic_path(path) as scratch:
        dataset.to_netcdf(scratch, engine="netcdf4")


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
