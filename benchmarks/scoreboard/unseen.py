"""The cases that are scored on runs which nothing has seen. Each takes a seed."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

import hpc_scdc
from benchmarks.problems import front
from benchmarks.scoreboard.known import WHITE, design
from benchmarks.scoreboard.scores import against_truth, crps
from benchmarks.scoreboard.studies import (
    DATA,
    FOLDER,
    PRIOR_SD,
    Study,
    by_function,
    dealt_ids,
    renumber,
    with_test_runs,
)

ICE_SHEET = """output = "."
dask.workers = 1
simulator = { runs = 400, shape = [36, 24] }
quantities = { thickness = {}, speed = {}, volume = { kind = "series" }, sea_level = { kind = "series" } }
"""


@cache
def ice_sheet_runs():
    """Theta and each quantity of the built-in ice sheet. They are simulated once, and serve every checkout."""
    if not (path := FOLDER / "ice_sheet" / "runs.nc").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        (study := path.with_name("study.toml")).write_text(ICE_SHEET)
        made = hpc_scdc.run(study, "simulate") / "simulations"
        table = pd.read_csv(made / "parameters.csv", index_col="id")
        runs = xr.concat([xr.load_dataset(made / "runs" / f"run_{run}.nc") for run in table.index], "run")
        # The design is a Latin hypercube, so its ranks are the parameters in the unit cube.
        runs.assign(theta=(("run", "parameter"), (table.rank() - 0.5) / len(table))).to_netcdf(path)
    return xr.load_dataset(path)


def map_scores(drawn, truth):
    """For draws (run, draw, y, x): the CRPS over the cells, in the runs' sd, and the Brier score of the ice mask."""
    drawn, sd = np.swapaxes(drawn, 0, 1), truth.std(axis=0).mean()
    chance = (drawn > 0).mean(axis=0)
    brier = np.square(chance - (truth > 0)) - chance * (1 - chance) / (len(drawn) - 1)
    return {"emulator: CRPS": crps(drawn, truth).mean() / sd, "emulator: Brier score of ice": brier.mean()}


def _ice_sheet(seed, names, settings):
    runs = ice_sheet_runs()
    runs = runs.isel(run=np.random.default_rng(seed).permutation(runs.sizes["run"]))
    runs, fresh = runs.isel(run=slice(300)), runs.isel(run=slice(300, None))
    fields = {name: runs[name].to_pandas() if runs[name].ndim == 2 else runs[name] for name in names}
    return with_test_runs(runs.theta.values, fields, seed, 0.2, settings), fresh


def ice_sheet(seed):
    """A thickness map, by the `default` preset, from 240 runs."""
    study, fresh = _ice_sheet(seed, ["thickness"], {"preset": "default", "validation.noise": 30})
    return map_scores(study.draws(fresh.theta.values).values, fresh.thickness.values) | study.validation()


def ice_sheet_together(seed):
    """Two maps and the past volume are observed, and the volume and the sea level are forecast."""
    seen = {
        "thickness": {"run": 0, "error": 30},
        "speed": {"run": 0, "error": "10%"},
        "volume": {"run": 0, "error": 500, "period": [-1000, 0], "cumulative": True},
    }
    settings = {"quantities.speed.transform": "log1p"}
    study, fresh = _ice_sheet(seed, [*seen, "sea_level"], settings)
    first = int(dealt_ids(300, seed, 0.2)[0])
    study.observe(None, {f"quantities.{name}.observation": keys | {"run": first} for name, keys in seen.items()})
    drawn, found = study.draws(fresh.theta.values), {}
    for name in ("volume", "sea_level"):
        truth = fresh[name].values[:, -1]
        found |= against_truth(drawn[name].values[..., -1].T, truth, truth.std(), f"emulator of {name}: ")
    return found | study.validation()


@cache
def greenland_runs():
    """Every fourth cell each way of the speeds (run, y, x), with theta and each run's id."""
    table = pd.read_csv(DATA / "greenland" / "parameters.csv", index_col=0)
    if not (path := FOLDER / "greenland.npz").exists():
        files = {run: DATA / f"greenland/runs/velsurf_mag_gris_g9000m_id_{run}_0_50.nc" for run in table.index}
        files = {run: file for run, file in files.items() if file.exists()}
        with warnings.catch_warnings(action="ignore"):
            maps = [
                xr.load_dataset(each, decode_times=False).velsurf_mag.values[-1, ::4, ::4] for each in files.values()
            ]
        np.savez(path, ids=list(files), maps=np.nan_to_num(maps))
    ids, maps = np.load(path).values()
    return ((table - table.min()) / (table.max() - table.min())).loc[ids].to_numpy(), maps, ids


def greenland(seed):
    """Real runs of PISM, in blocks of ten that share their values."""
    theta, maps, ids = greenland_runs()
    blocks = np.unique(ids // 10, return_inverse=True)[1]
    blocks = np.random.default_rng(seed).permutation(blocks.max() + 1)[blocks]
    used, fresh = blocks < 40, (blocks < 4) | (blocks >= 40)
    keys = {"holdout.block": 10, "holdout.test": 0.1, "quantities.speed.transform": "log1p"}
    study = Study(theta[used], {"speed": maps[used]}, seed, keys)
    renumber(study, "speed", 10 * dealt_ids(40, seed, 0.1)[blocks[used]] + ids[used] % 10)
    found = map_scores(np.log1p(study.draws(theta[fresh], 16).values), np.log1p(maps[fresh]))
    return found | study.validation(["disturbed"])


def greenland_series(seed):
    """Real runs of PISM: eleven years of mass loss are observed, and the sea level is forecast."""
    folder = DATA / "greenland_series"
    table = pd.read_csv(folder / "parameters.csv", index_col=0)
    past, future = (
        pd.read_csv(folder / f"sea_level_rcp{n}_cm.csv", index_col=0).rename(columns=float) for n in (45, 85)
    )
    ids = np.random.default_rng(seed).permutation(past.index.intersection(future.index))[:400]
    theta = ((table - table.min()) / (table.max() - table.min())).loc[ids].to_numpy()
    study = with_test_runs(theta, {"past": past.loc[ids], "future": future.loc[ids]}, seed, 0.2)
    seen = {"run": int(dealt_ids(400, seed, 0.2)[0]), "error": 0.02, "period": [2009, 2020], "cumulative": True}
    study.observe(None, {"quantities.past.observation": seen})
    truth, drawn = future.loc[ids[:80]].to_numpy()[:, -1], study.draws(theta[:80])["future"].values[..., -1]
    return against_truth(drawn.T, truth, truth.std(), "emulator: ") | study.validation()


def front_by_function(seed):
    rng = np.random.default_rng(seed)
    truths = rng.uniform(0.1, 0.9, (2, 4))
    keys = WHITE | {"observation.error": front.ERROR, "calibration.particles": 400}
    draws = [
        by_function(lambda theta, rng: front.simulate(theta[None], rng)[0], 4, observed, seed, keys).draws.to_numpy()
        for observed in front.observe(front.simulate(truths, rng), rng)
    ]
    return against_truth(np.stack(draws, axis=1), truths, PRIOR_SD)


def front_by_emulator(seed):
    theta = design(400, 4, rng := np.random.default_rng(seed))
    return with_test_runs(theta, {"h": front.simulate(theta, rng)}, seed, 0.1).validation(["clean"])


CASES = {
    "ice sheet": ice_sheet,
    "ice sheet, together": ice_sheet_together,
    "front": front_by_function,
    "front, emulated": front_by_emulator,
}
if DATA.exists():
    CASES |= {"Greenland": greenland, "Greenland series": greenland_series}
