"""Make test runs stand for draws from the prior.

An honest posterior's ranks are uniform only for truths that come from its prior, and are continuous. Test runs come
from the design, which may be spread otherwise, and may have labels or a few levels. All is in the unit cube.
"""

import numpy as np

from hpc_scdc.diagnostics.clusters import Clusters
from hpc_scdc.diagnostics.design import cell_edges, design_ratios, factorial_levels, shared, tied_places
from hpc_scdc.parameters.prior import Prior

_SHARP = 4  # A posterior whose sd is under this part of a gap between levels does not reach the next level.


def target_weights(truths: np.ndarray, design: np.ndarray, prior: Prior) -> np.ndarray:
    """(target, parameter): factors of the prior's density over the design's; 1 where the design follows the prior."""
    ratios = design_ratios(truths, design, prior)
    if clusters := Clusters.find(design, prior):
        ratios[:, clusters.columns] = clusters.ratios(truths)[:, None] ** (1 / len(clusters.columns))
    if tied := tied_places(prior):
        ratios[:, tied] *= shared(prior.log_dependence(truths), tied)
    return ratios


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
