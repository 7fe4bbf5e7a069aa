"""Step 6: whether two stages agree, to within a tolerance and their Monte Carlo noise."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from scipy.stats import kstwobign

from hpc_scdc.calibration.weights import effective_size

_FALSE_ALARM = 0.05


@dataclass(frozen=True)
class Agreement:
    distance: float
    """The largest Kolmogorov-Smirnov distance between the stages, over the parameters."""
    allowed: float
    """The tolerance, plus what noise alone exceeds one time in twenty."""


def compare(
    first: np.ndarray,
    first_log_weights: np.ndarray,
    second: np.ndarray,
    second_log_weights: np.ndarray,
    tolerance: float,
) -> Agreement:
    """Two weighted populations, each (particle, parameter)."""
    signed = np.concatenate([softmax(first_log_weights), -softmax(second_log_weights)])
    values = np.concatenate([first, second])
    order = np.argsort(values, axis=0)
    gaps = np.abs(np.cumsum(signed[order], axis=0))
    # Within a run of equal values the two distribution functions are only part way through a step.
    last_of_ties = np.diff(np.take_along_axis(values, order, axis=0), axis=0, append=np.inf) > 0
    scale = np.sqrt(1 / effective_size(first_log_weights) + 1 / effective_size(second_log_weights))
    noise = scale * kstwobign.isf(_FALSE_ALARM / first.shape[1])
    return Agreement(float(gaps[last_of_ties].max()), float(tolerance + noise))
