"""How the runs lie along each parameter, and each pair of them, in the unit cube."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from hpc_scdc.parameters.marginals import Marginal
from hpc_scdc.parameters.prior import Prior

_BY_CHANCE = 1.63  # Over the root of their number, the `departure` that uniform values pass once in a hundred times.
_STEP = 1e-4  # For the prior's density: far less than the gap between two targets.
_LEVERAGE = 3.0  # A fit's variance over that of one run. Within a design it is under 1.


def factorial_levels(values: np.ndarray) -> np.ndarray:
    """The few values that all runs share, rising; none unless the design is factorial.

    A full factorial of two parameters has the square of its levels in runs, and half of those may be missing.
    """
    levels = np.unique(values)
    return levels if len(levels) ** 2 <= 2 * len(values) and len(levels) < len(values) else levels[:0]


def cell_edges(levels: np.ndarray) -> np.ndarray:
    """(level + 1,): each level stands for the values that are nearest to it."""
    return np.r_[0, (levels[1:] + levels[:-1]) / 2, 1]


def departure(quantiles: np.ndarray) -> float:
    """The Kolmogorov-Smirnov distance from uniform."""
    return float(np.abs(np.sort(quantiles) - (np.arange(len(quantiles)) + 0.5) / len(quantiles)).max())


def is_even(quantiles: np.ndarray) -> bool:
    """Whether uniform draws could well lie so."""
    return departure(quantiles) <= _allowed(len(quantiles))


def marginal_ratios(truths: np.ndarray, design: np.ndarray, prior: Prior) -> np.ndarray:
    """(target, parameter): each marginal density of the prior over the design's; exactly 1 where they agree."""
    ratios = np.ones(truths.shape)
    for place, (parameter, marginal) in enumerate(zip(prior.space.parameters, prior.marginals, strict=True)):
        values, runs = truths[:, place], design[:, place]
        if parameter.choices:
            chances, shares, labels = prior.chances(place), parameter.shares(runs), parameter.indices(values)
            # Equal chances and shares that differ only by luck are not worth the noise of weights.
            if parameter.name in prior.stated or np.abs(chances - shares).max() > _allowed(len(runs)) / 2:
                ratios[:, place] = chances[labels] / np.maximum(shares[labels], 1 / len(runs))
        elif len(levels := factorial_levels(runs)):
            edges = cell_edges(levels)
            cells, shares = np.digitize(values, edges[1:-1]), np.unique(runs, return_counts=True)[1] / len(runs)
            ratios[:, place] = (np.diff(marginal.to_quantiles(edges)) / shares)[cells]
        else:
            ratios[:, place] = _density_ratio(values, np.unique(runs), marginal)
    return ratios


def design_ratios(truths: np.ndarray, design: np.ndarray, prior: Prior) -> np.ndarray:
    """(target, parameter): factors of the density of the prior's stated marginals over the design's density.

    The design is taken to vary each parameter by itself, unless it is more likely that it was drawn with the prior's
    ties: from the prior itself, or within its constraints. The parameters that are tied then share one factor.
    """
    ratios, tied = marginal_ratios(truths, design, independent := prior.independent), tied_places(prior)
    if not tied:
        return ratios

    def log_ratios(theta: np.ndarray, source: Prior) -> np.ndarray:
        logs = _log_marginals(theta, independent, tied) - _log_marginals(theta, source.independent, tied)
        return np.asarray(logs - source.log_dependence(theta))

    sources = [prior, prior.unconstrained]
    if (uniform := prior.uniform).joint and uniform.obeys(design).all():
        sources += [uniform, replace(uniform, stated=prior.stated)]
    sources = [each for each in sources if each.joint and each.share]
    scores = [log_ratios(design, each).mean() for each in sources]
    if min(scores) < np.log(marginal_ratios(design, design, independent)[:, tied] + 1e-300).sum(axis=1).mean():
        ratios[:, tied] = shared(log_ratios(truths, sources[np.argmin(scores)]), tied)
    return ratios


def tied_places(prior: Prior) -> list[int]:
    return [place for place, name in enumerate(prior.space.names) if prior.joint.keys_of(name)]


def shared(logs: np.ndarray, places: list[int]) -> np.ndarray:
    """(row, 1): the finite factor for each of `places` whose product has these `logs` (row,)."""
    return np.asarray(np.exp(logs.clip(max=700) / len(places))[:, None])


def _log_marginals(theta: np.ndarray, prior: Prior, places: list[int]) -> np.ndarray:
    logs = np.zeros(len(theta))
    for place in places:
        parameter, values = prior.space.parameters[place], theta[:, place]
        if parameter.choices:
            logs += np.log(prior.chances(place)[parameter.indices(values)] + 1e-300)
        else:
            logs += np.log(prior_density(values, prior.marginals[place]) + 1e-300)
    return logs


def _allowed(runs: int) -> float:
    return _BY_CHANCE / runs**0.5


def _density_ratio(values: np.ndarray, runs: np.ndarray, marginal: Marginal) -> np.ndarray | float:
    if is_even(quantiles := marginal.to_quantiles(runs)) and departure(quantiles) <= departure(runs):
        return 1.0
    density = prior_density(values, marginal)
    if is_even(runs):
        return density
    # The design's density is the inverse of the stretch that holds a fixed number of the nearest runs.
    places, reach = np.searchsorted(runs, values), int(len(runs) ** 0.5)
    first, last = (places - reach).clip(0, len(runs) - 1), (places + reach).clip(0, len(runs) - 1)
    return density * (runs[last] - runs[first]) / (last - first) * len(runs)


def prior_density(values: np.ndarray, marginal: Marginal) -> np.ndarray:
    low, high = (values - _STEP).clip(0, 1), (values + _STEP).clip(0, 1)
    return np.asarray((marginal.to_quantiles(high) - marginal.to_quantiles(low)) / (high - low))


def unsupported_pairs(design: np.ndarray, draws: np.ndarray, places: list[int]) -> dict[tuple[int, int], float]:
    """For each pair of `places`, the share of the `draws` at which the `design` cannot show how the two interact.

    That is where a regression on a, b and a b has a high leverage, f' (F' F)^-1 f (Hoaglin and Welsch 1978).
    """
    shares = {}
    for pair in combinations(places, 2):
        known, wanted = (
            np.column_stack([np.ones(len(each)), each, each.prod(axis=1)])
            for each in (design[:, pair] - 0.5, draws[:, pair] - 0.5)
        )
        leverages = (np.linalg.solve(known.T @ known + 1e-9 * np.eye(4), wanted.T).T * wanted).sum(axis=1)
        shares[pair] = float(np.mean(leverages > _LEVERAGE))
    return shares
