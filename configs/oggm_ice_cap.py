"""An ice cap in OGGM's shallow-ice model (Maussion and others, 2019): the simulator of oggm_ice_cap.toml.

    python oggm_ice_cap.py PARAMETERS.json OUTPUT.nc

It grows from bare rock for 400 years, up to the year 0. Its equilibrium line then rises by 2 m a year for a century.
"""

import json
import os
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import xarray as xr

# Importing OGGM writes its settings into the home folder, where runs that start together would clash.
with tempfile.TemporaryDirectory() as home, patch.dict(os.environ, HOME=home):
    from oggm import cfg
    from oggm.core.massbalance import LinearMassBalance
    from oggm.core.sia2d import Upstream2D

    cfg.initialize_minimal(logging_level="ERROR")

AXIS, YEARS = np.linspace(-30e3, 30e3, 21), np.arange(-350, 101, 50)
X, Y = np.meshgrid(AXIS, AXIS)
BED = 2200 * np.exp(-(X**2 + Y**2) / 22e3**2) + 120 * np.sin(X / 5e3) * np.cos(Y / 7e3)
BOREHOLES = {"west": (10, 6), "summit": (10, 10), "east": (10, 14)}


class TiltedBalance(LinearMassBalance):
    """The equilibrium line is higher in the east by `tilt` metres a kilometre, and rises after the year 0."""

    tilt = 0.0

    def get_annual_mb(self, heights: np.ndarray, year: float = 0, **_: object) -> np.ndarray:
        return self.get_monthly_mb(heights - self.tilt * X.ravel() / 1e3 - 2 * max(year - 400, 0))


def simulate(glen_a: float, ela: float, tilt: float, gradient: float, max_balance: float) -> xr.Dataset:
    balance = TiltedBalance(ela, gradient, max_balance)
    balance.tilt = tilt
    model = Upstream2D(BED, dx=AXIS[1] - AXIS[0], mb_model=balance, glen_a=glen_a, max_dt=cfg.SEC_IN_YEAR)
    history = []
    for year in YEARS:
        model.run_until(400 + year)
        history.append(model.ice_thick.copy())
    present, volume = history[np.searchsorted(YEARS, 0)], np.sum(history, axis=(1, 2)) * model.dxdy / 1e9
    return xr.Dataset(
        {
            "thickness": (("y", "x"), present, {"units": "m"}),
            "volume": ("time", volume, {"units": "km3"}),
            **{name: ((), present[cell], {"units": "m"}) for name, cell in BOREHOLES.items()},
        },
        {
            "y": ("y", AXIS, {"units": "m"}),
            "x": ("x", AXIS, {"units": "m"}),
            "time": ("time", YEARS, {"units": "years"}),
        },
    )


if __name__ == "__main__":
    run, output = simulate(**json.loads(Path(sys.argv[1]).read_text())), Path(sys.argv[2])
    run.to_netcdf(output)
    output.with_name("outcomes.json").write_text(json.dumps({name: float(run[name]) for name in BOREHOLES}))
