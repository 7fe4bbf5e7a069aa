"""Make test runs stand for draws from the prior.

An honest posterior's ranks are uniform only for truths that come from its prior, and are continuous. Test runs come
from the design, which may be spread otherwise, and may have labels or a few levels. All is in the unit cube.
"""

import numpy as np

from hpc_scdc.diagnostics.design import cell_edges, departure, factorial_levels
from hpc_scdc.parameters.marginals import Marginal
from hpc_scdc.parameters.prior import Prior

_BY_CHANCE = 1.63  # Over the root of their number, the `departure` that uniform values pass once in a hundred times.
_STEP = 1e-4  # For the prior's density: far less than the gap between two targets.
_SHARP = 4  # A posterior whose sd is under this part of a gap between levels does not reach the next level.


def target_weights(truths: np.ndarray, design: np.ndarray, prior: Prior) -> np.ndarray:
    """(target, parameter): the prior's density over the design's, and exactly 1 where the design follows the prior."""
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


def _allowed(runs: int) -> float:
    return _BY_CHANCE / runs**0.5


def _density_ratio(values: np.ndarray, runs: np.ndarray, marginal: Marginal) -> np.ndarray | float:
    from_prior, from_uniform = departure(marginal.to_quantiles(runs)), departure(runs)
    if from_prior <= min(from_uniform, _allowed(len(runs))):
        return 1.0
    low, high = (values - _STEP).clip(0, 1), (values + _STEP).clip(0, 1)
    density = (marginal.to_quantiles(high) - marginal.to_quantiles(low)) / (high - low)
    if from_uniform <= _allowed(len(runs)):
        return density
    # The design's density is the inverse of the stretch that holds a fixed number of the nearest runs.
    places, reach = np.searchsorted(runs, values), int(len(runs) ** 0.5)
    first, last = (places - reach).clip(0, len(runs) - 1), (places + reach).clip(0, len(runs) - 1)
    return density * (runs[last] - runs[first]) / (last - first) * len(runs)


def made_continuous(
    draws: np.ndarray, truths: np.ndarray, design: np.ndarray, prior: Prior, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """`draws` (target, draw, parameter) and `truths`, with the ranks of labels and of factorial levels randomised."""
    draws, truths = draws.copy(), truths.copy()
    for place, parameter in enumerate(prior.space.parameters):
        if parameter.choices:
            for theta in (draws[..., place], truths[:, place]):
                theta[:] = (parameter.indices(theta) + rng.random(theta.shape)) / len(parameter.choices)
        elif len(levels := factorial_levels(design[:, place])):
            truths[:, place] = _within_cells(draws[..., place], truths[:, place], levels, rng)
    return draws, truths


def _within_cells(draws: np.ndarray, truths: np.ndarray, levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each truth becomes one of the draws that are nearest to its level, if there is one.

    No central interval holds a truth on a bound, and a wide one always holds a level in the middle. But a sharp
    posterior round an inner level can be judged as it is, which is the stricter test.
    """
    edges = cell_edges(levels)
    same = np.digitize(draws, edges[1:-1]) == np.digitize(truths, edges[1:-1])[:, None]
    picked = draws[np.arange(len(draws)), (rng.random(draws.shape) * same).argmax(axis=1)]
    reach = _SHARP * np.median(draws.std(axis=1))
    as_it_is = (reach < np.diff(levels).min(initial=1)) & (np.minimum(truths, 1 - truths) > reach)
    return np.where(same.any(axis=1) & ~as_it_is, picked, truths)
