"""A map in time under two scenarios, from its files to forecast maps and to what is derived from them."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import qmc

import hpc_scdc
from benchmarks.problems import melting
from hpc_scdc import workers
from hpc_scdc.emulators.history import HistoryEmulator
from hpc_scdc.parallel.world import World
from hpc_scdc.study import load_study
from hpc_scdc.workflow.problem import TrainedStudy
from hpc_scdc.workflow.results.fields import ice_free_year
from tests.tiny import ENVIRONMENT, copy_study, mpirun, scdc

pytestmark = pytest.mark.xdist_group("histories")
SIDE, TRUTH, WARMING = 14, np.array([0.4, 0.5, 0.7, 0.6]), {"low": 1.0, "high": 1.5}
STUDY = """
output = "out"
dask.workers = 1
ensemble.table = "parameters.csv"
controls.scenario.choices = ["low", "high"]
emulator = { components = 12, members = 2, member_steps = 150, patches = 12, channels = 8, embedding = 8, times = 7 }
training = { steps = 6, batch = 6 }
evaluation.draws = 8
calibration = { particles = 200, min_stages = 2, max_stages = 2, discrepancy = false }
siamese = { points = 32, retraining_points = 16, steps = 4, retraining_steps = 2 }
validation = { proposals = 400, particles = 50, targets = 2 }

[quantities.thk]
files = "{scenario}.nc"
times = "all"
observation = { file = "observed.nc", error = 60, correlation = 0, under = { scenario = "low" } }

