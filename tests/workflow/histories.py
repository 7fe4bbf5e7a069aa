"""A user's folder of runs whose thickness changes in time, with regions and a bed beside them."""

import numpy as np
import pandas as pd
import xarray as xr

from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.study.load import load_study
from hpc_scdc.workflow.steps import ingest
from hpc_scdc.workflow.steps.observe import paired

RUNS, CELL = 14, 25e6
YEARS = np.array([2000.0, 2002, 2005, 2010, 2020])
AXES = {axis: (axis, np.arange(size) * 5.0, {"units": "km"}) for axis, size in (("y", 6), ("x", 8))}
HEAD = """
output = "out"
ensemble.table = "design.csv"
[quantities.thk]
files = "runs/run_{id}.nc"
times = "all"
missing = "unknown"
"""


def on_grid(values, times=None, **attributes):
    time = {} if times is None else {"time": ("time", np.array(times, float), {"units": "years"})}
    return xr.DataArray(values, time | AXES, [*time, "y", "x"], attrs=attributes)


def history(run):
    """The ice thins by run + 1 m a year, and ends in the east. The last column has none, and one cell is unknown."""
    start = np.linspace(900, 0, 8) * np.linspace(1, 0.8, 6)[:, None]
    values = (start - (run + 1) * (YEARS - 2000)[:, None, None]).clip(min=0).astype(np.float32)
    values[:, 0, 0] = np.nan
    return on_grid(values, YEARS, units="m").astype(float)


BASINS = on_grid(np.repeat([[1] * 8, [2] * 8, [7] * 8], 2, axis=0))
BED = on_grid(np.linspace(200, -400, 8) * np.ones((6, 1)), units="m")


def write_folder(folder):
    (folder / "runs").mkdir()
    melt = np.random.default_rng(0).random(RUNS)
    pd.DataFrame({"id": range(RUNS), "melt": melt}).to_csv(folder / "design.csv", index=False)
    for run in range(RUNS):
        history(run).to_dataset(name="thk").to_netcdf(folder / f"runs/run_{run}.nc")
    BASINS.to_dataset(name="basin").to_netcdf(folder / "basins.nc")
    named = BASINS.assign_attrs(flag_values=[1, 2, 7], flag_meanings="south middle far_north")
    named.to_dataset(name="basin").to_netcdf(folder / "named.nc")
    BED.to_dataset(name="bed").to_netcdf(folder / "bed.nc")
    ingest.run(study_with(folder, ""))
    return folder


def study_with(folder, text):
    (folder / "study.toml").write_text(HEAD + text)
    return load_study(folder / "study.toml")


def quantities(folder, text):
    """By name, all that the study with this further text has."""
    study = study_with(folder, text)
    every = [*study.stated_quantities, *study.derived_quantities]
    return {each.name: each for each in paired(study, Ensemble.open(study.ensemble_store), every)}
