"""A smooth density for an earlier posterior's draws: a mixture of Gaussians in their probits, each with its own
chances of the labels.

It is fitted by expectation and maximisation, which keeps the probits' means and covariance and the labels' shares.
So, unlike a kernel estimate, it does not widen the draws. Several components follow several modes, or a curved ridge.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr

from hpc_scdc.parameters.rosenblatt import JointDensity, normal_scores
from hpc_scdc.parameters.space import Parameter
from hpc_scdc.stats.mixture import GaussianMixture, component_cost, first_groups

_COUNTS, _STARTS = (2, 3, 4, 6, 8, 11, 15, 20, 26), 2  # Of components, and of fits for each count.
_MOST_DRAWS = 5000  # Their Monte Carlo error is a fiftieth of a standard deviation.
_EDGE = 1e-7  # A draw on a bound has no probit.
_ROUNDS, _SETTLED, _JITTER = 100, 1e-3, 1e-8  # The second is in nats a draw, and the third a share of the variance.
# What a Gaussian column passes by chance once in some hundreds of times: Lilliefors's statistic, and the largest of
# many z-scores.
_NOT_NORMAL, _NOT_INDEPENDENT = 1.15, 4.0


@dataclass(frozen=True)
class Draws:
    parameters: tuple[Parameter, ...]
    unit: np.ndarray = field(repr=False, compare=False)
    """(draw, parameter), equally weighted, in the unit cube."""
    source: str
    """The file, as the study names it."""
    digest: str
    ignored: tuple[str, ...] = ()
    """The file's columns that are no parameters."""

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.parameters]

    @cached_property
    def density(self) -> JointDensity:
        rng, chosen = np.random.default_rng(0), [i for i, each in enumerate(self.parameters) if each.choices]
        unit = rng.permutation(self.unit)[:_MOST_DRAWS].clip(_EDGE, 1 - _EDGE)
        # A sampler's draws repeat, and a repeat is no further evidence of a shape.
        distinct, counts = np.unique(unit, axis=0, return_counts=True)
        weights = counts / counts.sum()
        worth = len(unit) if len(chosen) == unit.shape[1] else 1 / float(weights @ weights)
        labels = [np.eye(len(p.choices))[p.indices(distinct[:, i])] for i, p in enumerate(self.parameters) if p.choices]
        scores, continuous = normal_scores(distinct), [i for i in range(unit.shape[1]) if i not in chosen]
        shaped = _shaped(scores, continuous, labels, weights, worth)
        plain = [i for i in continuous if i not in shaped]
        found = _mixture(distinct[:, chosen + shaped], labels, weights, worth, rng)
        gaussians = _extended(found.gaussians, scores[:, shaped], scores[:, plain], weights)
        return JointDensity(tuple(self.names[i] for i in chosen + shaped + plain), gaussians, found.chances)

    def decision(self) -> dict[str, str]:
        count, others = len(self.density.gaussians.shares), ", ".join(self.ignored)
        return {
            "subject": "the prior's draws",
            "choice": f"{', '.join(self.names)} follow {self.source} in place of any prior of their own",
            "evidence": f"{len(self.unit)} draws, smoothed by a mixture of {count} Gaussian{'s' * (count > 1)}"
            + (f"; left out, as no parameters: {others}" if others else ""),
        }


