"""The prior and the posterior of the discrepancy's sizes a and b, and of the correlations of its processes u and v.

Each correlation is Matern's, with a length and a smoothness. That ties the broad part of an error, which may pass for a
change of parameters, to the finer parts that can be seen.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit, gammainc, logsumexp, ndtr, softmax

from hpc_scdc.observations.discrepancy.process import LADDER, Discrepancy

LogLikelihood = Callable[[np.ndarray], np.ndarray]
"""From variances (row, term, rung) to an observation's log likelihood (row,)."""

# a is a uniform number to this power. So it is mostly small, and never beyond the runs' sd. A series hardly
# bounds it, and with the maps' power its error came out a fifth too large.
_POWER_FOR_MAPS, _POWER_FOR_SERIES = 2, 3
_FIXED_MEDIAN, _FIXED_LOG_SD = 0.1, 2.0  # b is log-normal: a fixed error may be of any size.
# Of u and of v, both log-uniform. u has a share at every length, as a fault of the physics has.
_LENGTHS, _SMOOTHNESS = np.log([[1 / 2, 2.0], [1 / 300, 2.0]]), np.log([[0.1, 1.0], [0.25, 1.5]])
_STATED_LOG_SD = 0.3  # How firmly a stated size steers the shares of the two terms.
_TRIALS, _STEPS, _DRAWS = 2000, 60, 64


def with_sizes(
    unsized: Discrepancy,
    likelihoods: Sequence[LogLikelihood],
    stated: float,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> Discrepancy:
    """With posterior draws of its variances. Several observations' `likelihoods` each give a share of the draws.

    Beforehand it is as likely as not that there is no discrepancy, so some draws may be 0. But if `stated` is not 0,
    the `size` under these `weights` is held at that.
    """
    units, found, evidences = unsized.unit_variances @ weights.ravel(), [], []
    power = _POWER_FOR_MAPS if unsized.times is None else _POWER_FOR_SERIES
    for likelihood in likelihoods:
        variances, evidence = _posterior(likelihood, power, stated, units, -(-_DRAWS // len(likelihoods)), rng)
        variances[round(len(variances) * (1 if stated else expit(evidence))) :] = 0
        found.append(variances)
        evidences.append(evidence)
    return replace(unsized, variances=np.concatenate(found), evidence=float(np.median(evidences)))


def matern_shares(lengths: np.ndarray, smoothness: np.ndarray) -> np.ndarray:
    """(..., rung): the variances on the ladder that come nearest to Matern's correlation.

    That is a mixture of squared exponentials, whose squared lengths are length^2 G / smoothness, with G drawn from a
    gamma distribution of shape smoothness. Each rung takes the lengths that are nearest to it.
    """
    edges, order = LADDER[1:] / 3**0.5, smoothness[..., None]
    return np.diff(gammainc(order, order * (edges / lengths[..., None]) ** 2), prepend=0, append=1).clip(min=0)


def _variances(normals: np.ndarray, power: int) -> np.ndarray:
    """(row, term, rung), from standard normal numbers (row, term, 3) for its size, length and smoothness."""
    quantiles = ndtr(normals)
    sizes = [quantiles[:, 0, 0] ** power, _FIXED_MEDIAN * np.exp(_FIXED_LOG_SD * normals[:, 1, 0])]
    lengths, smoothness = (
        np.exp(ends[:, 0] + np.ptp(ends, axis=1) * quantiles[..., column])
        for column, ends in enumerate((_LENGTHS, _SMOOTHNESS), 1)
    )
    return np.asarray(np.column_stack(sizes)[..., None] ** 2 * matern_shares(lengths, smoothness))


def _posterior(
    likelihood: LogLikelihood, power: int, stated: float, units: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Draws (count, term, rung), and the log Bayes factor against none. Resampled trials start Metropolis chains."""

    def scored(normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variances, prior = _variances(normals, power), np.zeros(len(normals))
        if stated:
            excess = np.tensordot(variances, units) / stated**2
            variances, prior = variances / excess[:, None, None], -np.log1p((np.log(excess) / 2 / _STATED_LOG_SD) ** 2)
        return variances, likelihood(variances) + prior

    variances, scores = scored(normals := rng.standard_normal((_TRIALS, 2, 3)))
    evidence = logsumexp(scores) - np.log(_TRIALS) - likelihood(0 * variances[:1])[0]
    drawn = rng.choice(_TRIALS, count, p=softmax(scores))
    normals, variances, scores = normals[drawn], variances[drawn], scores[drawn]
    for _ in range(_STEPS):
        # Crank-Nicolson steps keep the prior. Each number has its own step, as some are far better known than others.
        steps = rng.random(normals.shape) ** 4
        new, gains = scored(proposed := np.sqrt(1 - steps**2) * normals + steps * rng.standard_normal(normals.shape))
        taken = gains - scores > -rng.exponential(size=count)
        normals[taken], variances[taken], scores[taken] = proposed[taken], new[taken], gains[taken]
    return variances, float(evidence)
