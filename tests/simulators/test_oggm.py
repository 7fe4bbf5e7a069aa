"""The example study of OGGM's ice cap, through `simulator.command`."""

import os

import numpy as np
import pandas as pd
import xarray as xr

import hpc_scdc
from hpc_scdc.ensemble.store import Ensemble
from tests.launching import ROOT
from tests.tiny import BIN


def test_an_ice_cap_grows_and_is_ingested(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
    keys = {"output": str(tmp_path), "simulator.runs": 3, "dask.workers": 1}
    for step in ("simulate", "ingest"):
        hpc_scdc.run(ROOT / "configs/oggm_ice_cap.toml", step, keys)
    volume = Ensemble.open(tmp_path / "ensemble.zarr").arrays["volume"]
    assert volume.quantity.time[[0, -1]].tolist() == [-350, 100]
    first, present = volume.read(range(3))[:, [0, 7]].T
    # No more than the largest balance can have fallen in fifty years on 63 km square.
    most = pd.read_csv(tmp_path / "simulations/parameters.csv").max_balance / 900 * 50 * 63**2 / 1000
    assert ((first > 0) & (first < most) & (first < present)).all()
    run = xr.load_dataset(tmp_path / "simulations/runs/run_0.nc")
    np.testing.assert_allclose(run.history.sum(["y", "x"]) * 3**2 / 1000, run.volume)
    assert run.west == run.history.sel(time=0, y=0, x=-12e3)
