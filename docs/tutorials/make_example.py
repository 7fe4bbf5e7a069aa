"""Write the practice files of the tutorial "Your own ensemble" into the current folder.

The model is a toy: a dome of ice that a few formulas shape. The "observations" are its output at TRUTH, plus noise.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

RUNS = 120
RANGES = {"melt": (0.5, 3.0), "sliding": (1.0, 10.0), "snowfall": (0.2, 0.8)}
TRUTH = {"melt": 1.4, "sliding": 6.0, "snowfall": 0.45}
Y, X = np.arange(-750e3, 751e3, 50e3), np.arange(-550e3, 551e3, 50e3)
YEARS = np.arange(2000, 2101, 10)


def thickness(melt, sliding, snowfall):
    """In m. Melt shrinks the dome, sliding flattens it, and snow piles up in the south."""
    y, x = np.meshgrid(Y / 750e3, X / 550e3, indexing="ij")
    inside = np.clip(1 - (x**2 + y**2) / (1 - 0.15 * melt), 0, None)
    field = 3600 * sliding**-0.2 * (1 - 0.6 * snowfall * y) * np.sqrt(inside)
    axes = {"y": ("y", Y, {"units": "m"}), "x": ("x", X, {"units": "m"})}
    return xr.DataArray(field, axes, ("y", "x"), name="thk", attrs={"units": "m"})


def mass_lost(years, melt, sliding, snowfall):
    """In Gt since the year 2000. The part that melts speeds up as the climate warms."""
    elapsed = years - 2000
    return (15 * sliding - 300 * snowfall) * elapsed + 200 * melt * (elapsed + elapsed**2 / 100)


def write_runs(rng):
    low, high = zip(*RANGES.values(), strict=True)
    design = pd.DataFrame(qmc.scale(qmc.LatinHypercube(3, rng=rng).random(RUNS), low, high), columns=list(RANGES))
    Path("runs").mkdir(exist_ok=True)
    for run, values in design.iterrows():
        thickness(**values).to_netcdf(f"runs/thk_{run}.nc")
    lost = pd.DataFrame([mass_lost(YEARS, **values) for _, values in design.iterrows()], columns=YEARS)
    (2.6e6 - lost).stack().rename_axis(["id", "year"]).rename("mass (Gt)").to_csv("mass.csv")
    (lost / 3625).to_csv("sea_level.csv", index_label="id")
    design.assign(LIG=3 * design["melt"] + 0.2 * design["sliding"]).to_csv("design.csv", index_label="id")


def write_observations(rng):
    true = thickness(**TRUTH)
    true.copy(data=true * rng.normal(1, 0.05, true.shape)).to_netcdf("observed.nc")
    years = np.arange(2000, 2024)
    steps = -np.diff(mass_lost(years, **TRUTH)) + rng.normal(0, 100, len(years) - 1)
    measured = {"year": years, "mass change (Gt)": np.append(0, steps.cumsum()), "uncertainty (Gt)": 100}
    pd.DataFrame(measured).to_csv("mass_balance.csv", index=False)


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    write_runs(generator)
    write_observations(generator)
