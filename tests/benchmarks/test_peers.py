"""A comparison means something only if the peers are right."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import Ridge

from benchmarks.peers import gp_mcmc, pca_gp, ridge
from hpc_scdc.study import load_study


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[2] / "configs").glob("*.toml")), ids=str)
def test_every_shipped_study_loads(path):
    load_study(path)


def test_the_evidence_is_scikit_learns():
    rng = np.random.default_rng(0)
    theta, score, logs = rng.random((30, 3)), rng.normal(size=30), rng.normal(size=5) / 2
    process = GaussianProcessRegressor(pca_gp.kernel(3), optimizer=None).fit(theta, score)
    value, gradient = process.log_marginal_likelihood(logs, eval_gradient=True)
    ours = pca_gp.negative_evidence(logs, theta, score)
    np.testing.assert_allclose([ours[0], *ours[1]], [-value, *-gradient], rtol=1e-6)


def test_held_out_predictions_are_those_of_a_fit_without_the_block():
    rng = np.random.default_rng(0)
    (design, observed), labels, blocks = rng.normal(size=(2, 12, 20)), rng.random((12, 2)), np.arange(12) // 3
    held_out, _ = list(ridge.ridge_path(design, labels, blocks, observed, blocks, observed))[10]
    refit = Ridge(ridge.PENALTIES[10] * np.square(design).sum() / 12, fit_intercept=False)
    np.testing.assert_allclose(held_out[:3], refit.fit(design[3:], labels[3:]).predict(observed[:3]))


def test_the_chains_find_a_gaussian_and_leave_an_inert_parameter_flat():
    rng = np.random.default_rng(0)
    chains = gp_mcmc.differential_evolution(
        lambda theta: ((theta[..., 0] - 0.3) / 0.05) ** 2 / 2, rng.random((1, 24, 2)), 1000, rng
    ).reshape(-1, 2)
    np.testing.assert_allclose(chains.mean(axis=0), [0.3, 0.5], atol=0.03)
    np.testing.assert_allclose(chains.std(axis=0), [0.05, 12**-0.5], rtol=0.1)


def test_the_samplers_scores_are_the_emulators():
    rng = np.random.default_rng(0)
    theta = rng.random((30, 2))
    peer = pca_gp.fit(theta, (theta @ rng.normal(size=(2, 6))).clip(min=0), 25)
    scores, points = gp_mcmc.Scores(peer, 30, 3, np.ones(6, bool)), rng.random((4, 2))
    wanted = np.concatenate([part.predict_scores(points) for part in scores.parts], axis=1)
    # The sampler works in single precision, and kernels as flat as these lose most to that.
    np.testing.assert_allclose(scores.predict(points), wanted, atol=2e-3)
