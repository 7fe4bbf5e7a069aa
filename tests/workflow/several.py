"""A user's folder with outputs and observations of every kind, small enough to read in a moment."""

import numpy as np
import pandas as pd
import xarray as xr

RUNS = 12
YEARS = np.arange(2000.0, 2011)
AXES = {axis: (axis, np.arange(size) * 5.0, {"units": "km"}) for axis, size in (("y", 8), ("x", 6))}
SLOPE = np.linspace(-1, 1, 8)[:, None] * np.ones(6)
STUDY = """
output = "out"
ensemble.table = "design.csv"

[quantities.thickness]
files = "runs/state_{id}.nc"
variable = "thk"

[quantities.thinning]
files = "runs/state_{id}.nc"
variable = "dhdt"
signed = true
observation = { file = "altimetry.csv", error = "sigma" }

[quantities.mass]
kind = "series"
files = "mass.csv"

[quantities.mass.observation]
file = "gravimetry.csv"
error = 3
period = [2002, 2006]
cumulative = true

[quantities."peak rate.max"]
kind = "scalar"
variable = "peak"
observation = { value = 2.5, error = 0.1 }
"""


def write_folder(folder):
    """Run n loses n + 1 Gt a year, and its `peak` is n."""
    (folder / "runs").mkdir()
    rng, ids = np.random.default_rng(0), np.arange(RUNS)
    design = pd.DataFrame({"id": ids, "melt": rng.random(RUNS), "slip": rng.random(RUNS), "peak": ids * 1.0})
    design.to_csv(folder / "design.csv", index=False)
    for run in ids:
        variables = {
            "thk": (("y", "x"), (SLOPE + 1) * (500 + run), {"units": "m"}),
            "dhdt": (("y", "x"), SLOPE * (run + 1), {"units": "m/yr"}),
            "bed": (("y", "x"), SLOPE * 100, {"units": "m"}),
            "volume": ("time", (YEARS - 1990) * (run + 1), {"units": "km3"}),
        }
        xr.Dataset(variables, AXES | {"time": ("time", YEARS, {"units": "years"})}).to_netcdf(
            folder / f"runs/state_{run}.nc"
        )
    rows = [(run, year, -(run + 1) * (year - 2000)) for run in ids for year in YEARS]
    pd.DataFrame(rows, columns=["id", "year", "mass (Gt)"]).to_csv(folder / "mass.csv", index=False)
    observed = {"year": YEARS, "change (Gt)": 70 - 3.5 * (YEARS - 2000)}
    pd.DataFrame(observed).to_csv(folder / "gravimetry.csv", index=False)
    points = "x (km),y (km),dhdt (m/yr),sigma\n5,0,-4,0.5\n10,5,-3,0.5\n20,10,-2,0.5\n"
    (folder / "altimetry.csv").write_text(points)
    (folder / "several.toml").write_text(STUDY)
    return folder
