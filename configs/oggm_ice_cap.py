"""An ice cap in OGGM's shallow-ice model (Maussion and others, 2019): the simulator of oggm_ice_cap.toml.

    python oggm_ice_cap.py PARAMETERS.json OUTPUT.nc

It grows from bare rock for 400 years, up to the year 0. Its equilibrium line then rises by 2 m a year for a century.
A study may set that `warming` as a scenario, and the `cells` along a side as a fidelity, under [controls].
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

YEARS = np.arange(-350, 101, 50)
BOREHOLES = {"west": -12e3, "summit": 0.0, "east": 12e3}  # Their x, in m. All are at y = 0.


class TiltedBalance(LinearMassBalance):
    """The equilibrium line is higher in the east by `tilt` metres a kilometre, and rises after the year 0."""

    x: np.ndarray
    tilt = warming = 0.0

    def get_annual_mb(self, heights: np.ndarray, year: float = 0, **_: object) -> np.ndarray:
        return self.get_monthly_mb(heights - self.tilt * self.x / 1e3 - self.warming * max(year - 400, 0))


def simulate(
    glen_a: float, ela: float, tilt: float, gradient: float, max_balance: float, cells: int = 21, warming: float = 2
) -> xr.Dataset:
    axis = np.linspace(-30e3, 30e3, cells)
    x, y = np.meshgrid(axis, axis)
    bed = 2200 * np.exp(-(x**2 + y**2) / 22e3**2) + 120 * np.sin(x / 5e3) * np.cos(y / 7e3)
    balance = TiltedBalance(ela, gradient, max_balance)
    balance.x, balance.tilt, balance.warming = x.ravel(), tilt, warming
    model = Upstream2D(bed, dx=axis[1] - axis[0], mb_model=balance, glen_a=glen_a, max_dt=cfg.SEC_IN_YEAR)
    history = []
    for year in YEARS:
        model.run_until(400 + year)
        history.append(model.ice_thick.copy())
    present, volume = history[np.searchsorted(YEARS, 0)], np.sum(history, axis=(1, 2)) * model.dxdy / 1e9
    middle = (present[(cells - 1) // 2] + present[cells // 2]) / 2
    return xr.Dataset(
        {
            "thickness": (("y", "x"), present, {"units": "m"}),
            "history": (("time", "y", "x"), np.stack(history), {"units": "m"}),
            "volume": ("time", volume, {"units": "km3"}),
            **{name: ((), np.interp(place, axis, middle), {"units": "m"}) for name, place in BOREHOLES.items()},
        },
        {
            "y": ("y", axis, {"units": "m"}),
            "x": ("x", axis, {"units": "m"}),
            "time": ("time", YEARS, {"units": "years"}),
        },
    )


if __name__ == "__main__":
    run, output = simulate(**json.loads(Path(sys.argv[1]).read_text())), Path(sys.argv[2])
    run.to_netcdf(output)
    output.with_name("outcomes.json").write_text(json.dumps({name: float(run[name]) for name in BOREHOLES}))
