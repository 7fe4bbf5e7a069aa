"""Histories of the built-in ice sheet and of OGGM's ice cap. Each set is simulated once, and kept."""

import tomllib
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.stats import qmc

from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.study.parameters import ParameterRange
from hpc_scdc.study.simulator import BUILT_IN_PARAMETERS, SimulatorSettings

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "out" / "histories"


@cache
def _built_in():
    from hpc_scdc.simulators.icesheet import geometry, model

    settings, bed = SimulatorSettings(), geometry.synthetic_geometry(48, 32)
    return model.prepare(bed, bed.box(settings.region_x, settings.region_y)), model.YEARS


def ice_sheet(values):
    sheet, years = _built_in()
    axes = {name: (name, getattr(sheet.geometry, name), {"units": "m"}) for name in "yx"}
    return xr.DataArray(sheet.run(values).history, {"time": years} | axes, ("time", "y", "x"), attrs={"units": "m"})


def oggm(values):
    from configs.oggm_ice_cap import simulate

    return simulate(**values).history


def _oggm_ranges():
    stated = tomllib.loads((ROOT / "configs" / "oggm_ice_cap.toml").read_text())["parameters"]
    return {name: ParameterRange(**keys) for name, keys in stated.items()}


SIMULATORS = {"ice_sheet": (ice_sheet, BUILT_IN_PARAMETERS), "oggm": (oggm, _oggm_ranges())}


def histories(simulator, count, seed):
    """Theta (run, parameter) on a Latin hypercube in the unit cube, and the thickness (run, time, y, x)."""
    run, ranges = SIMULATORS[simulator]
    space = ParameterSpace.of(ranges)
    theta = qmc.LatinHypercube(len(space), rng=np.random.default_rng(seed)).random(count)
    if not (path := FOLDER / f"{simulator}_{count}_{seed}.nc").exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        runs = xr.concat([run(values) for values in space.table(theta).to_dict("records")], "run")
        runs.astype(np.float32).rename("thk").to_netcdf(path)
    return theta, xr.load_dataarray(path, decode_times=False, decode_timedelta=False)
