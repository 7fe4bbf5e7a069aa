"""The simulator's own error in a series, such as the weather that its runs do not have.

The observation is taken for a Gaussian with the runs' mean and covariance, plus the stated error, plus a misfit
with an exponential correlation. The misfit's size and length are those that make the observation likeliest.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from hpc_scdc.observations.noise.series import Noise

# As shares of the period: from independent errors, by way of years and decades, to an offset or a drift.
_LENGTHS = (0.0, 1 / 100, 1 / 30, 1 / 10, 1 / 3, 1.0, 100.0)
_SIZES = np.geomspace(1e-4, 30, 80)  # In the largest sd of the runs and the stated error together.
_MOST_TIMES = 160  # They size two numbers well enough, and the cost is their cube.


def size_misfit(observations: np.ndarray, runs: np.ndarray, shape: Noise, stated: Noise) -> tuple[Noise | None, float]:
    """For `observations` (observation, time) and `runs` (run, time). `shape` gives the steps but for their size.

    Also returns what the misfit adds to the log likelihood.
    """
    kept = np.unique(np.linspace(0, runs.shape[1] - 1, _MOST_TIMES).round().astype(int))
    gaps = (observations - runs.mean(axis=0))[:, kept]
    known = np.atleast_2d(np.cov(runs[:, kept].T)) + stated.covariance(kept)
    if not (largest := known.diagonal().max()):
        return None, 0.0
    known += 1e-10 * largest * np.eye(len(kept))
    best, most = None, 0.0
    for length in _LENGTHS:
        unit = replace(shape, length=length * np.ptp(shape.times)).sized(largest**0.5)
        # Both covariances are diagonal along these axes, so that every size can be tried at once.
        ratios, axes = eigh(unit.covariance(kept), known)
        widened = 1 + _SIZES[:, None] ** 2 * ratios.clip(min=0)
        gains = ((1 - 1 / widened) @ np.square(gaps @ axes).mean(axis=0) - np.log(widened).sum(axis=1)) / 2
        if gains.max() > most:
            best, most = unit.sized(_SIZES[gains.argmax()] * largest**0.5), gains.max()
    return best, float(most)
