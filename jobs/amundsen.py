"""Section 5.1: calibrate the Amundsen window to the run nearest the observation, with errors added.

    python jobs/amundsen.py [STUDY]

`python -m benchmarks.paper.amundsen` then adds the Gaussian-process and MCMC calibration of the same target.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import binary_erosion
from scipy.spatial.distance import cdist
from tables import print_tables

import hpc_scdc

STUDY = Path(__file__).parents[1] / "configs" / "amundsen.toml"
ERROR_M, CORRELATION_KM = 100, 100


def nearest_run(folder):
    runs = xr.open_zarr(folder / "ensemble.zarr")["thickness"].load()
    observed = xr.load_dataset(folder / "calibrations" / "main" / "observation.nc")["thickness"]
    return runs[np.nanmean(np.abs(runs.values - observed.values), axis=(1, 2)).argmin()]


def with_errors(field, rng):
    """`field` (y, x) with its margin one cell further in, and exponentially correlated error on its ice."""
    ice = binary_erosion(field.values > 0, border_value=1)
    places = np.stack(np.meshgrid(field.y, field.x, indexing="ij"), axis=-1)[ice]
    kilometres = cdist(places, places) / {"m": 1000, "km": 1}[field.x.units]
    error = ERROR_M * np.linalg.cholesky(np.exp(-kilometres / CORRELATION_KM)) @ rng.normal(size=len(places))
    values = np.zeros_like(field.values)
    values[ice] = (field.values[ice] + error).clip(min=0)
    return xr.DataArray(values, {"y": field.y.variable, "x": field.x.variable}, ("y", "x"), attrs={"units": "m"})


def main(study=STUDY, keys=None):
    keys = keys or {}
    folder = hpc_scdc.run(study, "ingest", keys)
    truth = nearest_run(folder)
    run, target = str(truth["run"].item()), folder / "target.nc"
    with_errors(truth, np.random.default_rng(0)).to_dataset(name="thickness").assign_attrs(run=run).to_netcdf(target)
    # An emulator trained with a run as its observation keeps that run out for later calibrations too.
    hpc_scdc.run(study, "train", keys | {"observation.file": None, "observation.run": run})
    synthetic = {
        "observation.file": str(target),
        "observation.error": ERROR_M,
        "observation.correlation": CORRELATION_KM,
        "observation.margin": 1,
        "calibration.name": "synthetic",
        "calibration.discrepancy": False,
    }
    for step in ("evaluate", "calibrate", "report"):
        hpc_scdc.run(study, step, keys | synthetic)
    print_tables(folder, "synthetic")
    parameters = xr.open_zarr(folder / "ensemble.zarr")["parameters"].sel(run=truth["run"]).to_series()
    print(f"\nThe truth, run {run}\n{parameters.to_string(float_format='{:.5g}'.format, header=False)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
