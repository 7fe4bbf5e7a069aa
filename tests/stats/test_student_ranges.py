"""The chance of lying within observed ranges, against SciPy's Student-t."""

import numpy as np
import pytest
from scipy import stats

from hpc_scdc.stats.student_ranges import log_chance_inside

SCALE = np.array([[2, 0.8, -0.5, 0.3], [0.8, 1, 0.2, 0.4], [-0.5, 0.2, 1.5, 0.6], [0.3, 0.4, 0.6, 1]])
LOW, HIGH = np.array([-0.5, 0.2, -2]), np.array([1.5, 3, 0.4])


@pytest.mark.parametrize("freedom", [5, 200])
@pytest.mark.parametrize("ranges", [1, 2, 3])
def test_the_chance_given_another_feature(ranges, freedom):
    scale, known = SCALE[: 1 + ranges, : 1 + ranges], 1.7
    slopes, square = scale[1:, 0] / scale[0, 0], known**2 / scale[0, 0]
    left = (scale[1:, 1:] - np.outer(slopes, scale[0, 1:])) * (freedom + square) / (freedom + 1)
    draws = stats.multivariate_t(slopes * known, left, freedom + 1, seed=0).rvs(400_000).reshape(-1, ranges)
    expected = ((draws > LOW[:ranges]) & (draws < HIGH[:ranges])).all(axis=1).mean()
    bounds = LOW[None, :ranges], HIGH[None, :ranges]
    found = log_chance_inside(*bounds, np.array([[square**0.5]]), np.linalg.cholesky(scale), freedom)
    assert np.exp(found.item()) == pytest.approx(expected, rel=0.04)


def test_a_far_range_still_ranks_proposals_on_both_sides():
    far = np.array([[10.0], [100], [1000], [-11], [-101], [-1001]])
    found = log_chance_inside(far, far + 1, np.zeros((6, 0)), np.eye(1), 200)
    expected = stats.t(200).logsf(10) + np.log1p(-stats.t(200).sf(11) / stats.t(200).sf(10))
    assert found[0] == pytest.approx(expected, rel=0.02)
    assert np.isfinite(found).all() and found[0] > found[1] > found[2]
    np.testing.assert_allclose(found[:3], found[3:])
