"""The chance that a Student-t's last features lie within ranges, given the others: Genz's sequential integral."""

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp
from scipy.stats import qmc

_NODES = 32  # They give a few ranges to about a per cent. The same ones serve every call, so the result is smooth.


def log_chance_inside(
    low: np.ndarray, high: np.ndarray, whitened: np.ndarray, factor: np.ndarray, freedom: float
) -> np.ndarray:
    """(row,), for bounds (row, range). All features are `factor` (lower triangular) times a spherical Student-t.

    `whitened` (row, known) is its first part. Each further part is then a one-dimensional Student-t.
    """
    ranges, known = low.shape[1], whitened.shape[1]
    count = _NODES if ranges > 1 else 1
    nodes = (qmc.Sobol(ranges, scramble=False).random(count) + 0.5 / count).T[:, :, None]
    shifts = np.repeat((whitened @ factor[known:, :known].T)[None], count, axis=0)
    squares, logs = np.square(whitened).sum(axis=1), np.zeros((count, len(low)))
    for step, place in enumerate(range(known, known + ranges)):
        scale = np.sqrt((freedom + squares) / (freedom + place))
        first, last = (
            _normal_score((bound[:, step] - shifts[..., step]) / (factor[place, place] * scale), freedom + place)
            for bound in (low, high)
        )
        # In the lower tail, where the logarithms keep their precision.
        sign = np.where(first + last > 0, -1, 1)
        below, above = log_ndtr(np.sort([sign * first, sign * last], axis=0))
        outside = np.exp(np.minimum(below - above, -1e-15))
        logs += above + np.log1p(-outside)
        drawn = sign * ndtri_exp(above + np.log(outside + nodes[step] * (1 - outside)))
        part = scale * _student_score(drawn, freedom + place)
        shifts, squares = shifts + part[..., None] * factor[known:, place], squares + part**2
    return np.asarray(logsumexp(logs, axis=0) - np.log(count))


def _normal_score(t: np.ndarray, freedom: float) -> np.ndarray:
    """Wallace's: the normal deviate with nearly the same tail as t. Unlike the exact one, it never underflows."""
    return np.asarray(np.sign(t) * (8 * freedom + 1) / (8 * freedom + 3) * np.sqrt(freedom * np.log1p(t**2 / freedom)))


def _student_score(z: np.ndarray, freedom: float) -> np.ndarray:
    return np.asarray(
        np.sign(z) * np.sqrt(freedom * np.expm1((z * (8 * freedom + 3) / (8 * freedom + 1)) ** 2 / freedom))
    )
