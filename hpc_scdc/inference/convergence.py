"""Step 6: whether a posterior has settled, and how much of it is Monte Carlo error."""

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import kstwobign

from hpc_scdc.diagnostics.warnings import MOST_MISSED
from hpc_scdc.inference.mixture import Mixture
from hpc_scdc.inference.stages import Stage
from hpc_scdc.inference.tempering import islands
from hpc_scdc.inference.weights import effective_size
from hpc_scdc.intervals import LEVELS

_FALSE_ALARM = 0.05
# With fewer effective particles, noise would hide any difference between two stages.
_FEWEST_TO_COMPARE = 20
# Particles that are worth less than this share of their number have not mixed well.
_WORTH_ALONE = 0.25
# The distance that noise excuses, at most. It is that of a shift by half a standard deviation.
_MOST_NOISE = 0.2
# Times the furthest particle's distance: a scout that is nearer is in the tail of a mode that was found.
_BEYOND = 1.25


Sample = tuple[np.ndarray, np.ndarray, float]
"""Values (draw, column), their weights, and their effective size."""


def kolmogorov(first: Sample, second: Sample) -> tuple[float, float]:
    """The largest Kolmogorov-Smirnov distance over the columns, and what noise alone exceeds one time in twenty."""
    signed = np.concatenate([first[1] / first[1].sum(), -second[1] / second[1].sum()])
    values = np.concatenate([first[0], second[0]])
    order = np.argsort(values, axis=0)
    gaps = np.abs(np.cumsum(signed[order], axis=0))
    # Within a run of equal values the two distribution functions are only part way through a step.
    last_of_ties = np.diff(np.take_along_axis(values, order, axis=0), axis=0, append=np.inf) > 0
    noise = kstwobign.isf(_FALSE_ALARM / values.shape[1]) * np.sqrt(1 / first[2] + 1 / second[2])
    return float(gaps[last_of_ties].max()), float(min(noise, _MOST_NOISE))


def compare(first: Stage, second: Stage, tolerance: float) -> tuple[float, float]:
    """The `kolmogorov` distance of two stages, and the most that is allowed: the tolerance, plus the noise."""
    distance, noise = kolmogorov(*((s.particles, softmax(s.log_weights), s.effective_size) for s in (first, second)))
    return distance, tolerance + noise


def agrees(before: Stage, last: Stage) -> bool:
    """Whether two whole stages give one answer, from enough particles, and no mass is known to lie elsewhere."""
    if last.distance is None or last.allowed is None or last.missed > MOST_MISSED:
        return False
    return last.distance <= last.allowed and min(before.effective_size, last.effective_size) >= _FEWEST_TO_COMPARE


def stands_alone(stage: Stage) -> bool:
    """Whether a stage needs no second one to check it: its islands agree, and no mass is known to lie elsewhere."""
    least = max(_FEWEST_TO_COMPARE, _WORTH_ALONE * len(stage.particles))
    return stage.whole and stage.missed <= MOST_MISSED and stage.effective_size >= least


def island_size(points: np.ndarray) -> float:
    """How many independent draws equally weighted particles are worth, by how much their islands' means differ."""
    labels, distinct = islands(len(points)), effective_size(np.log(np.unique(points, axis=0, return_counts=True)[1]))
    if not labels.any() or distinct == 1:
        return distinct
    means = np.stack([points[labels == island].mean(axis=0) for island in np.unique(labels)])
    ratios = means.var(axis=0, ddof=1) / len(means) / np.maximum(points.var(axis=0), 1e-300)
    return float(min(distinct, 1 / max(ratios.mean(), 1e-300)))


def missed_mass(points: np.ndarray, scouts: np.ndarray, log_ratios: np.ndarray, rng: np.random.Generator) -> float:
    """The posterior's share that lies well beyond every particle, judged by `scouts` drawn from the prior.

    `log_ratios` are their likelihoods over the evidence. The estimate is unbiased, so a sound run seldom has much.
    """
    mixture = Mixture.fit(points, rng)
    own, theirs = (mixture.distances(each)[:, :-1].min(axis=1) for each in (points, scouts))
    beyond = log_ratios[theirs > _BEYOND**2 * own.max()]
    return float(np.exp(-np.logaddexp(0, np.log(len(scouts)) - logsumexp(beyond)))) if len(beyond) else 0.0


def interval_errors(stage: Stage, values: np.ndarray) -> dict[str, list[float]]:
    """The Monte Carlo standard error of each interval's ends, from how much the islands differ.

    `values` (particle,) are one parameter's. A lone island is taken for independent draws.
    """
    ends = np.array([[0.5 - level / 200, 0.5 + level / 200] for level in LEVELS])
    weights, labels = softmax(stage.log_weights), islands(len(values))

    def quantiles(shares: np.ndarray) -> np.ndarray:
        return np.quantile(values, shares.clip(0, 1), weights=weights, method="inverted_cdf")

    # A share below a fixed value is smooth in the data, which a quantile is not.
    below = (values[:, None, None] <= quantiles(ends)) - ends
    sums = np.stack([np.tensordot(weights[labels == label], below[labels == label], 1) for label in np.unique(labels)])
    sd = np.sqrt(len(sums) * sums.var(axis=0, ddof=1) if labels.any() else ends * (1 - ends) / stage.effective_size)
    return dict(zip(map(str, LEVELS), ((quantiles(ends + sd) - quantiles(ends - sd)) / 2).tolist(), strict=True))
