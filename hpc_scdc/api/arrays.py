"""Start a study from arrays in memory, by writing the files that any other study starts from."""

import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
import xarray as xr
from numpy.typing import ArrayLike

from hpc_scdc.api.inputs import as_numbers, scalar_keys, times_of
from hpc_scdc.ensemble.store import stored_name
from hpc_scdc.errors import InputError
from hpc_scdc.io.tables.table import write_csv
from hpc_scdc.quantities.series.kind import TIME_ATTRIBUTES, Series
from hpc_scdc.storage.atomic import atomic_path, write_bytes
from hpc_scdc.study.load import make_study
from hpc_scdc.study.quantities import check_names

_HEADER = "# Written by hpc_scdc.create_study. Paths are relative to this file.\n"
Files = dict[str, xr.Dataset | pd.DataFrame]
Contents = tuple[dict[str, Any], Files, int]
"""Settings, the files that they name, and the number of runs."""


def create_study(
    folder: Path | str,
    fields: xr.DataArray | ArrayLike | Mapping[Any, Any],
    parameters: pd.DataFrame | Mapping[str, ArrayLike],
    observation: xr.DataArray | ArrayLike | Mapping[Any, Any] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Path:
    """Write a study and its data into `folder`, and return the study file, for `run`.

    `fields` are (run, y, x), `parameters` has a named column of one value a run, and `observation` is
    (y, x). 0 is no ice and NaN is unknown. A DataArray keeps its name, units, coordinates and projection.
    The runs get the ids 0, 1, 2 and so on. `overrides` maps any study key, `"section.key"`, to its value.
    A column of labels is calibrated if `overrides["parameters"]` gives its `choices`.

    A map in time is (run, time, y, x), and its observation (time, y, x) or points with a column of times. Without a
    coordinate `time`, the runs are at the years 0, 1, 2 and so on, and the observation at the runs' times.

    For several quantities, `fields` is a dict or a Dataset of maps (run, y, x), series (run, time) and scalars (run,),
    and `observation` a dict of some of them. A series has its times as a DataFrame's columns, a Series' index or a
    coordinate. A scalar may be observed as `(low, high)`, and a map as a DataFrame of points.
    """
    folder = Path(folder)
    settings, files, count = (
        _several(fields, observation) if isinstance(fields, Mapping) else _one_map(fields, observation)
    )
    table = _as_table(parameters, count)
    make_study(settings, folder / "study.toml", overrides)
    text = _as_toml(settings)
    _refuse_other_study(folder, ["study.toml", "parameters.csv", *files])
    # The study file comes first: it marks the rest as files that a later call may replace.
    write_bytes(folder / "study.toml", text.encode())
    write_csv(folder / "parameters.csv", table)
    for name, content in files.items():
        if isinstance(content, pd.DataFrame):
            write_csv(folder / name, content)
        else:
            with atomic_path(folder / name) as scratch:
                content.to_netcdf(scratch, engine="netcdf4")
    return folder / "study.toml"


def _one_map(fields: Any, observation: Any) -> Contents:
    fields = fields if isinstance(fields, xr.DataArray) else as_numbers(fields, "fields")
    runs = _as_dataset(fields, ("run", "time", "y", "x") if fields.ndim > 3 else ("run", "y", "x"), "fields")
    variable = next(str(name) for name, values in runs.data_vars.items() if values.ndim >= 3)
    settings: dict[str, Any] = {
        "output": "out",
        "ensemble": {"files": "runs.nc", "variable": variable, "table": "parameters.csv", "missing": "unknown"},
    }
    if "time" in runs.dims:
        settings["ensemble"]["times"] = "all"
    files: Files = {"runs.nc": runs.assign_coords(run=np.arange(runs.sizes["run"]))}
    if isinstance(observation, pd.DataFrame) and any(
        re.match(r"(?i)(y|lat(itude)?)\b", str(each)) for each in observation
    ):
        files["observed.csv"] = observation
    elif observation is not None:
        files["observed.nc"] = _observed(observation, runs, variable)
    if observation is not None:
        settings["observation"] = {"file": list(files)[-1]}
    return settings, files, runs.sizes["run"]


def _several(fields: Mapping[Any, Any], observation: Any) -> Contents:
    observation = {} if observation is None else observation
    if not fields or not isinstance(observation, Mapping) or observation.keys() - fields.keys():
        raise InputError(
            f"`fields` has {', '.join(map(repr, fields)) or 'nothing'}. Give `observation` as a dict of some of those."
        )
    try:
        check_names(list(map(str, fields)))
    except ValueError as error:
        raise InputError(f"`fields`: {error}.") from None
    quantities: dict[str, Any] = {}
    files: Files = {}
    counts = {}
    for name, values in fields.items():
        make = _map_entry if np.ndim(values) >= 3 else _series_entry
        quantities[name], own, counts[name] = make(name, values, observation.get(name))
        files |= own
    if len(set(counts.values())) > 1:
        raise InputError(f"the `fields` differ in their number of runs: {counts}. Fill what a run lacks with NaN.")
    return {"output": "out", "ensemble": {"table": "parameters.csv"}, "quantities": quantities}, files, counts[name]


def _map_entry(name: str, values: Any, observed: Any) -> Contents:
    values = values if isinstance(values, xr.DataArray) else xr.DataArray(as_numbers(values, name))
    settings, files, count = _one_map(values.rename(name), observed)
    renamed = {file: f"_{name}.".join(file.split(".")) for file in files}
    entry = {"files": renamed["runs.nc"], "variable": name, "missing": "unknown"}
    entry |= {"times": "all"} if values.ndim > 3 else {}
    observation = {"observation": {"file": renamed[settings["observation"]["file"]]}} if observed is not None else {}
    return entry | observation, {renamed[file]: content for file, content in files.items()}, count


def _series_entry(name: str, values: Any, observed: Any) -> Contents:
    if isinstance(values, xr.DataArray) and "run" in values.dims:
        values = values.transpose("run", ...)
    if not (numbers := as_numbers(values, name, np.float64)).ndim:
        raise InputError(f"`fields[{name!r}]` is one number. Give one for each run.")
    times = times_of(values, name) if numbers.ndim == 2 else None
    runs = Series(name, getattr(values, "attrs", {}).get("units", ""), times).variable(("run",), numbers)
    files: Files = {f"runs_{name}.nc": runs.assign_coords(run=np.arange(len(numbers)))}
    entry: dict[str, Any] = {
        "kind": "scalar" if times is None else "series",
        "files": f"runs_{name}.nc",
        "variable": name,
    }
    if observed is not None and times is None:
        entry["observation"] = scalar_keys(name, observed)
    elif observed is not None and times is not None:
        own = times_of(observed, f"observation[{name!r}]") if isinstance(observed, pd.Series | xr.DataArray) else times
        if (read := as_numbers(observed, "observation", np.float64)).shape != own.shape:
            raise InputError(
                f"`observation[{name!r}]` has shape {read.shape}, and the runs {numbers.shape[1]} times. Mark the "
                "times that are not observed with NaN, or give a pandas Series with its times."
            )
        files[f"observed_{name}.nc"] = Series(name, getattr(observed, "attrs", {}).get("units", ""), own).variable(
            (), read
        )
        entry["observation"] = {"file": f"observed_{name}.nc", "variable": name}
    return entry, files, len(numbers)


def _as_dataset(values: xr.DataArray | ArrayLike, dimensions: tuple[str, ...], argument: str) -> xr.Dataset:
    array = values if isinstance(values, xr.DataArray) else xr.DataArray(as_numbers(values, argument))
    if array.ndim != len(dimensions) or not array.size:
        raise InputError(f"`{argument}` has shape {array.shape}. Give it as ({', '.join(dimensions)}).")
    if set(array.dims) != set(dimensions):
        spatial = [name for name in ("y", "x") if name in array.dims]
        array = array.transpose(..., *spatial) if len(spatial) == 2 else array
        if "time" in dimensions and (time := _time_dimension(array)):
            others = [name for name in array.dims if name != time]
            array = array.transpose(*others[:-2], time, *others[-2:])
        array = array.rename(dict(zip(array.dims, dimensions, strict=True)))
    mapping = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
    times = {"time": _years(array, argument)} if "time" in dimensions else {}
    array = array.transpose(*dimensions).drop_vars(set(array.coords) - {"y", "x", mapping}).drop_encoding()
    array = array.assign_coords(times)
    if mapping in array.coords:
        array = array.assign_attrs(grid_mapping=mapping)
    return array.to_dataset(name=stored_name(str(array.name or "field"))).reset_coords()


def _time_dimension(array: xr.DataArray) -> Hashable | None:
    dated = (name for name, index in array.indexes.items() if isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex))
    named = (name for name in array.dims if str(name).casefold() in ("time", "t", "year", "years"))
    return next((name for name in (*named, *dated) if name in array.dims), None)


