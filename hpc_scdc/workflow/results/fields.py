"""Each map's `fields.nc`: the observation, and the posterior's maps, on the whole grid."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from hpc_scdc.arrays import Arrays
from hpc_scdc.forecast.maps import QUANTILES
from hpc_scdc.forecast.reality import Reality
from hpc_scdc.inference.calibration import Calibration, Emulated
from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.observation import Observation
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.quantities.map.timed import TimedObservation
from hpc_scdc.quantities.members import Labels, along_labels
from hpc_scdc.storage.formats import write_netcdf
from hpc_scdc.workflow.problem import TrainedStudy

_FORECASTS = {"forecast_low": 0.05, "forecast_median": 0.5, "forecast_high": 0.95}
Fields = dict[str, tuple[np.ndarray, str | None, str]]
"""By name: the values, their units (None for the map's), and a description."""


def single_quantiles(found: Calibration, names: Iterable[str]) -> dict[str, Arrays]:
    """Called on every rank, for the maps that were not forecast in a stream. They are on the calibrated cells."""
    return {
        name: dict(zip(("centre", "ends"), Reality.of(found, [name]).map_quantiles(name, QUANTILES), strict=True))
        for name in names
    }


def write_fields(
    folder: Path, trained: TrainedStudy, found: Calibration, emulated: Emulated, reality: Mapping[str, Arrays]
) -> dict[str, Any]:
    """`reality` holds each map's averages from a stream, or its `single_quantiles`. It returns the summary's `maps`."""
    files: dict[str, list[tuple[Labels, xr.Dataset]]] = {}
    described, first = {}, trained.ensemble.first.quantity.name
    for name, quantity in trained.whole_maps.items():
        member, known = trained.members[name], trained.known(name)
        if quantity.time is None:
            cells = trained.thinnings.get(name, Thinning(quantity.shape))
            fields = _of_one_map(quantity, cells, trained.whole_observation(name), found, emulated[name], reality[name])
            if name in trained.quantities and trained.quantities[name].derivation:
                fields |= _of_a_forecast(emulated[name], reality[name])
        else:
            fields = _of_a_history(quantity, trained.timed.get(name), emulated[name], reality[name])
        file = "fields.nc" if member.name == trained.members[first].name else f"fields_{member.name}.nc"
        files.setdefault(file, []).append((member.labels, _dataset(quantity, fields, known)))
        described[name] = quantity.describe() | {"file": file, "labels": member.labels}
    for file, parts in files.items():
        write_netcdf(folder / file, "fields", along_labels(parts))
    return described


def ice_free_year(time: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """(y, x): the first `time` from which the `chance` (time, y, x) of ice stays under a half; NaN if there is none."""
    icy = ~(chance < 0.5)
    return np.r_[time, np.nan][np.where(icy.any(axis=0), len(time) - icy[::-1].argmax(axis=0), 0)]


def _dataset(quantity: Map, fields: Fields, known: np.ndarray) -> xr.Dataset:
    """The emulator has numbers even where every run is masked, and those are left out."""
    variables, leading = {}, {"posterior_quantile": ("quantile",), "posterior_draw": ("draw",)}
    for name, (values, units, text) in fields.items():
        if not (quantity.signed and name == "ice_probability"):
            values = values if name in ("observation", "weights") else np.where(known, values, np.nan)
            variables[name] = leading.get(name, ()), values.astype(np.float32), units, text
    dataset = quantity.dataset(variables).assign_coords(quantile=list(QUANTILES))
    if quantity.time is None:
        return dataset
    if not quantity.signed:
        years = ice_free_year(quantity.time, dataset["ice_probability"].values)
        text = "the year from which it is more likely than not to be free of ice"
        dataset = dataset.assign(replace(quantity, time=None).dataset({"ice_free_year": ((), years, "years", text)}))
    return dataset.transpose("time", ...)


def _of_a_history(quantity: Map, seen: TimedObservation | None, emulated: dict[str, Arrays], real: Arrays) -> Fields:
    assert quantity.time is not None
    observed = np.full(quantity.shape, np.nan)
    if seen:
        steps = np.interp(seen.times, quantity.time, np.arange(len(quantity.time)))
        places = np.ravel_multi_index(np.rint([steps, *seen.places.T]).astype(int), quantity.shape, mode="clip")
        counts, sums = (np.bincount(places, each, observed.size) for each in (None, seen.values))
        np.divide(sums, counts, out=observed.reshape(-1), where=counts > 0)
    text = "the mean of the readings that are nearest to each step and cell"
    return {"observation": (observed, None, text)} | _of_a_forecast(emulated, real)


def _of_a_forecast(emulated: dict[str, Arrays], real: Arrays) -> Fields:
    """A stored single map's `posterior_mean` is the simulator's. That of any other map is reality's."""
    return {
        "posterior_mean": (real["mean"], None, "mean of the forecast, with the simulator's own error"),
        "posterior_sd": (real["sd"], None, "its standard deviation"),
        "ice_probability": (real["ice"], "1", "its chance of ice"),
        "posterior_quantile": (real["quantiles"], None, "its quantiles"),
        "posterior_draw": (real["draws"], None, "its first draws, row for row with predictions.nc"),
        "simulator_mean": (emulated["posterior"]["mean"], None, "mean of fields emulated from the posterior"),
        "prior_mean": (emulated["prior"]["mean"], None, "mean of fields emulated from the prior"),
    }


def _of_one_map(
    quantity: Map,
    thinning: Thinning,
    seen: Observation | None,
    found: Calibration,
    emulated: dict[str, Arrays],
    real: Arrays,
) -> Fields:
    posterior, name = emulated["posterior"], quantity.name
    fields: Fields = {
        "observation": (
            seen.values if seen else np.full(quantity.shape, np.nan),
            None,
            "the observation on the model grid",
        ),
        "posterior_mean": (posterior["mean"], None, "mean of fields emulated from the posterior"),
        "posterior_sd": (posterior["sd"], None, "their standard deviation"),
        "ice_probability": (posterior["ice"], "1", "the share of them with ice"),
        "prior_mean": (emulated["prior"]["mean"], None, "mean of fields emulated from the prior"),
        "weights": (np.zeros(quantity.shape), "1", "discrepancy weights"),
    }
    if "quantiles" in real:
        quantiles = real["quantiles"]
    else:  # The other cells of a large map follow the nearest.
        mean, ends = real["centre"], real["ends"]
        level = posterior["working"] - thinning.filled(mean) if thinning else 0
        quantiles = np.stack([quantity.physical(level + thinning.filled(each)) for each in ends])
    fields["posterior_quantile"] = quantiles, None, "quantiles of the forecast, with the simulator's own error"
    if not (seen and isinstance(model := found.seen(name)[0], MapObservationModel)):
        return fields
    observed = seen.values
    fields["weights"] = thinning.filled(model.weights) * np.isfinite(observed), *fields["weights"][1:]
    if seen.stencil is not None:
        read = replace(model, stencil=seen.stencil).measure(torch.from_numpy(posterior["mean"][None]))[0].numpy()
        fields["mean_at_points"] = read + 0 * observed, None, "the posterior mean at each cell's points"
    if (discrepancy := model.discrepancy) and discrepancy.surprise is not None:
        icy = np.where(np.isfinite(observed), (observed != 0) | (not quantity.has_zeros), np.nan)
        units, text = None if quantity.transform == "none" else "1", "sd of the simulator's error, on the working scale"
        fields["model_error"] = thinning.filled(discrepancy.sd) * icy, units, text
        text = "what no parameters explain of the observation, in sds of what they leave of an unseen run"
        fields["unexplained"] = thinning.filled(discrepancy.surprise) + 0 * observed, "1", text
        for key, share in _FORECASTS.items():
            text = f"the {100 * share:g} % quantile of the simulator plus its error"
            fields[key] = quantiles[QUANTILES.index(share)], None, text
    return fields
