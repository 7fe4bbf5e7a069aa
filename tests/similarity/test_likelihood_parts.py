"""The parts of the likelihood, against closed forms and other libraries."""

import numpy as np
import pytest
import torch
from scipy import stats

from hpc_scdc.similarity.density import Density
from hpc_scdc.similarity.projections import Projections

NO_RANGES = np.empty(0)


def fitted(given, features, steps, rng):
    density = Density.fit(given, features[:, None], np.arange(len(given)) % 10, np.ones(len(given)), steps, rng)[0]
    return lambda given, features: density.log_density(given, features, NO_RANGES)


@pytest.mark.parametrize("freedom", [4, 1000])
def test_the_head_is_the_density_that_made_its_pairs(freedom):
    rng = np.random.default_rng(0)
    errors = stats.multivariate_t([0.3, 0], [[0.01, 0.016], [0.016, 0.04]], freedom, seed=rng)
    given, fresh = rng.random((4000, 2)), errors.rvs(500)
    density = fitted(given, 2 * given + errors.rvs(4000), 0, rng)
    assert np.abs(density(given[:500], 2 * given[:500] + fresh) - errors.logpdf(fresh)).mean() < 0.06


def test_the_heads_networks_follow_a_curve_and_a_changing_width():
    rng = np.random.default_rng(0)
    given = rng.random((2000, 1))
    truth = stats.norm(np.sin(5 * given), 0.05 + 0.3 * given)
    seen, fresh = truth.rvs(random_state=rng), truth.rvs(random_state=rng)
    linear, whole = (
        truth.logpdf(fresh).mean() - fitted(given, seen, steps, rng)(given, fresh).mean() for steps in (0, 500)
    )
    assert whole < 0.03 < 0.5 < linear


@pytest.mark.parametrize("length", [0.01, 8])
def test_the_projections_are_nearly_as_good_as_generalised_least_squares(length):
    rng, cells = np.random.default_rng(0), np.arange(80)
    sd, pattern = 1 + cells / 20, 10 * np.exp(-np.square((cells - 40) / 6))
    covariance = np.outer(sd, sd) * np.exp(-np.abs(cells[:, None] - cells) / length)
    errors = rng.multivariate_normal(0 * cells, covariance, (300, 6))
    theta = rng.normal(size=(300, 1))
    maps = (torch.from_numpy(each).float() for each in (theta * pattern, errors))
    found = Projections.fit(*maps, np.arange(300) % 10, 6)
    [own] = found.filters[-1].T.numpy()
    assert found.captured == pytest.approx(1)
    assert (own @ covariance @ own) / (own @ pattern) ** 2 * (pattern @ np.linalg.solve(covariance, pattern)) < 1.06


def test_uneven_folds_of_an_exact_observation_still_give_the_patterns_amplitude():
    rng, pattern = np.random.default_rng(0), np.hanning(60)
    theta, errors = rng.normal(size=(40, 1)), 0.01 * rng.normal(size=(40, 1, 60))
    maps = (torch.from_numpy(each).float() for each in (theta * pattern, errors))
    responses = pattern @ Projections.fit(*maps, np.arange(40) // 7, 6).filters[..., 0].T.numpy()
    assert responses == pytest.approx(responses[-1], rel=0.01)


def test_a_pattern_that_is_lost_in_its_error_gets_no_summary():
    rng = np.random.default_rng(0)
    patterns = np.linalg.qr(rng.normal(size=(30, 2)))[0].T
    signal = rng.normal(size=(200, 2)) * [10, 0.3] @ patterns
    counts = []
    for sd in (0, 5):
        errors = rng.normal(size=(200, 3, 30)) + sd * rng.normal(size=(200, 3, 1)) * patterns[1]
        counts.append(len(Projections.fit(torch.tensor(signal), torch.tensor(errors), np.arange(200) % 10, 6)))
    assert counts == [2, 1]


def test_an_emulators_own_wiggles_are_no_signal():
    rng = np.random.default_rng(0)
    real = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 40))
    predicted = real + 0.003 * rng.normal(size=real.shape)
    errors = (real - predicted + 0.05 * rng.normal(size=real.shape))[:, None]
    assert len(Projections.fit(torch.tensor(predicted), torch.tensor(errors), np.arange(60) % 10, 10)) == 2
