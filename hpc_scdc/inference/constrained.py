"""How the samplers keep to the prior's constraints: they start within them, and score nothing beyond them."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from hpc_scdc.parameters.prior import RULED_OUT, Prior
from hpc_scdc.parameters.rosenblatt import normal_scores

Score = Callable[[np.ndarray, np.random.Generator], np.ndarray]
"""From theta (row, parameter) to the log likelihood (row,)."""


def prior_scores(prior: Prior, count: int, rng: np.random.Generator) -> np.ndarray:
    """The normal scores (particle, parameter) of draws from the prior."""
    points = rng.standard_normal((count, len(prior.space)))
    return normal_scores(prior.constrained(ndtr(points), rng)) if prior.joint.cuts else points


def scored_within(prior: Prior, score: Score, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(row,). A row that breaks a constraint is not emulated, as a user's function may have no value there."""
    if (within := prior.obeys(theta)).all():
        return score(theta, rng)
    scores = np.full(len(theta), RULED_OUT)
    if within.any():
        scores[within] = score(theta[within], rng)
    return scores
