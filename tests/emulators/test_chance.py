"""A basin that collapses by chance, from the runs to the report."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import quad
from scipy.stats import qmc

import hpc_scdc
from benchmarks.problems.tipping import BASINS, Tipping
from benchmarks.problems.toys import Toy
from hpc_scdc.emulators.chance.fitting import fit_chance
from hpc_scdc.io.grid import Grid
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.runs import JointRuns

pytestmark = pytest.mark.xdist_group("chance")
ONE = Tipping(1)
TRUTH = np.array([0.5, 0.5, 0.3, 0.7, 0.5, 0.5])
SETTINGS = """preset = "quick"
emulator = { components = 12, members = 3, member_steps = 400, patches = 12, channels = 8, embedding = 8 }
training = { steps = 20 }
siamese = { points = 48, retraining_points = 24, steps = 20, retraining_steps = 5 }
calibration = { max_stages = 2, min_stages = 2, discrepancy = false }
observation = { file = "observed.nc", error = 30 }
evaluation = { draws = 16 }
"""


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    study = ONE.write(folder := tmp_path_factory.mktemp("chance"), 300, 0, SETTINGS)
    observed = xr.load_dataset(folder / "runs.nc").isel(run=0, drop=True)
    observed["thickness"].values = ONE.fields(TRUTH, np.array([True]))
    observed.to_netcdf(folder / "observed.nc")
    for step in ("ingest", "train", "evaluate", "calibrate", "report"):
        folder = hpc_scdc.run(study, step)
    return folder


def test_draws_are_whole_states_in_every_quantity_as_often_as_the_simulators(out):
    found = ONE.judge(hpc_scdc.load_emulator(out), 15, 200)
    assert found["chance error"] < 0.1 and found["neither"] < 0.05 and found["volume of another state"] < 0.05


def test_a_collapse_tells_as_much_of_its_cause_as_bayes_allows(out):
    def moment(power):
        return quad(lambda x: x**power * ONE.chances(np.array([x]))[0], 0, 1)[0]

    draws, mean = hpc_scdc.load_posterior(out).draws, moment(1) / moment(0)
    assert draws["warming"].mean() == pytest.approx(mean, abs=0.07)
    assert draws["warming"].std() == pytest.approx((moment(2) / moment(0) - mean**2) ** 0.5, rel=0.2)
    assert draws[["width", "height"]].mean().tolist() == pytest.approx(TRUTH[2:4], abs=0.06)


def test_the_forecast_and_the_weights_keep_to_the_observed_state(out):
    folder = out / "calibrations/main"
    gone, intact = (ONE.fields(TRUTH, np.array([state])).sum() for state in (True, False))
    assert np.quantile(np.abs(xr.load_dataset(folder / "predictions.nc")["volume"] - gone), 0.95) < (intact - gone) / 3
    assert xr.load_dataset(folder / "fields.nc")["ice_probability"].values[BASINS[0]].max() < 0.05
    collapsed = ~xr.load_dataset(out.parent / "runs.nc")["thickness"].values[:, BASINS[0]].any(axis=1)
    assert pd.read_csv(folder / "run_weights.csv")["weight"][collapsed].sum() > 0.99


def test_the_evaluation_and_the_report_show_the_distribution(out):
    whole = json.loads((out / "evaluation.json").read_text())["distribution"]
    assert whole["area"]["spread_over_error"] == pytest.approx(1, abs=0.3)
    assert {"ice_loss.png", "reliability.png"} <= {path.name for path in (out / "report_figures").iterdir()}


@pytest.mark.parametrize("noise", [0, 0.5])
def test_smooth_runs_get_no_coordinates_with_or_without_gaussian_noise(noise):
    toy, rng, places = Toy(active=2, inert=1, shape=(13, 11), hidden_sd=noise), np.random.default_rng(0), np.arange(150)
    fields = toy.run(theta := rng.random((len(places), 3)), rng)
    space = ParameterSpace(tuple(Parameter(name, 0, 1, "linear", "") for name in toy.names))
    runs = JointRuns(places, theta, places, {"h": fields.__getitem__}, {"h": places >= 0})
    assert fit_chance(runs, space, {"h": Map("h", "m", Grid(np.arange(13.0), np.arange(11.0), "km"))}, rng) is None


def test_a_wavy_response_is_not_taken_for_chance():
    """Ishigami's function, which a process with long lengths takes for noise that is far from Gaussian."""
    theta, places = qmc.LatinHypercube(3, rng=np.random.default_rng(1)).random(300), np.arange(300)
    a, b, c = 2 * np.pi * theta.T - np.pi
    fields = (20 + np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a))[:, None, None] * np.ones((2, 2))
    space = ParameterSpace(tuple(Parameter(name, 0, 1) for name in "abc"))
    runs = JointRuns(places, theta, places, {"h": fields.__getitem__}, {"h": places >= 0})
    assert fit_chance(runs, space, {"h": Map("h", "m", Grid.of_shape((2, 2)))}, np.random.default_rng(0)) is None
