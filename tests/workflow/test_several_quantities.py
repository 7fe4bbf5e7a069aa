"""A map, a signed map on another grid, a series and two scalars: on ranks, stopped, and on another device."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import hpc_scdc
from benchmarks.problems import five_quantities
from hpc_scdc.parallel import devices
from hpc_scdc.similarity.likelihood import SiameseLikelihood
from hpc_scdc.study import load_study
from hpc_scdc.workflow.pipeline import run_step
from hpc_scdc.workflow.steps import calibrate
from tests.launching import run
from tests.parallel.second_device import ELSEWHERE, Generator, SecondDevice
from tests.stopping import counted, posterior, stops
from tests.tiny import copy_study, mpirun

pytestmark = pytest.mark.xdist_group("several quantities")
SMALL = {
    "emulator": {"components": 4, "members": 2, "member_steps": 60, "patches": 12, "channels": 8, "embedding": 8},
    "training": {"steps": 8, "batch": 6},
    "siamese": {"points": 64, "retraining_points": 16, "steps": 4, "retraining_steps": 2},
    "evaluation.draws": 8,
    "calibration.particles": 300,
    "calibration.max_stages": 2,
}


@pytest.fixture(scope="module")
def observed():
    return five_quantities.observe(np.random.default_rng(0))


@pytest.fixture(scope="module")
def whole(tmp_path_factory, observed):
    path = five_quantities.write_study(tmp_path_factory.mktemp("several") / "study", observed, 0, 200, **SMALL)
    for step in ("ingest", "train", "evaluate", "calibrate"):
        hpc_scdc.run(path, step)
    return load_study(path)


@pytest.fixture
def again(whole, tmp_path):
    study = load_study(copy_study(whole.file, tmp_path / "study"))
    calibrate.plan(study).record_file.unlink()
    return study


def results(study):
    forecast = xr.load_dataset(study.calibration_folder / "predictions.nc").to_dict()
    return *posterior(study), (study.calibration_folder / "run_weights.csv").read_bytes(), forecast


@pytest.mark.parametrize("way", ["emulator", "function"])
def test_the_posterior_is_the_exact_one_and_nothing_counts_twice(way, observed, request):
    if way == "emulator":
        found = hpc_scdc.load_posterior(request.getfixturevalue("whole").folder)
    else:
        found = hpc_scdc.calibrate_function(
            lambda values, rng: five_quantities.simulate(np.array(list(values.values())), rng.standard_normal(2)),
            dict.fromkeys(five_quantities.NAMES, (0, 1)),
            observed,
            overrides=five_quantities.SETTINGS | SMALL | {"calibration.max_stages": 1, "siamese.points": 400},
        )
    ours = np.column_stack([found.draws.to_numpy(), found.predictions.mass.sel(time=2050)])
    exact = five_quantities.with_forecast(five_quantities.exact(observed, np.random.default_rng(0)))
    ratios, errors = ours.std(axis=0) / exact.std(axis=0), (ours.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0)
    assert 0.8 <= ratios.min() <= ratios.max() <= 1.3
    assert np.abs(errors).max() <= 0.5


def test_each_map_keeps_its_grid_and_a_signed_one_its_sign(whole):
    values = dict.fromkeys(five_quantities.NAMES, 0.2)
    drawn = hpc_scdc.load_emulator(whole.folder).draw(values, draws=20).mean(["run", "draw"])
    truth = five_quantities.simulate(np.full(5, 0.2), np.zeros(2))
    assert truth["thinning"].min() < -0.1
    np.testing.assert_allclose(drawn.thinning, truth["thinning"], atol=0.1 * np.abs(truth["thinning"]).max())
    np.testing.assert_allclose(drawn.thickness, truth["thickness"], rtol=0.02)
    scores = json.loads((whole.folder / "evaluation.json").read_text())["quantities"]
    assert scores.keys() == truth.keys()
    assert all(each["emulator"]["mae"] < each["mean_field"]["mae"] / 2 for each in scores.values())
    assert "ice_probability" not in xr.load_dataset(whole.calibration_folder / "fields_thinning.nc")


def test_two_ranks_take_up_a_stopped_calibration_and_give_the_same_results(whole, again):
    with stops(), counted(SiameseLikelihood, "score", 2):
        run_step(again, "calibrate")
    code, output = run(*mpirun(2), sys.executable, "-m", "hpc_scdc", "calibrate", again.file)
    assert code == 0, output
    assert "going on" in output
    assert results(again) == results(whole)


def test_no_step_mixes_devices(whole, tmp_path, monkeypatch):
    monkeypatch.setattr(torch, "Generator", Generator)
    monkeypatch.setattr(devices, "choose_device", lambda *_: ELSEWHERE)
    little = {"calibration.particles": 20, "calibration.max_stages": 1, "calibration.max_proposals": 60}
    little |= {"evaluation.draws": 2, "validation": {"targets": 2, "proposals": 100, "particles": 20}}
    study = load_study(copy_study(whole.file, tmp_path / "study"), little)
    for step in ("evaluate", "calibrate", "validate"):
        with SecondDevice() as device:
            run_step(study, step)
        assert device.calls_elsewhere > 100


def test_points_between_the_cells_centres_give_a_slope_its_true_size(tmp_path):
    rng, axes = np.random.default_rng(0), {axis: (axis, 10.0 * np.arange(6), {"units": "km"}) for axis in "yx"}
    slopes = rng.uniform(1, 3, 60)
    runs = xr.DataArray(slopes[:, None, None] * np.tile(axes["x"][1] - 20, (6, 1)), axes, ("run", "y", "x"))
    # Read at the centre of their cells, these would give a slope of 2.8.
    points = pd.DataFrame({"x (km)": 34.0, "y (km)": [3.0, 21, 38], "rate": 28.0})
    stated = {"quantities.rate.signed": True, "quantities.rate.observation.error": 0.5, "dask.workers": 1}
    stated |= {"calibration.discrepancy": False, "calibration.max_stages": 1}
    path = hpc_scdc.create_study(tmp_path, {"rate": runs}, {"slope": slopes}, {"rate": points}, SMALL | stated)
    out = [hpc_scdc.run(path, step) for step in ("ingest", "train", "calibrate")][-1]
    draws = hpc_scdc.load_posterior(out).draws.slope
    assert draws.mean() == pytest.approx(2, abs=0.02)
    assert draws.std() == pytest.approx(0.5 / 14 / 3**0.5, rel=0.3)
    fields = xr.load_dataset(out / "calibrations/main/fields.nc")
    np.testing.assert_allclose(fields.mean_at_points, fields.observation, atol=0.3)
