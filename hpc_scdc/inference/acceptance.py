"""Importance weights, kept in log space, and the tempered acceptance rule that is built on them."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

# Beyond 1 too: rho itself is wider than the posterior, and the less that is left to adjust, the better.
_POWERS = np.geomspace(1e-6, 100, 321)


def effective_size(log_weights: np.ndarray) -> float:
    """Kish's (sum w)^2 / sum w^2."""
    if not len(log_weights):
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def resample(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices of `count` equally weighted draws, by systematic resampling, in random order."""
    edges = np.cumsum(softmax(log_weights))
    chosen = np.searchsorted(edges, (rng.random() + np.arange(count)) / count)
    return rng.permutation(np.minimum(chosen, len(edges) - 1))


@dataclass(frozen=True)
class Acceptance:
    """Accept with probability min(1, w / c), where w = (p / q) rho^power, and carry the weight max(w, c).

    Chance times weight is w, so the accepted particles target p(theta) E[rho^power] whatever q and c are.
    With power 1, c = 1 and p / q left out, this is the paper's equation 6, and every weight is 1.
    """

    power: float = 1.0
    log_threshold: float = 0.0

    def apply(
        self, log_similarity: np.ndarray, log_prior_ratio: np.ndarray, uniform: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which proposals are accepted, and every proposal's log weight if it is."""
        log_weights = log_prior_ratio + self.power * log_similarity
        accepted = uniform < np.exp(np.minimum(log_weights - self.log_threshold, 0))
        return accepted, np.maximum(log_weights, self.log_threshold) - self.log_threshold


def affordable_power(log_similarity: np.ndarray, log_prior_ratio: np.ndarray, wanted: float) -> float:
    """The highest power that leaves `wanted` effective particles; else the one that leaves most."""
    sizes = np.array([effective_size(log_prior_ratio + power * log_similarity) for power in _POWERS])
    return float(_POWERS[np.flatnonzero(sizes >= min(wanted, sizes.max()))[-1]])


def tempered_acceptance(log_similarity: np.ndarray, log_prior_ratio: np.ndarray, acceptance: float) -> Acceptance:
    """The rule for a stage, from its first proposals: as sharp as a rate of `acceptance` allows."""
    count = len(log_similarity)
    power = affordable_power(log_similarity, log_prior_ratio, acceptance * count)
    log_weights = log_prior_ratio + power * log_similarity
    # Accepting more than the effective share would only fill the population with negligible weights.
    rate = min(effective_size(log_weights) / count, 1 - 1e-6)

    def excess(log_threshold: float) -> float:
        return float(np.exp(np.minimum(log_weights - log_threshold, 0)).mean() - rate)

    return Acceptance(power, brentq(excess, log_weights.min() - 1, log_weights.max() + np.log(2 * count)))
