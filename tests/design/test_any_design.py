"""Designs that are no draws from the prior, and runs that fail."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpc_scdc
from hpc_scdc.diagnostics.clusters import Clusters
from hpc_scdc.diagnostics.failures import Failures
from hpc_scdc.diagnostics.targets import target_weights
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from tests.waves import SMALL


def cube(count):
    return ParameterSpace(tuple(Parameter(f"p{i}", 0, 1) for i in range(count)))


def hypercube(runs, count=2):
    return stats.qmc.LatinHypercube(count, rng=np.random.default_rng(0)).random(runs)


def run(folder, theta, outputs, observed, keys, steps=("ingest", "train", "calibrate")):
    table = pd.DataFrame(theta).add_prefix("p")
    keys = SMALL | {"parameters": {name: {"min": 0, "max": 1} for name in table}, "dask.workers": 1} | keys
    study = hpc_scdc.create_study(folder, outputs, table, observed, keys)
    return [hpc_scdc.run(study, step) for step in steps][-1]


def calibrated(folder, theta, value, keys=(), **outputs):
    keys = {"quantities.v.observation.error": 0.1} | dict(keys)
    found = hpc_scdc.load_posterior(run(folder, theta, {"v": theta[:, :2].sum(axis=1)} | outputs, {"v": value}, keys))
    return found, [each["code"] for each in found.summary["warnings"]]


@pytest.mark.parametrize("count", [2, 5, 12])
def test_a_wave_is_told_from_the_runs_that_span_the_prior(count):
    rng, prior = np.random.default_rng(0), Prior(cube(count))
    assert Clusters.find(hypercube(100, count), prior) is None
    assert Clusters.find(rng.random((40, count)), prior) is None
    design = np.vstack([hypercube(100, count), 0.8 + 0.02 * rng.standard_normal((100, count))])
    assert np.mean(Clusters.find(design, prior).in_background(design) == (np.arange(200) < 100)) > 0.97
    weights = target_weights(design, design, prior).prod(axis=1)
    np.testing.assert_allclose(np.average(design, axis=0, weights=weights), 0.5, atol=0.03)


def test_a_saltelli_design_has_no_clusters():
    first, second = np.random.default_rng(0).random((2, 40, 1, 8))
    design = np.hstack([first, np.where(np.eye(8), second, first), second]).reshape(-1, 8)
    assert Clusters.find(design, Prior(cube(8))) is None


def test_failures_in_a_corner_are_learned_and_those_by_chance_rule_nothing_out():
    theta, new = hypercube(150, 3), np.random.default_rng(1).random((2000, 3))
    fails = theta[:, :2].sum(axis=1) > 1.4
    works = Failures.fit(theta[~fails], theta[fails], cube(3)).works(new)
    assert np.mean(works == (new[:, :2].sum(axis=1) <= 1.4)) > 0.96
    fails = np.random.default_rng(2).random(150) < 0.25
    assert Failures.fit(theta[~fails], theta[fails], cube(3)).works(new).mean() > 0.98


def test_a_posterior_among_runs_that_lack_a_forecast_is_warned_of_or_cut(tmp_path):
    theta = hypercube(150)
    later = np.where(theta.sum(axis=1) > 1.4, np.nan, theta.sum(axis=1))
    assert "mass_where_runs_failed" in calibrated(tmp_path, theta, 1.5, later=later)[1]
    assert (hpc_scdc.suggest(tmp_path / "study.toml", 20).sum(axis=1) < 1.45).mean() >= 0.9
    found, codes = calibrated(tmp_path, theta, 1.5, {"ensemble.failed": "impossible"}, later=later)
    sums = np.random.default_rng(0).random((200_000, 2)).sum(axis=1)
    exact = np.average(sums, weights=stats.norm.pdf(sums, 1.5, 0.1) * (sums < 1.4))
    assert found.draws.sum(axis=1).mean() == pytest.approx(exact, abs=0.04)
    assert found.predictions.later_prior.max() < 1.5 and "mass_where_runs_failed" not in codes
    assert any("cut away" in each["choice"] for each in found.summary["decisions"])


def test_one_parameter_at_a_time_is_warned_of(tmp_path):
    theta = np.full((41, 2), 0.5)
    theta[1:21, 0] = theta[21:, 1] = np.linspace(0, 1, 20)
    assert "design_misses_interactions" in calibrated(tmp_path, theta, 1.3)[1]


def test_run_weights_after_a_wave_count_the_data_once(tmp_path):
    rng = np.random.default_rng(0)
    points = rng.random((100_000, 2))
    exact = points[rng.random(100_000) < np.exp(-np.square((points.sum(axis=1) - 1) / 0.1) / 2)]
    found, codes = calibrated(tmp_path, theta := np.vstack([hypercube(100), exact[:200]]), 1.0)
    sd = np.sqrt(np.cov(theta.sum(axis=1), aweights=found.run_weights.values))
    assert sd == pytest.approx(exact.sum(axis=1).std(), rel=0.12)
    assert not {"run_weights_miss_posterior", "design_misses_interactions"} & set(codes)


def test_runs_that_break_down_are_named_and_left_out_unless_they_are_wanted(tmp_path, capsys):
    theta = hypercube(40)
    series = 5 + np.outer(theta[:, 0], np.arange(12)) / 10
    maps = 100 + theta[:, :, None] * np.arange(1, 5)
    series[3, 8:], series[4, -1], series[5], maps[6], maps[7, 0, 0] = 0, 4e5, 0, 0, 5e4
    series[8] = np.linspace(5, -1, 12).clip(min=0)  # It melts away.
    for keys, lacking in (({}, {"s": [3, 4, 5], "m": [6, 7]}), ({"ensemble.keep_odd_runs": True}, {"s": [], "m": []})):
        ensemble = Ensemble.open(
            run(tmp_path, theta, {"s": series, "m": maps}, None, keys, ["ingest"]) / "ensemble.zarr"
        )
        assert {name: np.flatnonzero(~each.present).tolist() for name, each in ensemble.arrays.items()} == lacking
    said = capsys.readouterr().out
    assert "run 3 is left out, as it drops from" in said and "run 7: its map blew up" in said
