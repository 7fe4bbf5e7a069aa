"""The parts of the likelihood, against closed forms and other libraries."""

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from hpc_scdc.ridge import fit_ridge
from hpc_scdc.similarity.density import Density
from hpc_scdc.similarity.linear.filters import fit_filters
from hpc_scdc.similarity.selection import choose_linear


def fitted(given, features, steps, rng):
    own, points = np.eye(given.shape[1], features.shape[1], dtype=bool), np.arange(len(given))
    return Density.fit(given, features[:, None], own, points % 10, np.ones(len(given)), steps, rng)[0]


def test_held_out_residuals_are_those_of_fits_without_the_fold():
    rng = np.random.default_rng(0)
    design, targets, folds = rng.normal(size=(60, 3)), rng.normal(size=(60, 2)), np.arange(60) % 5
    residuals = fit_ridge(design, targets, folds, np.ones(60), np.ones((3, 2), bool))[1]
    expected = cross_val_predict(LinearRegression(), design, targets, cv=PredefinedSplit(folds))
    np.testing.assert_allclose(targets - residuals, expected, atol=1e-6)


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
def test_the_filters_are_nearly_as_good_as_generalised_least_squares(length):
    rng, cells = np.random.default_rng(0), np.arange(80)
    sd, pattern = 1 + cells / 20, 10 * np.exp(-np.square((cells - 40) / 6))
    covariance = np.outer(sd, sd) * np.exp(-np.abs(cells[:, None] - cells) / length)
    errors = rng.multivariate_normal(0 * cells, covariance, (300, 6))
    theta = rng.normal(size=(300, 1))
    maps = (torch.from_numpy(each).float() for each in (theta * pattern, errors))
    found = fit_filters(*maps, theta, torch.ones(80), np.arange(300) % 10, 6, torch.Generator().manual_seed(0))
    [own] = found["filters"][-1].T
    assert found["complete"]
    assert (own @ covariance @ own) / (own @ pattern) ** 2 * (pattern @ np.linalg.solve(covariance, pattern)) < 1.06


def test_uneven_folds_of_an_exact_observation_still_give_the_patterns_amplitude():
    rng, pattern = np.random.default_rng(0), np.hanning(60)
    theta, errors = rng.normal(size=(40, 1)), 0.01 * rng.normal(size=(40, 1, 60))
    maps = (torch.from_numpy(each).float() for each in (theta * pattern, errors))
    found = fit_filters(*maps, theta, torch.ones(60), np.arange(40) // 5, 6, torch.Generator().manual_seed(0))
    assert np.abs(pattern @ found["filters"][..., 0].T) == pytest.approx(1 / theta.std(), rel=0.01)


def test_a_pattern_that_only_remembers_its_runs_noise_gets_no_filter():
    rng = np.random.default_rng(0)
    inputs, noise, patterns = (
        rng.random((200, 1)),
        rng.normal(size=(200, 1)),
        np.linalg.qr(rng.normal(size=(30, 2)))[0].T,
    )
    unfitted = np.arange(200) >= 140
    remembered = np.where(unfitted[:, None], rng.normal(size=(200, 1)), noise)
    references = np.hstack([30 * inputs, remembered]) @ patterns
    runs = np.hstack([30 * inputs, 2 * noise]) @ patterns + rng.normal(size=(200, 30))
    given = (torch.tensor(references).float(), torch.tensor(runs - references).float()[:, None], inputs, torch.ones(30))
    counts = [
        fit_filters(*given, np.arange(200), 6, torch.Generator().manual_seed(0), marks)["filters"].shape[-1]
        for marks in (None, unfitted)
    ]
    assert counts == [2, 1]


@pytest.mark.parametrize(("rare", "kept"), [(False, [False, True]), (True, [True, False])])
def test_beside_an_emulator_a_better_filter_is_refused_if_its_errors_are_far_from_gaussian(rare, kept):
    rng = np.random.default_rng(0)
    theta, errors = rng.random((200, 1)), rng.standard_normal((200, 4, 2)) * [0.2, 0.02]
    errors[..., 1] *= 3 * (rng.random((200, 4)) < 0.1) if rare else 1
    errors[:, 0] = 0
    assert (
        choose_linear(theta[..., None] + errors, np.array([0, -1]), theta, np.arange(200) % 10, False).tolist() == kept
    )
