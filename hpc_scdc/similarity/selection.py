"""Which features the likelihood is of. Each costs it accuracy, so each must tell more than the others do.

All is judged on real pairs, by how well the parameters can be told from the features of runs left out.
"""

import numpy as np
from scipy.spatial.distance import cdist

from hpc_scdc.parallel.world import in_pieces
from hpc_scdc.ridge import fit_ridge

# A further feature must take this share off a parameter's squared error, by this many standard errors.
_LEAST_GAIN, _EVIDENCE = 0.1, 3.0
# Of the radial basis functions, and of the local means: what a few hundred runs can support.
_CENTRES, _NEIGHBOURS = 96, 24
_ROWS_AT_ONCE = 128  # Their distances to all others are held.
_MOST_KURTOSIS = 1.5  # That of a Student-t with eight degrees of freedom.


def unexplained(features: np.ndarray, inputs: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """(point, draw, input): what a smooth function of `features` (point, draw, feature) leaves of `inputs`."""
    points, draws, count = features.shape
    flat, targets = features.reshape(points * draws, count).astype(np.float64), inputs.repeat(draws, axis=0)
    scaled = (flat - flat.mean(axis=0)) / (flat.std(axis=0) + 1e-30)
    arguments = (targets, folds.repeat(draws), np.ones(len(flat)))
    residuals = fit_ridge(scaled, *arguments)[1]
    if count:
        # Features that are mostly noise would swamp a distance, so it is also taken between the linear estimates.
        places = [scaled / count**0.5, (targets - residuals) / np.sqrt(inputs.var(axis=0).sum() + 1e-30)]
        bumps = [np.exp(-cdist(each, each[:: 1 + len(each) // _CENTRES], "sqeuclidean")) for each in places]
        neighbours = [_neighbours(each, *arguments[:2]) for each in places]
        curved = fit_ridge(np.hstack([scaled, *bumps, *neighbours]), *arguments)[1]
        residuals = np.where(np.square(curved).sum(axis=0) < np.square(residuals).sum(axis=0), curved, residuals)
    return (targets - (targets - residuals).clip(0, 1)).reshape(points, draws, -1)


def _neighbours(places: np.ndarray, targets: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """(row, target): the mean of the nearest rows in other folds, which can follow a sharp bend."""
    means = np.zeros(targets.shape)
    for fold in np.unique(folds):
        others = np.flatnonzero(folds != fold)
        count, known = min(_NEIGHBOURS, len(others)), places[others]
        for own in in_pieces(np.flatnonzero(folds == fold), _ROWS_AT_ONCE):
            nearest = np.argpartition(cdist(places[own], known, "sqeuclidean"), count - 1, axis=1)[:, :count]
            means[own] = targets[others[nearest]].mean(axis=1)
    return means


def beyond_chance(changes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(column,): whether the weighted mean of `changes` (point, draw, column) is surely above 0."""
    weights, changes = weights / weights.sum(), changes.mean(axis=1)
    return weights @ changes > _EVIDENCE * np.sqrt(weights**2 @ np.square(changes - weights @ changes))


def gains(before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(input,): whether errors (point, draw, input) fall by enough, and by more than chance would have them."""
    first, second = (weights @ np.square(each).mean(axis=1) for each in (before, after))
    return (second < (1 - _LEAST_GAIN) * first) & beyond_chance(np.square(before) - np.square(after), weights)


def choose_linear(
    linear: np.ndarray, targets: np.ndarray, inputs: np.ndarray, folds: np.ndarray, exact: bool
) -> np.ndarray:
    """Marks the outputs to keep of `Pairs.linear`; `targets` are the linear path's. `exact`: the source is no emulator.

    Filters that are not complete may have errors that no Student-t describes, and an emulator's among them. So beside
    an emulator their errors must be near Gaussian, and they must add to the estimates for most parameters. Otherwise
    they come first.
    """
    noisy, estimates, filters = linear[:, 1:], targets >= 0, targets < 0
    if not estimates.any():
        return filters
    if not exact and _kurtosis((noisy - linear[:, :1])[..., filters]) > _MOST_KURTOSIS:
        return estimates
    by_filters, by_estimates, by_both = (
        unexplained(noisy[..., kept], inputs, folds) for kept in (filters, estimates, filters | estimates)
    )
    even = np.ones(len(inputs))
    if not exact and gains(by_estimates, by_both, even).mean() < 0.5:
        return estimates
    return filters | (estimates & (gains(by_filters, by_both, even) | gains(by_filters, by_estimates, even))[targets])


def _kurtosis(errors: np.ndarray) -> float:
    """Mardia's, of (..., feature), over a Gaussian's."""
    if not (size := errors.shape[-1]):
        return 1.0
    flat = errors.reshape(-1, size).astype(np.float64)
    flat -= flat.mean(axis=0)
    distances = (flat @ np.linalg.pinv(flat.T @ flat / len(flat), hermitian=True) * flat).sum(axis=1)
    return float(np.square(distances).mean() / (size * (size + 2)))