def _years(array: xr.DataArray, argument: str) -> xr.Variable:
    """Numbers keep any units that they have, such as "days since 2000-01-01"."""
    own = array["time"].attrs if array["time"].dtype.kind in "iuf" else {}
    kept = {key: own[key] for key in ("units", "calendar") if key in own}
    return xr.Variable("time", times_of(array.transpose(..., "time"), f"`{argument}`"), TIME_ATTRIBUTES | kept)


def _observed(observation: xr.DataArray | ArrayLike, runs: xr.Dataset, variable: str) -> xr.Dataset:
    first = runs.isel(run=0)
    if isinstance(observation, xr.DataArray):
        axes = tuple(map(str, first[variable].dims))
        if "time" in axes and observation.ndim == 2 and "time" in observation.coords:
            observation = observation.expand_dims("time")
        time = _time_dimension(observation) if "time" in axes else None
        if all(name in observation.coords for name in observation.dims if name != time):
            placed = _as_dataset(observation.rename(variable), axes, "observation")
            if time is None or time in observation.coords:
                return placed
            return placed.assign_coords(time=_same_times(placed, first))
        if time in observation.coords:  # At its own times, on the runs' grid.
            own = _as_dataset(observation.rename(variable), axes, "observation")
            first, observation = first.isel(time=[0] * own.sizes["time"]).assign_coords(time=own.time), own[variable]
    values = as_numbers(observation, "observation")
    if values.shape != first[variable].shape:
        raise InputError(
            f"`observation` has shape {values.shape}, and the runs {first[variable].shape}. Give it on their "
            "grid, or as a DataArray with coordinates."
        )
    return first.assign({variable: first[variable].copy(data=values)})


def _same_times(observed: xr.Dataset, run: xr.Dataset) -> xr.DataArray:
    if observed.sizes["time"] != run.sizes["time"]:
        raise InputError(
            f"`observation` has {observed.sizes['time']} times, and the runs {run.sizes['time']}. Give it a "
            "coordinate `time`, or mark the times that are not observed with NaN."
        )
    return run.time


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


def _refuse_other_study(folder: Path, names: list[str]) -> None:
    study = folder / "study.toml"
    if study.is_file() and study.read_bytes().startswith(_HEADER.encode()):
        return
    for path in (folder / name for name in names):
        if path.exists():
            raise InputError(f"{path} exists, and create_study did not write it. Choose another folder.")
