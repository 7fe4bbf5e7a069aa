"""The posterior's equally weighted draws on disk: a table, and netCDF in ArviZ's layout."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hpc_scdc.errors import InputError
from hpc_scdc.io.tables.table import read_table, write_csv
from hpc_scdc.parameters.draws import Draws
from hpc_scdc.parameters.joint import Joint
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.storage.atomic import atomic_path
from hpc_scdc.storage.formats import check_stamp, stamp
from hpc_scdc.version import __version__

PREDICTIONS, RUN_WEIGHTS, IMPLAUSIBILITY = "predictions.nc", "run_weights.csv", "implausibility.csv"
_EARLIER = "prior_draws"  # The group that holds those of `prior.draws`, in the unit cube.
_INDEPENDENT_VERSION = 2


def write_posterior(folder: Path, theta: np.ndarray, prior: Prior) -> None:
    """`theta` is (draw, parameter) in the unit cube."""
    space, draws = prior.space, prior.space.from_unit(theta)
    write_csv(folder / "posterior.csv", space.table(theta))
    variables: dict[str, xr.Variable] = {}
    for parameter, values in zip(space.parameters, draws.T, strict=True):
        name = _netcdf_name(parameter.name)
        while name in (*variables, "chain", "draw"):
            name += "_"
        attributes = {"long_name": parameter.name} | ({"units": parameter.units} if parameter.units else {})
        if parameter.choices:  # As indices, because ArviZ takes only numbers.
            values, attributes = values.astype(np.int32), attributes | {"choices": json.dumps(parameter.choices)}
        variables[name] = xr.Variable(("chain", "draw"), values[None], attributes)
    about = stamp("posterior", prior.plain)
    if not prior.joint:  # Releases that know no joint prior can still read it.
        about["format_version"] = min(about["format_version"], _INDEPENDENT_VERSION)
    about |= {"inference_library": "hpc_scdc", "inference_library_version": __version__}
    stated = {"stated_prior": json.dumps(prior.independent.settings())} if prior.stated else {}
    stated |= {"joint_prior": json.dumps(prior.joint.settings())} if prior.joint else {}
    coordinates = {"chain": [0], "draw": np.arange(len(draws))}
    posterior = xr.Dataset(variables, coordinates, about | {"prior": json.dumps(space.to_json())} | stated)
    with atomic_path(folder / "posterior.nc") as scratch:
        xr.Dataset(attrs=about).to_netcdf(scratch, engine="netcdf4")
        posterior.to_netcdf(scratch, "a", group="posterior", engine="netcdf4")
        if earlier := prior.joint.draws:
            notes = {"names": json.dumps(earlier.names), "source": earlier.source}
            stored = xr.Dataset({"unit": (("chain", "draw", "parameter"), earlier.unit[None])}, attrs=notes)
            stored.to_netcdf(scratch, "a", group=_EARLIER, engine="netcdf4")


def read_posterior(folder: Path) -> tuple[np.ndarray, ParameterSpace]:
    """The draws (draw, parameter) in physical units, with a label as its index, and their space."""
    posterior, space = _load(folder)
    columns = {variable.attrs["long_name"]: variable.values[0] for variable in posterior.data_vars.values()}
    return np.stack([columns[name] for name in space.names], axis=1, dtype=np.float64), space


def read_prior(folder: Path) -> Prior:
    """The prior that the posterior was made with, whatever the study says now."""
    posterior, space = _load(folder)
    stated, ties = (json.loads(posterior.attrs.get(key, "{}")) for key in ("stated_prior", "joint_prior"))
    draws = None
    if "draws" in ties:
        stored = xr.load_dataset(folder / "posterior.nc", group=_EARLIER, engine="netcdf4")
        parameters = tuple(space.parameters[space.names.index(name)] for name in json.loads(stored.attrs["names"]))
        draws = Draws(parameters, stored["unit"].values[0], stored.attrs["source"], ties["draws"])
    return Prior(space, stated, joint=Joint.of(ties.get("correlations", ()), draws, ties.get("constraints", ())))


def read_predictions(folder: Path) -> xr.Dataset | None:
    """None for a study without series or scalars."""
    if not (path := folder / PREDICTIONS).exists():
        return None
    try:
        predictions = xr.load_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
    except OSError:
        raise InputError(f"{path} is damaged. Delete it, and run `scdc calibrate`.") from None
    check_stamp(path, "predictions", predictions.attrs)
    return predictions


def read_run_weights(folder: Path) -> "pd.Series[float] | None":
    if not (path := folder / RUN_WEIGHTS).exists():
        return None
    table = read_table(path, ["weight"])
    numbered = all(each.isdecimal() for each in table.ids)
    return pd.Series(
        table.values[:, 0], pd.Index([int(each) if numbered else each for each in table.ids], name="id"), name="weight"
    )


def _load(folder: Path) -> tuple[xr.Dataset, ParameterSpace]:
    path = folder / "posterior.nc"
    try:
        posterior = xr.load_dataset(
            path, group="posterior", engine="netcdf4", decode_times=False, decode_timedelta=False
        )
    except OSError:
        raise InputError(f"{path} is missing or damaged. Check the path, or run `scdc calibrate`.") from None
    check_stamp(path, "posterior", posterior.attrs)
    return posterior, ParameterSpace.from_json(json.loads(posterior.attrs["prior"]))


def _netcdf_name(name: str) -> str:
    """netCDF forbids slashes and some first characters. A look-alike slash keeps the name readable."""
    name = re.sub(r"[\x00-\x1f\x7f]", " ", name).replace("/", "\N{DIVISION SLASH}").rstrip()
    return name if re.match(r"\w", name) else f"_{name}"