def _regression(inputs: np.ndarray, outputs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients (1 + input, output) of weighted least squares, and the residuals (draw, output)."""
    inputs, roots = np.column_stack([np.ones(len(inputs)), inputs]), np.sqrt(weights)[:, None]
    coefficients = np.linalg.lstsq(roots * inputs, roots * outputs)[0]
    return coefficients, outputs - inputs @ coefficients


def _standardised(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    gaps = values - weights @ values
    return np.asarray(gaps / np.sqrt(weights @ np.square(gaps) + 1e-300))


def _shaped(
    scores: np.ndarray, columns: list[int], labels: Sequence[np.ndarray], weights: np.ndarray, worth: float
) -> list[int]:
    """The `columns` that are left once each that is linear in the others, with Gaussian noise, has been taken away.

    Most parameters are so. In the mixture they would make every component too dear to follow the few that bend.
    """
    for column in columns:
        others = [each for each in columns if each != column]
        noise = _standardised(_regression(scores[:, others], scores[:, [column]], weights)[1][:, 0], weights)
        order = np.argsort(noise)
        distance = np.abs(weights[order].cumsum() - weights[order] / 2 - ndtr(noise[order])).max()
        if distance * worth**0.5 > _NOT_NORMAL:
            continue
        terms = np.column_stack([np.ones(len(noise)), _standardised(scores[:, others], weights), *labels])
        if max(_dependence(each, terms, weights, worth) for each in (noise, noise**2 - 1)) < _NOT_INDEPENDENT:
            return _shaped(scores, others, labels, weights, worth)
    return columns


def _dependence(values: np.ndarray, terms: np.ndarray, weights: np.ndarray, worth: float) -> float:
    """The largest z-score of the mean of `values` (draw,) times the product of two `terms` (draw, term)."""
    squares, spread = np.square(terms), np.maximum(values**2, weights @ values**2)
    variances = (squares.T * weights * spread) @ squares / worth
    return float((np.abs((terms.T * weights * values) @ terms) / np.sqrt(variances + 1e-300)).max())


def _mixture(
    unit: np.ndarray, labels: Sequence[np.ndarray], weights: np.ndarray, worth: float, rng: np.random.Generator
) -> JointDensity:
    """With as many components as the Bayesian information criterion supports. `labels` are (draw, label), 0 or 1."""
    scores = normal_scores(unit[:, len(labels) :])
    places = np.column_stack([_standardised(scores, weights), *(2 * each for each in labels)])
    cost = component_cost(round(worth), scores.shape[1])
    cost += sum(each.shape[1] - 1 for each in labels) * np.log(worth) / (2 * worth)
    (best, fit), misses = _fitted(unit, labels, weights, worth, np.ones((len(unit), 1))), 0
    for count in _COUNTS if unit.size else ():
        misses += 1
        for _ in range(_STARTS):
            trial, better = _fitted(unit, labels, weights, worth, first_groups(places, count, rng))
            if better - fit > cost * (len(trial.gaussians.shares) - len(best.gaussians.shares)) + _SETTLED:
                best, fit, misses = trial, better, 0
        if misses == 3:
            break
    return best


def _fitted(
    unit: np.ndarray, labels: Sequence[np.ndarray], weights: np.ndarray, worth: float, members: np.ndarray
) -> tuple[JointDensity, float]:
    """From a start for the `members` (draw, component); and the mean log density."""
    scores, last = normal_scores(unit[:, len(labels) :]), -np.inf
    jitter = np.diag(_JITTER * weights @ np.square(scores - weights @ scores))
    for _ in range(_ROUNDS):
        # A component with too few draws would collapse onto them.
        sizes = weights @ members
        kept = (sizes * worth >= 2 * scores.shape[1] + 3) | (sizes == sizes.max())
        shares, sizes = members[:, kept] * weights[:, None] / sizes[kept], sizes[kept]
        gaps = scores - (means := shares.T @ scores)[:, None]
        factors = np.linalg.cholesky((gaps * shares.T[..., None]).mT @ gaps + jitter)
        density = JointDensity(
            (), GaussianMixture(sizes / sizes.sum(), means, factors), tuple(shares.T @ each for each in labels)
        )
        totals = logsumexp(logs := density.log_components(unit), axis=1)
        members, gain, last = np.exp(logs - totals[:, None]), weights @ totals - last, weights @ totals
        if abs(gain) < _SETTLED and kept.all():
            break
    return density, float(last)


def _extended(mixture: GaussianMixture, own: np.ndarray, others: np.ndarray, weights: np.ndarray) -> GaussianMixture:
    """The `mixture` of the scores `own`, with the `others` after them as one linear regression for all components."""
    coefficients, noise = _regression(own, others, weights)
    jitter = np.diag(_JITTER * weights @ np.square(others - weights @ others))
    count, size = mixture.means.shape
    factors = np.zeros((count, size + others.shape[1], size + others.shape[1]))
    factors[:, :size, :size], factors[:, size:, :size] = mixture.factors, coefficients[1:].T @ mixture.factors
    factors[:, size:, size:] = np.linalg.cholesky((noise.T * weights) @ noise + jitter)
    means = np.hstack([mixture.means, coefficients[0] + mixture.means @ coefficients[1:]])
    return GaussianMixture(mixture.shares, means, factors)
