"""Start a study from arrays in memory, by writing the files that any other study starts from."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
import xarray as xr
from numpy.typing import ArrayLike

from hpc_scdc.ensemble.store import stored_name
from hpc_scdc.errors import InputError
from hpc_scdc.io.tables.table import write_csv
from hpc_scdc.storage.atomic import atomic_path, write_bytes
from hpc_scdc.study.load import make_study

_HEADER = "# Written by hpc_scdc.create_study. Paths are relative to this file.\n"
_FILES = ("study.toml", "runs.nc", "parameters.csv", "observed.nc")


def create_study(
    folder: Path | str,
    fields: xr.DataArray | ArrayLike,
    parameters: pd.DataFrame | Mapping[str, ArrayLike],
    observation: xr.DataArray | ArrayLike | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Path:
    """Write a study and its data into `folder`, and return the study file, for `run`.

    `fields` are (run, y, x), `parameters` has a named column of one value a run, and `observation` is
    (y, x). 0 is no ice and NaN is unknown. A DataArray keeps its name, units, coordinates and projection.
    The runs get the ids 0, 1, 2 and so on. `overrides` maps any study key, `"section.key"`, to its value.
    A column of labels is calibrated if `overrides["parameters"]` gives its `choices`.
    """
    folder = Path(folder)
    runs = _as_dataset(fields, ("run", "y", "x"), "fields")
    table = _as_table(parameters, runs.sizes["run"])
    variable = next(str(name) for name, values in runs.data_vars.items() if values.ndim == 3)
    settings: dict[str, Any] = {
        "output": "out",
        "ensemble": {"files": "runs.nc", "variable": variable, "table": "parameters.csv", "missing": "unknown"},
    }
    files = {"runs.nc": runs.assign_coords(run=np.arange(len(table)))}
    if observation is not None:
        files["observed.nc"] = _observed(observation, runs, variable)
        settings["observation"] = {"file": "observed.nc"}
    make_study(settings, folder / "study.toml", overrides)
    text = _as_toml(settings)
    _refuse_other_study(folder)
    # The study file comes first: it marks the rest as files that a later call may replace.
    write_bytes(folder / "study.toml", text.encode())
    write_csv(folder / "parameters.csv", table)
    for name, dataset in files.items():
        with atomic_path(folder / name) as scratch:
            dataset.to_netcdf(scratch, engine="netcdf4")
    return folder / "study.toml"


def _as_dataset(values: xr.DataArray | ArrayLike, dimensions: tuple[str, ...], argument: str) -> xr.Dataset:
    array = values if isinstance(values, xr.DataArray) else xr.DataArray(_as_numbers(values, argument))
    if array.ndim != len(dimensions) or not array.size:
        raise InputError(f"`{argument}` has shape {array.shape}. Give it as ({', '.join(dimensions)}).")
    if set(array.dims) != set(dimensions):
        spatial = [name for name in ("y", "x") if name in array.dims]
        array = array.transpose(..., *spatial) if len(spatial) == 2 else array
        array = array.rename(dict(zip(array.dims, dimensions, strict=True)))
    mapping = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
    array = array.transpose(*dimensions).drop_vars(set(array.coords) - {"y", "x", mapping}).drop_encoding()
    if mapping in array.coords:
        array = array.assign_attrs(grid_mapping=mapping)
    return array.to_dataset(name=stored_name(str(array.name or "field"))).reset_coords()


def _as_numbers(values: ArrayLike, argument: str) -> np.ndarray:
    try:
        return np.ma.filled(np.ma.asarray(values, dtype=np.float32), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"`{argument}` is not an array of numbers. Give maps of one shape.") from None


def _observed(observation: xr.DataArray | ArrayLike, runs: xr.Dataset, variable: str) -> xr.Dataset:
    if isinstance(observation, xr.DataArray) and all(name in observation.coords for name in observation.dims):
        return _as_dataset(observation.rename(variable), ("y", "x"), "observation")
    values, first = _as_numbers(observation, "observation"), runs.isel(run=0)
    if values.shape != first[variable].shape:
        raise InputError(
            f"`observation` has shape {values.shape}, and the runs {first[variable].shape}. Give it on their "
            "grid, or as a DataArray with coordinates."
        )
    return first.assign({variable: first[variable].copy(data=values)})


def _as_table(parameters: pd.DataFrame | Mapping[str, ArrayLike], runs: int) -> pd.DataFrame:
    mend = f"Give a DataFrame, or a dict from each name to its {runs} values."
    if not isinstance(parameters, pd.DataFrame | Mapping):
        raise InputError(f"`parameters` has no names. {mend}")
    columns = {str(name): np.asarray(parameters[name]) for name in parameters if str(name).lower() != "id"}
    for name, values in columns.items():
        if values.shape != (runs,):
            raise InputError(f"`parameters` has shape {values.shape} for {name}, with {runs} runs. {mend}")
    return pd.DataFrame({"id": np.arange(runs)} | columns)


def _as_toml(settings: dict[str, Any]) -> str:
    try:
        return _HEADER + tomli_w.dumps(settings)
    except TypeError as error:
        raise InputError(f"`overrides`: {error}. Give plain numbers, text, lists and dicts.") from None


def _refuse_other_study(folder: Path) -> None:
    study = folder / "study.toml"
    if study.is_file() and study.read_bytes().startswith(_HEADER.encode()):
        return
    for path in (folder / name for name in _FILES):
        if path.exists():
            raise InputError(f"{path} exists, and create_study did not write it. Choose another folder.")