[quantities]
volume = { from = "thk", operation = "integral", regions = "halves.nc" }
dhdt = { from = "thk", operation = "rate", period = [2000, 2050] }
"""


def under(label, theta):
    """The scenarios part in 2020."""
    years = melting.YEARS + (WARMING[label] - 1) * (melting.YEARS - 2020).clip(min=0)
    return melting.labelled(melting.thickness(theta, years, SIDE))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("histories"), np.random.default_rng(0)
    theta = qmc.LatinHypercube(4, rng=rng).random(50)
    pd.DataFrame(theta, columns=melting.NAMES).to_csv(folder / "parameters.csv", index_label="id")
    for label in WARMING:
        (runs := under(label, theta).assign_coords(run=range(50))).to_netcdf(folder / f"{label}.nc")
    (1 + (runs.x > 0) + 0 * runs.y).astype(np.int32).transpose("y", "x").rename("half").to_netcdf(folder / "halves.nc")
    melting.labelled(melting.observe(TRUTH, rng, SIDE), melting.OBSERVED_YEARS).to_netcdf(folder / "observed.nc")
    (folder / "study.toml").write_text(STUDY)
    hpc_scdc.run(folder / "study.toml")
    return folder / "study.toml"


def result(study, name, calibration="main"):
    return xr.load_dataset(study.parent / "out/calibrations" / calibration / name, decode_timedelta=False)


def test_the_emulator_draws_whole_histories_in_which_a_collapse_lasts(study):
    drawn = hpc_scdc.load_emulator(study.parent / "out").draw(TRUTH[None], 16).sel(scenario="high")
    drawn, truth = (
        (drawn if isinstance(drawn, xr.DataArray) else drawn.thk).values[0],
        under("high", TRUTH[None]).values[0],
    )
    assert drawn.shape == (16, *truth.shape)
    assert np.abs(drawn.mean(axis=0) - truth).mean() < 0.05 * truth.mean()
    assert ((drawn == 0) == (truth == 0)).mean() > 0.95
    assert not ((drawn[:, :-1] == 0) & (drawn[:, 1:] > 0)).any()


def test_the_forecast_map_holds_the_truth_under_each_scenario(study):
    for label in WARMING:
        fields, truth = result(study, "fields.nc").sel(scenario=label), under(label, TRUTH[None]).values[0]
        assert fields.posterior_quantile.dims == ("time", "quantile", "y", "x")
        low, high = (fields.posterior_quantile.sel(quantile=each).values for each in (0.05, 0.95))
        assert ((low <= truth) & (truth <= high))[truth > 0].mean() > 0.8
        assert np.abs(fields.posterior_mean - truth).mean() < 0.5 * np.abs(fields.prior_mean - truth).mean()
        assert ((fields.ice_probability > 0.5) == (truth > 0)).mean() > 0.95


def test_derived_forecasts_agree_with_their_map_draw_for_draw(study):
    fields, volume = result(study, "fields.nc"), result(study, "predictions.nc").volume
    assert volume.dims == ("scenario", "draw", "region", "time")
    area, east = float(fields.x.diff("x")[0]) ** 2, volume.sel(region=2)
    for maps, series in ((fields.posterior_draw, east.isel(draw=range(4))), (fields.posterior_mean, east.mean("draw"))):
        summed = maps.where(fields.x > 0).astype(float).sum(["y", "x"]) * area
        assert summed.transpose(*series.dims).values == pytest.approx(series.values, rel=1e-5)
    change = (fields.posterior_mean.sel(time=2050) - fields.posterior_mean.sel(time=2000)) / 50
    assert result(study, "fields_dhdt.nc").posterior_mean.values == pytest.approx(change.values, abs=1e-3)


def test_the_difference_of_two_scenarios_is_taken_at_the_same_draws(study):
    posterior = hpc_scdc.load_posterior(study.parent / "out")
    (found,) = (each for each in posterior.summary["differences"] if each["labels"] == {"region": 1})
    gaps = (under("high", TRUTH[None]) - under("low", TRUTH[None]))[0, -1]
    low, high = found["intervals"]["90"]
    assert (found["label"], found["minus"], found["time"]) == ("high", "low", 2100)
    assert low < float(gaps.where(gaps.x < 0).sum() * gaps.x.diff("x")[0] ** 2) < high < 0
    assert found["sd"] < posterior.predictions.volume.sel(scenario="low", region=1, time=2100).std()


def test_the_ice_free_year_is_the_first_from_which_ice_stays_unlikely():
    chances = np.array([[1, 0.6, 0.4, 0], [0.2, 0.7, 0.1, 0.1], [0, 0, 0, 0], [1, 1, 0.2, 0.5]]).T[:, None]
    assert ice_free_year(np.array([0.0, 10, 20, 30]), chances)[0].tolist() == pytest.approx(
        [20, 20, 0, np.nan], nan_ok=True
    )


def test_its_own_total_changes_no_draw_and_two_ranks_none_either(study, tmp_path):
    copy = copy_study(study, tmp_path / "copy")
    total = melting.labelled(melting.thickness(TRUTH[None], side=SIDE))[0, :3].sum(["y", "x"]) * (1e5 / (SIDE - 1)) ** 2
    total.to_pandas().rename("total").to_csv(copy.with_name("total.csv"))
    whole = melting.thickness(TRUTH[None], melting.OBSERVED_YEARS, SIDE)[0]
    melting.labelled(whole, melting.OBSERVED_YEARS).to_netcdf(copy.with_name("observed.nc"))
    seen = '{ file = "total.csv", error = 1e9, under = { scenario = "low" } }'
    copy.write_text(STUDY + f'total = {{ from = "thk", operation = "integral", observation = {seen} }}\n')
    hpc_scdc.run(copy, "calibrate", {"calibration.name": "alone", "calibration.quantities": ["thk"]})
    said = scdc("calibrate", copy, launcher=mpirun(2), environment=ENVIRONMENT).stdout
    assert "quantities.total.independent" in said
    for name in ("fields.nc", "predictions.nc"):
        xr.testing.assert_equal(result(copy, name), result(copy, name, "alone"))


def test_it_is_evaluated_validated_and_reported(study):
    scores = json.loads((study.parent / "out/evaluation.json").read_text())
    assert scores["emulator"]["mae"] < 0.3 * scores["mean_field"]["mae"]
    assert "volume high 2" in json.loads((study.parent / "out/validation.json").read_text())["clean"]["forecasts"]
    assert 'type="range"' in (study.parent / "out/report.html").read_text()


def test_a_function_gives_a_map_in_time():
    def function(values, rng):
        return {"thk": melting.labelled(melting.thickness([[0.5, 0.5, values["melt"], 0.5]], side=SIDE))[0]}

    observed = melting.observe(np.array([0.5, 0.5, 0.3, 0.5]), np.random.default_rng(3), SIDE)
    keys = {"quantities.thk.observation.error": melting.ERROR, "quantities.thk.observation.correlation": 0}
    keys |= {"quantities.peak": {"from": "thk", "operation": "mean"}, "calibration.particles": 200}
    keys |= {"calibration.max_stages": 1, "siamese.steps": 4, "siamese.points": 96}
    given = {"thk": melting.labelled(observed, melting.OBSERVED_YEARS)}
    found = hpc_scdc.calibrate_function(function, {"melt": (0, 1)}, given, 60, keys)
    # Each reading is linear in the melt, with a slope of 6 m a year.
    slopes = np.where(np.isfinite(observed), -6 * (melting.OBSERVED_YEARS - 2000)[:, None, None], 0)
    gaps = np.nan_to_num(observed - melting.thickness([[0.5, 0.5, 0, 0.5]], melting.OBSERVED_YEARS, SIDE)[0])
    mean, sd = (slopes * gaps).sum() / (slopes**2).sum(), melting.ERROR / np.linalg.norm(slopes)
    assert abs(found.draws["melt"].mean() - mean) < 0.5 * sd and 0.7 < found.draws["melt"].std() / sd < 1.4
    assert found.predictions.peak.dims == ("draw", "time")


def test_a_derived_series_is_drawn_from_a_few_histories_at_a_time(study, monkeypatch):
    source = TrainedStudy(load_study(study), World()).problem.source
    source, theta = source.only([name := "volume low 1"]), np.random.default_rng(0).random((7, 4))
    whole, asked, predict = source.predict(theta, np.random.default_rng(0))[name], [], HistoryEmulator.predict
    monkeypatch.setattr(workers, "_VALUES_AT_ONCE", 7 * len(melting.YEARS) * SIDE**2 // 2)
    monkeypatch.setattr(HistoryEmulator, "predict", lambda *given: (asked.append(len(given[1])), predict(*given))[1])
    np.testing.assert_allclose(source.predict(theta, np.random.default_rng(0))[name], whole, rtol=1e-5)
    assert asked == [3, 3, 1]
