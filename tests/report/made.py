"""Results made by hand, with as many quantities as a test asks for."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import xarray as xr

from hpc_scdc.intervals import figures
from hpc_scdc.io.grid import Grid
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.series.kind import Series, predictions_dataset
from hpc_scdc.report.results import Calibration, MapFile, Results, Step

SPACE = ParameterSpace((Parameter("melt", 0, 1), Parameter("slip", 0, 1)))
EVEN = np.linspace(-1, 1, 201)
"""Draws whose quantiles are known: the central 90 % reach 0.9."""
YEARS = np.arange(2000.0, 2101, 10)
MASS = Series("mass", "Gt", YEARS)
LEVEL = Series("level", "cm", YEARS[5:] + 5)
CUMULATIVE = {"times": [2010.0, 2020.0], "values": [9.0, 21.0], "sd": [1.0, 2.0], "counted_from": 2005.0}


def draws(quantity, spread):
    """A scalar lies round 100. A series starts there, and rises by 1 a year."""
    return 100 + np.add.outer(spread * EVEN, 0 if quantity.time is None else quantity.time - 2000)


def calibration(quantities, observed, units=""):
    """`observed` gives, by name, what each observation's notes hold."""
    before, after = ({each.name: draws(each, spread) for each in quantities} for spread in (50, 10))
    sobol = {
        "prior": {"first_order": {"melt": 0.1, "slip": 0.6}, "total": {"melt": 0.3, "slip": 0.8}},
        "posterior": {"first_order": {"melt": 0.5, "slip": 0.7}},
    }
    forecasts = {
        each.name: each.describe()
        | {"prior": figures(before[each.name].reshape(201, -1)[:, -1]), "truth": None, "contraction": 0.96}
        | {"posterior": figures(after[each.name].reshape(201, -1)[:, -1]), "sobol": sobol}
        for each in quantities
    }
    fit = {case: {"unweighted": {"mae": 1.0, "rmse": 2.0}} for case in ("prior", "posterior")}
    errors = {"run": None, "error_sd": 2.0, "misfit_sd": 0.0}
    notes = {each.name: each.describe() | errors | observed[each.name] for each in quantities if each.name in observed}
    theta = np.stack([0.5 + 0.1 * EVEN, 0.5 + 0.2 * np.roll(EVEN, 70)], axis=1)
    about = {"units": units, "truth": None, "contraction": 0.9, "prior": {"min": 0, "max": 1, "scale": "linear"}}
    stage = {"proposals": 400, "accepted": 201, "non_finite": 0, "effective_sample_size": 150}
    summary = {
        "name": "main",
        "parameters": {name: figures(column) | about for name, column in zip(SPACE.names, theta.T, strict=True)},
        "quantities": {name: {"observation": each, "fit": fit} for name, each in notes.items()},
        "forecasts": forecasts,
        "taught_by": {
            name: {"parameters": {"melt": place / 100, "slip": 0.0}, "forecasts": dict.fromkeys(forecasts, place / 200)}
            for place, name in enumerate(notes, 1)
        },
        "run_weights": {"runs": 80, "effective_size": 3.25, "largest": 0.5, "warnings": [{"message": "Too few runs."}]},
        "stages": [stage | {"power": 1, "distance": None, "allowed": None}],
    } | {"warnings": [], "converged": True, "proposals": 400, "particles": 201, "effective_sample_size": 150}
    predictions = predictions_dataset(quantities, {"prior": before, "posterior": after, "simulator": after})
    return Calibration(summary, Prior(SPACE), theta, [(theta, np.ones(201))], {}, predictions)


def results(calibrated):
    return Results("made", [Step("calibrate", "done", "", None)], calibration=calibrated)


def fitted_map(mean, observation, name="rate", **about):
    quantity = Map(name, "m", Grid(*(1e3 * np.arange(size) for size in mean.shape), "m"), **about)
    fields = {"observation": observation, "posterior_mean": mean, "posterior_sd": 1 + 0 * mean, "prior_mean": 2 * mean}
    fields |= {"weights": 1 + 0 * mean} | ({} if quantity.signed else {"ice_probability": np.sign(mean)})
    return MapFile(quantity.describe(), quantity.dataset({name: ((), each, None, "") for name, each in fields.items()}))


SCENARIOS = {"low": 0, "mid": 1, "high": 3}
"""What each adds to a series in a year. A scalar gets a hundred years of it."""


def with_labels(quantity, scenarios=SCENARIOS, regions=(), observed=None):
    """Each member is `draws`, plus its scenario's share and a thousand times its region."""
    plain = calibration([quantity], {quantity.name: observed or CUMULATIVE})
    name, axes = quantity.name, {k: v for k, v in (("scenario", list(scenarios)), ("region", list(regions))) if v}
    years = 100 if quantity.time is None else plain.predictions["time"] - 2000
    extra = years * xr.DataArray(list(scenarios.values()), {"scenario": list(scenarios)}) if scenarios else 0
    extra = extra + (1000 * xr.DataArray(list(regions), {"region": list(regions)}) if regions else 0)
    predictions = (plain.predictions + extra).transpose("scenario", "draw", "region", "time", missing_dims="ignore")
    labelled = [dict(zip(axes, each, strict=True)) for each in product(*axes.values())]
    members = {" ".join([name, *map(str, each.values())]): {"name": name, "labels": each} for each in labelled}

    def last(labels, suffix=""):
        return predictions[name + suffix].sel(labels).values.reshape(201, -1)[:, -1]

    about = plain.summary["forecasts"][name]
    forecasts = {
        member: about | {"posterior": figures(last(each["labels"])), "prior": figures(last(each["labels"], "_prior"))}
        for member, each in members.items()
    }
    differences = [
        {"name": name, "control": "scenario", "label": second, "minus": first, "labels": others}
        | {"time": about["time"], "units": about["units"]}
        | figures(last(others | {"scenario": second}) - last(others | {"scenario": first}))
        for others in [{"region": each} for each in regions] or [{}]
        for first, second in combinations(scenarios, 2)
    ]
    taught = {name: plain.summary["taught_by"][name] | {"forecasts": dict.fromkeys(forecasts, 0.5)}}
    summary = {"members": members, "forecasts": forecasts, "differences": differences, "taught_by": taught}
    summary["quantities"] = {next(iter(members)): plain.summary["quantities"][name]}
    return replace(plain, summary=plain.summary | summary, predictions=predictions)


def map_in_time(mean, setting=None, **about):
    """From its mean (time, y, x), at a step every ten years. A cell has ice for certain, or not at all."""
    years, (ny, nx) = 2000.0 + 10 * np.arange(len(mean)), mean.shape[1:]
    lost = np.where((mean == 0).any(axis=0), years[(mean == 0).argmax(axis=0)], np.nan)
    fields = {"posterior_mean": mean, "posterior_sd": 0.1 * mean, "ice_probability": np.sign(mean)}
    variables = {name: (("time", "y", "x"), each) for name, each in fields.items()} | {
        "ice_free_year": (("y", "x"), lost)
    }
    axes = {"time": years} | {k: (k, 1e3 * np.arange(n), {"units": "m"}) for k, n in (("y", ny), ("x", nx))}
    described = {"file": "fields.nc", "variable": "thk", "units": "m", "transform": "none"}
    return MapFile(
        described | {"labels": {"scenario": setting} if setting else {}} | about, xr.Dataset(variables, axes)
    )
