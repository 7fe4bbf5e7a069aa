"""The discrepancy's process and its kriging, against covariances that are written out in full."""

import numpy as np
import pytest
import torch

from hpc_scdc.observations.discrepancy.kriging import krige
from hpc_scdc.observations.discrepancy.process import LADDER, Discrepancy, relative_error
from hpc_scdc.observations.discrepancy.sizes import matern_shares


def variances(relative, fixed):
    """Each is {rung: variance}."""
    return np.array([[[each.get(rung, 0.0) for rung in range(len(LADDER))] for each in (relative, fixed)]])


def drawn(discrepancy, count=20_000):
    zeros = torch.from_numpy(np.zeros((count, *discrepancy.envelope.shape), discrepancy.departures.dtype))
    return discrepancy.added_to(zeros, torch.Generator().manual_seed(0)).numpy().reshape(count, -1)


@pytest.mark.parametrize("start", [None, -0.5])
def test_a_series_draws_and_covariance_are_those_of_the_formula(start):
    times = np.array([0, 0.4, 3, 9, 20])
    found = Discrepancy(variances({4: 0.25}, {0: 1, 3: 4}), np.outer([-1, 1], times), np.full(5, 2.0), 9, times, start)
    lags = np.subtract.outer(*[np.r_[-0.5, times]] * 2)
    counted = np.hstack([np.full((5, 1), 0 if start is None else -1), np.eye(5)])
    fixed = counted @ (np.eye(6) + 4 * np.exp(-(lags**2) / 2)) @ counted.T
    exact = 0.25 * np.outer(times, times) * np.exp(-(lags[1:, 1:] ** 2) / 18) + 4 * fixed
    np.testing.assert_allclose(found.covariance(np.arange(5), np.arange(5)), exact, atol=1e-9)
    np.testing.assert_allclose(found.sd**2, exact.diagonal())
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    np.testing.assert_allclose(np.cov(drawn(found).T) / scale, exact / scale, atol=0.04)


def test_a_maps_draws_have_the_covariance_of_the_formula():
    y, x = np.indices((9, 6), dtype=np.float32)
    found = Discrepancy(variances({4: 1}, {3: 0.5}), np.stack([x - 2, 2 - x]), np.float32(y > 2), 9)
    squares = sum(np.subtract.outer(each.ravel(), each.ravel()) ** 2 for each in (y, x))
    exact = np.outer(x - 2, x - 2) * np.exp(-squares / 18) + 0.5 * np.outer(y > 2, y > 2) * np.exp(-squares / 2)
    np.testing.assert_allclose(found.covariance(np.arange(54), np.arange(54)), exact, atol=1e-6)
    np.testing.assert_allclose(np.cov(drawn(found).T), exact, atol=0.3)


@pytest.mark.parametrize("length", [0.05, 0.4])
def test_the_ladder_gives_materns_correlations(length):
    lags = np.linspace(0.02, 1, 50)
    kernels = np.exp(-0.5 * (lags[:, None] / LADDER.clip(min=1e-9)) ** 2)
    rough, smooth = matern_shares(np.full(2, length), np.array([0.5, 1.5])) @ kernels.T
    assert rough == pytest.approx(np.exp(-lags / length), abs=0.06)
    assert smooth == pytest.approx((1 + 3**0.5 * lags / length) * np.exp(-(3**0.5) * lags / length), abs=0.06)


@pytest.mark.parametrize(("readings", "tolerance"), [(60, 1e-3), (900, 0.1)], ids=["all at once", "in neighbourhoods"])
def test_kriging_gives_the_conditional_mean(readings, tolerance):
    rng, times = np.random.default_rng(0), np.r_[np.linspace(0, 27, readings), np.linspace(-3, 40, 700)]
    found = Discrepancy(variances({}, {2: 1, 4: 1}), np.zeros((1, len(times))), np.ones(len(times)), 27, times)
    exact = sum(np.exp(-0.5 * (np.subtract.outer(times, times[:readings]) / each) ** 2) for each in (1, 9))
    among = exact[:readings] + 0.01 * np.eye(readings)
    residuals = rng.multivariate_normal(np.zeros(readings), among, 3)
    observed, wanted = np.split(np.arange(len(times)), [readings])
    ours = krige(found, observed, residuals, lambda some: 0.01 * np.eye(len(some)), wanted)
    assert np.abs(ours - np.linalg.solve(among, residuals.T).T @ exact[readings:].T).mean() < tolerance


def test_what_is_not_observed_errs_by_its_share_of_the_runs_spread_and_with_the_others():
    level, sizes = np.linspace(-3, 3, 101), np.array([0.3, 0.4])
    one, other = (
        relative_error(each, sizes, 40_000, np.random.default_rng(0)) for each in (level, np.outer(level, [1, 2]))
    )
    assert (one.mean(), one.std()) == pytest.approx((0, 0.125**0.5 * 6 / 12**0.5), abs=0.02)
    np.testing.assert_allclose(other, np.outer(one, [1, 2]))
