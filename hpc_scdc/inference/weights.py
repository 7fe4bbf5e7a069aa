"""Importance weights, kept in log space."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax


def effective_size(log_weights: np.ndarray) -> float:
    """Kish's (sum w)^2 / sum w^2."""
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def resample(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices of `count` equally weighted draws, by systematic resampling, in random order."""
    edges = np.cumsum(softmax(log_weights))
    chosen = np.searchsorted(edges, (rng.random() + np.arange(count)) / count)
    return rng.permutation(np.minimum(chosen, len(edges) - 1))


def next_power(gains: np.ndarray, power: float, share: float) -> float:
    """The highest power up to 1 whose weights exp((new - power) gains) keep `share` of the usable particles."""
    gains = gains[np.isfinite(gains)]

    def surplus(log_rise: float) -> float:
        return effective_size(np.exp(log_rise) * gains) - share * len(gains)

    if surplus(most := np.log(1 - power)) >= 0:
        return 1.0
    # In the logarithm, as a tight posterior's first power can be 1e-9. At the lower end all weights are near 1.
    return power + float(np.exp(brentq(surplus, np.log(0.01 / np.ptp(gains)), most)))
