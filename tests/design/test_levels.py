"""Runs at two levels against one Gaussian that holds both."""

import numpy as np
import pytest
import torch
from sklearn.gaussian_process.kernels import Matern

from hpc_scdc.design.batch import Pool, pick
from hpc_scdc.design.levels import BEST, GUIDE, GuidedUncertainty, Option

THETA, NUGGETS = np.random.default_rng(0).random((40, 2)), np.array([3e-3, 1e-3])
COARSE, DELTA, POOL = Matern(0.3, nu=2.5)(THETA), 0.3 * Matern(0.2, nu=2.5)(THETA), Pool(THETA, slice(20), [slice(40)])


def picked(cost, count):
    """Each run's level and point, and what they leave."""
    left = GuidedUncertainty(torch.from_numpy(np.stack([COARSE + DELTA, COARSE])), torch.from_numpy(NUGGETS))
    options = [Option(cost, {"q": BEST}), Option(1, {"q": GUIDE}), Option(1e-3, {})]
    chosen = pick(POOL, {"q": left}, {"q": 1}, np.ones(40), count, np.random.default_rng(0), options)
    return *np.divmod(chosen, 40), left


def test_a_batch_leaves_the_variance_that_its_runs_would():
    levels, points, left = picked(4, 15)
    assert set(levels) == {BEST, GUIDE}
    joint, runs = np.block([[COARSE + DELTA, COARSE], [COARSE, COARSE]]), levels * 40 + points
    among = joint[np.ix_(runs, runs)] + np.diag(NUGGETS[levels])
    given = joint - joint[:, runs] @ np.linalg.solve(among, joint[runs])
    assert left.variance(slice(20)) == pytest.approx(given.diagonal()[:20].mean() + NUGGETS[BEST])


def test_the_dearer_the_best_level_the_less_it_is_picked_but_never_not_at_all():
    same, dear, very_dear = ((picked(cost, 15)[0] == BEST).sum() for cost in (1, 3, 1e6))
    assert same == 15 > dear > very_dear == 1
