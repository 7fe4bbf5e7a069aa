"""The greedy batch against Gaussian processes that are conditioned anew, and the gain against a linear model."""

import numpy as np
import pytest
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from hpc_scdc.design import check
from hpc_scdc.design.batch import Pool, Uncertainty, pick
from hpc_scdc.design.gain import Preposterior
from hpc_scdc.design.verdict import Evidence, judge
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.stats.gaussian_process import GaussianProcess, Kernel

NUGGET, LIMITS = 1e-4, {"observation_error": 0.2, "model_error": 0.7, "emulator": 0.05, "chance": 0.05}


def variance_given(runs, targets):
    process = GaussianProcessRegressor(Matern(0.5, nu=2.5), alpha=NUGGET, optimizer=None).fit(runs, np.zeros(len(runs)))
    return np.square(process.predict(targets, return_std=True)[1]).mean() + NUGGET


def picked(success, count):
    rng = np.random.default_rng(0)
    runs, theta = rng.random((12, 2)), np.vstack([0.3 + 0.2 * rng.random((30, 2)), rng.random((40, 2))])
    inputs, pool = torch.from_numpy(runs), Pool(theta, slice(30), [slice(30, 70)])
    process = GaussianProcess.condition(Kernel(torch.tensor([2.0, 2.0]).double(), NUGGET), inputs, inputs)
    left = Uncertainty.of(process, theta)
    return runs, theta, pick(pool, {"q": left}, {"q": 1}, success(theta), count, rng), left


def test_one_pick_is_the_best_of_all():
    runs, theta, [chosen], _ = picked(lambda theta: np.ones(len(theta)), 1)
    assert chosen == np.argmin([variance_given(np.vstack([runs, each]), theta[:30]) for each in theta])


def test_a_batch_leaves_the_variance_that_its_runs_would_and_avoids_failures():
    runs, theta, chosen, left = picked(lambda theta: 1.0 * (theta[:, 0] < 0.42), 10)
    assert len(set(chosen)) == 10 and theta[chosen, 0].max() < 0.42
    assert left.variance(slice(30)) == pytest.approx(variance_given(np.vstack([runs, theta[chosen]]), theta[:30]))


def test_the_narrowing_is_that_of_a_linear_posterior_with_less_error():
    rng, slopes = np.random.default_rng(0), np.array([[2.0, 0.5, 1], [0, 1, -1]])

    def posterior(error):
        return np.linalg.inv(np.eye(2) + slopes @ slopes.T / (0.1 + error))

    theta, errors = rng.multivariate_normal([0, 0], posterior(0.4), 100_000), rng.standard_normal((100_000, 4))
    forecast = {"f": np.column_stack([theta.sum(axis=1), 0.3 * errors[:, 3]])}
    given = theta, theta @ slopes, 0.1 * np.eye(3), np.zeros((3, 3)), {"z": 0.4**0.5 * errors[:, :3]}, forecast
    analysis = Preposterior(*given, {"f": 0})
    shares, forecasts = analysis.narrowing({"z": 0.25, "f": 0.5})
    np.testing.assert_allclose(shares[:2], 1 - posterior(0.1).diagonal() / posterior(0.4).diagonal(), atol=0.01)
    assert forecasts["f"] == pytest.approx(1 - (posterior(0.1).sum() + 0.045) / (posterior(0.4).sum() + 0.09), abs=0.01)
    limits = {"observation_error": 0.2, "model_error": 0, "emulator": 0.6, "chance": 0.2}
    assert analysis.limits({"z": 0.25}) == pytest.approx(limits, abs=0.01)


def test_a_wave_is_scored_against_what_was_predicted():
    class Normal:
        def only(self, names):
            return self

        def sample(self, theta, rng, repeats):
            return {"v": torch.from_numpy(theta.repeat(repeats) + rng.standard_normal(len(theta) * repeats))}

    theta, rng = 10.0 * np.arange(300)[:, None], np.random.default_rng(0)
    predicted, rows = check.predictions(Normal(), ["v"], theta, rng), rng.permutation(300)
    for sd, cover, crps in ((1, 0.9, 0.564), (3, 0.417, 1.96)):  # The CRPS is sqrt(2 (1 + sd^2) / pi) - 1 / sqrt(pi).
        values = theta[:, 0] + sd * rng.standard_normal(300)
        runs = JointRuns(rows, theta[rows], rows, {"v": values.__getitem__}, {"v": np.ones(300, bool)})
        assert check.scores(predicted, rows, runs)["v"] == pytest.approx({"cover": cover, "crps": crps}, rel=0.15)


@pytest.mark.parametrize(
    ("changes", "left", "verdict", "words"),
    [
        ({}, 0, "settled", "only a better simulator"),
        ({"gain": 0.3}, 9, "going on", "30%"),
        ({"moved": 0.4}, 0, "budget spent", "moved by a distance of 0.40"),
        ({"cover": 0.3}, 9, "going on", "30% of the wave's values"),
        ({"converged": False}, 9, "going on", "did not converge"),
        ({"moved": None, "cover": None}, 9, "going on", "No wave has tested"),
        ({"misfit": 2}, 9, "going on", "seem to fit"),
        ({"misfit": 2, "misfit_before": 3}, 9, "no parameters fit", "widen the ranges"),
    ],
)
def test_each_doubt_keeps_the_waves_from_settling(changes, left, verdict, words):
    fine = {"gain": 0.01, "limits": LIMITS, "misfit": 0.5, "converged": True, "moved": 0.1, "noise": 0.1, "cover": 0.9}
    found = judge(Evidence(**fine | changes), left)
    assert found[0] == verdict and words in found[1]
