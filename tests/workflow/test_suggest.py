"""`scdc suggest`, and adding its runs as further tables and files."""

import numpy as np
import pandas as pd
import pytest
import tomli_w
import xarray as xr
from scipy.stats import qmc

import hpc_scdc
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError
from hpc_scdc.workflow.commands.suggest import following
from tests import waves

STEPS = ("ingest", "train", "calibrate")


def table_of(theta, ids):
    outputs = waves.model(theta)
    outputs["u"] = outputs["u"] + 2 * (np.arange(len(theta)) % 2)
    columns = {"Run": ids, "B": theta[:, 1], "A": theta[:, 0], "law": np.resize(["budd", "weertman"], len(theta))}
    return pd.DataFrame(columns | outputs)


def write_study(folder, error=waves.ERROR):
    theta = qmc.LatinHypercube(2, rng=np.random.default_rng(0)).random(30)
    table_of(theta, [f"exp{number:03}" for number in range(1, 31)]).to_csv(folder / "first.csv", index=False)
    observed = {
        name: {"observation": {"value": float(waves.model(waves.TRUTH)[name]), "error": error}} for name in "uv"
    }
    settings = waves.SMALL | {
        "output": "out",
        "ensemble": {"table": "first.csv", "id_column": "Run"},
        "parameters": {
            "a": {"min": 0, "max": 1, "prior": {"distribution": "norm", "loc": 0.4, "scale": 0.2}},
            "b": {"min": 0, "max": 1},
            "law": {"choices": ["budd", "weertman"], "weights": [1, 0]},
        },
        "quantities": {name: {"kind": "scalar"} | observed.get(name, {}) for name in ("u", "v", "later")},
    }
    (folder / "study.toml").write_text(tomli_w.dumps(settings))
    return folder / "study.toml"


def test_suggested_runs_follow_the_table_and_narrow_the_posterior_as_they_should(tmp_path):
    study = write_study(tmp_path)
    # With fewer, the noise of two sds is as large as the narrowing between them.
    study.write_text(study.read_text().replace("particles = 300", "particles = 2000"))
    with pytest.raises(InputError, match="scdc ingest"):
        hpc_scdc.suggest(study)
    before = hpc_scdc.load_posterior([hpc_scdc.run(study, step) for step in STEPS][-1]).draws
    rows = hpc_scdc.suggest(study, runs=10)
    assert list(rows.index) == [f"exp{number:03}" for number in range(31, 41)]
    assert list(rows.reset_index()) == ["Run", "B", "A", "law"] and set(rows.law) == {"budd"}
    written = pd.read_csv(tmp_path / "out/calibrations/main/suggested_runs.csv", index_col="Run")
    pd.testing.assert_frame_equal(written, rows)
    assert np.median(np.abs(rows[["A", "B"]] - waves.TRUTH).max(axis=1)) < 0.1
    assert rows.attrs["advice"].startswith("More runs would help")

    rows.assign(**waves.model(rows[["A", "B"]].values)).to_csv(tmp_path / "second.csv")
    both = {"ensemble.table": ["first.csv", "second.csv"]}
    after = hpc_scdc.load_posterior([hpc_scdc.run(study, step, both) for step in STEPS][-1]).draws
    assert rows.attrs["narrowing"]["parameters"]["a"] == pytest.approx(1 - after.a.std() / before.a.std(), rel=0.6)
    again = hpc_scdc.suggest(study, 1, both)
    assert list(again.index) == ["exp041"] and "would not help" in again.attrs["advice"]
    assert pd.read_csv(tmp_path / "out/waves.csv").cover.notna().tolist() == [False, True]


@pytest.mark.parametrize("runs", [0, -1, 2.5, True, 10**6])
def test_a_senseless_number_of_runs_is_refused(tmp_path, runs):
    with pytest.raises(InputError, match="whole number"):
        hpc_scdc.suggest(write_study(tmp_path), runs)


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (["3", "10", "9"], [11, 12]),
        (["control", "r098_b", "r099_b"], ["r100_b", "r101_b"]),
        (["hot", "cold"], ["run1", "run2"]),
    ],
)
def test_ids_count_on(ids, expected):
    assert following(ids, 2) == expected


def write_wave(folder, ids, stacked, with_ids=True):
    folder.mkdir()
    table = pd.DataFrame({"id": ids, "a": np.add(ids, 0.5) / 20, "top": np.multiply(ids, 3) + 1.5})
    table.iloc[:, 0 if with_ids else 1 :].to_csv(folder / "table.csv", index=False)
    maps, series = (np.add.outer(ids, each) for each in (1.0 + np.arange(12).reshape(3, 4), [1.0, 2, 4]))
    runs = xr.Dataset({"thk": (("run", "y", "x"), maps), "mass": (("run", "time"), series)})
    runs = runs.assign_coords(time=("time", [2000, 2001, 2002], {"units": "years"}))
    if stacked:
        (runs.assign_coords(run=ids) if with_ids else runs).to_netcdf(folder / "all.nc")
    for place, run in enumerate([] if stacked else ids):
        runs.isel(run=place).to_netcdf(folder / f"run_{run}.nc")


def ingested(folder, *files):
    patterns = [f"wave{number}/{name}" for number, name in enumerate(files, 1)]
    quantities = {
        "thk": {"files": patterns, "variable": "thk"},
        "mass": {"kind": "series", "files": patterns},
        "top": {"kind": "scalar"},
    }
    settings = {"output": "out", "dask": {"workers": 1}, "quantities": quantities}
    (folder / "study.toml").write_text(
        tomli_w.dumps(settings | {"ensemble": {"table": ["wave1/table.csv", "wave2/table.csv"]}})
    )
    return Ensemble.open(hpc_scdc.run(folder / "study.toml", "ingest") / "ensemble.zarr")


@pytest.mark.parametrize(("name", "with_ids"), [("run_{id}.nc", True), ("all.nc", True), ("all.nc", False)])
def test_each_wave_may_lie_in_a_folder_of_its_own(tmp_path, name, with_ids):
    write_wave(tmp_path / "wave1", list(range(8)), name == "all.nc", with_ids)
    write_wave(tmp_path / "wave2", list(range(8, 13)), name == "all.nc", with_ids)
    ensemble, runs = ingested(tmp_path, name, name), np.arange(13)
    assert ensemble.ids == list(map(str, runs)) and ensemble.space.names == ["a"]
    np.testing.assert_allclose(ensemble.parameters[:, 0], (runs + 0.5) / 20)
    np.testing.assert_allclose(ensemble.arrays["thk"].read(runs)[:, 0, 0], runs + 1)
    np.testing.assert_allclose(ensemble.arrays["mass"].read(runs)[:, -1], runs + 4)
    np.testing.assert_allclose(ensemble.arrays["top"].read(runs), 3 * runs + 1.5)


@pytest.mark.parametrize(
    ("second", "names", "message"),
    [
        (range(7, 12), ["run_{id}.nc"] * 2, r"wave2/table.csv, line 2 \(id 7\): .*wave1/table.csv has that id too"),
        (range(8, 13), ["run_{id}.nc", "out_{id}.nc"], "wave2/out_{id}.nc: no file matches"),
        (range(8, 13), ["run_{id}.nc", "all.nc"], "patterns with {id}, and wave2/all.nc without"),
    ],
)
def test_waves_that_clash_are_refused(tmp_path, second, names, message):
    write_wave(tmp_path / "wave1", list(range(8)), False)
    write_wave(tmp_path / "wave2", list(second), False)
    with pytest.raises(InputError, match=message):
        ingested(tmp_path, *names)
