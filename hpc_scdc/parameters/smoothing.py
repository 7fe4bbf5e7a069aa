"""A mixture of Gaussians in the probits of some draws, each with its own chances of the labels.

It is fitted by expectation and maximisation, which keeps the probits' means and covariance and the labels' shares.
So, unlike a kernel estimate, it does not widen the draws. Several components follow several modes, or a bend.

Draws are (draw, column) in the unit cube. Their `weights` sum to 1, and they are `worth` so many independent ones.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, ndtr

from hpc_scdc.parameters.rosenblatt import JointDensity, normal_scores
from hpc_scdc.parameters.space import Parameter
from hpc_scdc.stats.mixture import GaussianMixture, first_groups

_COUNTS, _STARTS = (2, 3, 4, 6, 8, 11, 15, 20, 26), 2  # Of components, and of fits for each count.
_ROUNDS, _SETTLED, _JITTER = 100, 1e-3, 1e-8  # The second is in nats a draw, and the third a share of the variance.
# What a Gaussian column passes by chance once in some hundreds of times: Lilliefors's statistic, Jarque and Bera's,
# and the largest of many z-scores.
_NOT_NORMAL, _NOT_NORMAL_MOMENTS, _NOT_INDEPENDENT = 1.15, 10.0, 4.0


def cost(free: int, worth: float) -> float:
    """What so many `free` numbers must gain, in nats a draw (Hannan and Quinn 1979). The BIC would blur a bend."""
    return float(free * np.log(np.log(max(worth, 16))) / worth)


def smoothed(
    parameters: Sequence[Parameter], unit: np.ndarray, weights: np.ndarray, worth: float
) -> tuple[JointDensity, float]:
    """The density, and its mean log at the draws less its `cost`."""
    chosen = [place for place, each in enumerate(parameters) if each.choices]
    labels = [np.eye(len(parameters[i].choices))[parameters[i].indices(unit[:, i])] for i in chosen]
    scores, continuous = normal_scores(unit), [i for i in range(len(parameters)) if i not in chosen]
    shaped = _shaped(scores, continuous, labels, weights, worth)
    plain = [i for i in continuous if i not in shaped]
    found, free = _mixture(unit[:, chosen + shaped], labels, weights, worth, np.random.default_rng(0))
    gaussians = _extended(found.gaussians, scores[:, shaped], scores[:, plain], weights)
    density = JointDensity(tuple(parameters[i].name for i in chosen + shaped + plain), gaussians, found.chances)
    free += sum(range(len(shaped) + 2, len(continuous) + 2))
    return density, float(weights @ density.log_density(unit[:, chosen + shaped + plain])) - cost(free, worth)


def regression(inputs: np.ndarray, outputs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
        noise = _standardised(regression(scores[:, others], scores[:, [column]], weights)[1][:, 0], weights)
        order = np.argsort(noise)
        distance = np.abs(weights[order].cumsum() - weights[order] / 2 - ndtr(noise[order])).max()
        moments = (weights @ noise**3) ** 2 / 6 + (weights @ noise**4 - 3) ** 2 / 24
        if distance * worth**0.5 > _NOT_NORMAL or moments * worth > _NOT_NORMAL_MOMENTS:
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
) -> tuple[JointDensity, int]:
    """With as many components as are worth their `cost`; and its free numbers. `labels` are (draw, label), 0 or 1."""
    scores = normal_scores(unit[:, len(labels) :])
    places = np.column_stack([_standardised(scores, weights), *(2 * each for each in labels)])
    free = (scores.shape[1] + 1) * (scores.shape[1] + 2) // 2 + sum(each.shape[1] - 1 for each in labels)
    (best, fit), misses = _fitted(unit, labels, weights, worth, np.ones((len(unit), 1))), 0
    for count in _COUNTS if unit.size else ():
        misses += 1
        for _ in range(_STARTS):
            trial, better = _fitted(unit, labels, weights, worth, first_groups(places, count, rng))
            if better - fit > cost(free * (len(trial.gaussians.shares) - len(best.gaussians.shares)), worth) + _SETTLED:
                best, fit, misses = trial, better, 0
        if misses == 3:
            break
    return best, free * len(best.gaussians.shares) - 1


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
    coefficients, noise = regression(own, others, weights)
    jitter = np.diag(_JITTER * weights @ np.square(others - weights @ others))
    count, size = mixture.means.shape
    factors = np.zeros((count, size + others.shape[1], size + others.shape[1]))
    factors[:, :size, :size], factors[:, size:, :size] = mixture.factors, coefficients[1:].T @ mixture.factors
    factors[:, size:, size:] = np.linalg.cholesky((noise.T * weights) @ noise + jitter)
    means = np.hstack([mixture.means, coefficients[0] + mixture.means @ coefficients[1:]])
    return GaussianMixture(mixture.shares, means, factors)
