"""Forecast Greenland's sea level under three scenarios from IMBIE, beside the runs weighted by the same observation.

python jobs/greenland_scenarios.py [STUDY]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import hpc_scdc

STUDY = Path(__file__).parents[1] / "configs" / "greenland_scenarios.toml"
CHANGE, ERROR, SHARES = -2713, 296, [0.05, 0.5, 0.95]


def with_differences(by_scenario):
    return by_scenario | {f"{name} - rcp26": by_scenario[name] - by_scenario["rcp26"] for name in ("rcp45", "rcp85")}


def weighted(values, weights):
    """The quantiles of the runs that have a value, and their standard errors by the bootstrap."""
    known = np.flatnonzero(np.isfinite(values * weights))
    samples = [known, *np.random.default_rng(0).choice(known, (1000, len(known)))]
    found = np.array([np.quantile(values[s], SHARES, weights=weights[s], method="inverted_cdf") for s in samples])
    return found[0], found[1:].std(axis=0)


def main(study=STUDY):
    folder = hpc_scdc.run(study)
    runs, table = xr.open_zarr(folder / "ensemble.zarr", decode_times=False, decode_timedelta=False), {}
    weights = np.exp(-(((runs.change.values - CHANGE) / ERROR) ** 2) / 2)
    for name in ("change", "main"):
        forecast = hpc_scdc.load_posterior(folder / "calibrations" / name).predictions.sea_level.sel(time=2100)
        drawn = with_differences({label: forecast.sel(scenario=label).values for label in forecast.scenario.values})
        table[name] = {key: np.quantile(each, SHARES) for key, each in drawn.items()}
    paired = with_differences({label: runs[f"sea_level {label}"].values[:, -1] for label in forecast.scenario.values})
    for place, name in enumerate(("weighted runs", "their standard error")):
        table[name] = {key: weighted(each, weights)[place] for key, each in paired.items()}
    print("Sea level in 2100, in cm: the 5, 50 and 95 % points")
    print(pd.DataFrame(table).map(lambda each: ", ".join(f"{value:.1f}" for value in each)).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
