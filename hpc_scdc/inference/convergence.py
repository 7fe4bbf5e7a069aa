"""Step 6: whether two stages agree, to within a tolerance and their Monte Carlo noise."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from scipy.stats import kstwobign, norm

from hpc_scdc.inference.acceptance import effective_size

_FALSE_ALARM = 0.05
# An adjustment noisier than this must not excuse two stages that are far apart.
_MOST_LEVERAGE = 8.0


@dataclass(frozen=True)
class Population:
    values: np.ndarray
    """(particle, parameter)."""
    log_weights: np.ndarray
    leverage: float = 0.0
    """Of the regression adjustment, which shifts all particles by one noisy amount."""


def compare(first: Population, second: Population, tolerance: float) -> tuple[float, float]:
    """The largest Kolmogorov-Smirnov distance over the parameters, and the most that is allowed.

    That is the tolerance, plus what noise alone exceeds one time in twenty.
    """
    signed = np.concatenate([softmax(first.log_weights), -softmax(second.log_weights)])
    values = np.concatenate([first.values, second.values])
    order = np.argsort(values, axis=0)
    gaps = np.abs(np.cumsum(signed[order], axis=0))
    # Within a run of equal values the two distribution functions are only part way through a step.
    last_of_ties = np.diff(np.take_along_axis(values, order, axis=0), axis=0, append=np.inf) > 0

    chance = _FALSE_ALARM / values.shape[1]
    # A bell curve shifted by a small d, in standard deviations, is pdf(0) d away.
    sampling, shifting = kstwobign.isf(chance), norm.pdf(0) * norm.isf(chance / 2)
    noise = sum(
        (sampling**2 + shifting**2 * min(each.leverage, _MOST_LEVERAGE)) / effective_size(each.log_weights)
        for each in (first, second)
    )
    return float(gaps[last_of_ties].max()), float(tolerance + np.sqrt(noise))
