"""Ridge regression whose penalties are chosen, and whose residuals are found, by leaving out folds."""

import numpy as np

# As shares of each column's variance: from plain least squares to nothing but the free columns.
_PENALTIES = (1e-8, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 1e4)
# Beside a free column, the least penalty over the share of the target's variance that is left. An emulator's guess
# with a run left out shifts slightly against that run's own error, and huge opposite slopes would read that error.
_LEAST_PENALTY = 0.03


def fit_ridge(
    design: np.ndarray, targets: np.ndarray, folds: np.ndarray, weights: np.ndarray, free: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Slopes (1 + column, target), the intercept first, and held-out residuals (row, target).

    `design` is (row, column). `free` (column, target) marks the slopes that are not shrunk.
    """
    weights = weights / weights.sum()
    centre = weights @ design
    scale = np.sqrt(weights @ np.square(design - centre))
    scale = np.where(scale > 1e-9, scale, np.inf)
    scaled = np.column_stack([np.ones(len(design)), (design - centre) / scale])
    parts = [folds == fold for fold in np.unique(folds)]
    grams, moments = (
        np.stack([(scaled[rows].T * weights[rows]) @ each[rows] for rows in parts]) for each in (scaled, targets)
    )
    grams, moments = (np.concatenate([each.sum(axis=0) - each, each.sum(axis=0)[None]]) for each in (grams, moments))
    shrunk = np.ones((scaled.shape[1], targets.shape[1]), bool)
    shrunk[0], shrunk[1:] = False, True if free is None else ~free

    slopes, residuals, least = np.zeros(shrunk.shape), np.zeros(targets.shape), np.full(targets.shape[1], np.inf)
    variances = weights @ np.square(targets - weights @ targets)
    kinds, members = np.unique(shrunk, axis=1, return_inverse=True)
    for penalty in _PENALTIES[::-1]:
        fits = np.empty(moments.shape)
        for number, kind in enumerate(kinds.T):
            ridge = np.diag(np.where(kind, penalty, _PENALTIES[0]))
            fits[..., members == number] = np.linalg.solve(grams + ridge, moments[..., members == number])
        missed = targets.astype(np.float64)
        for rows, fit in zip(parts, fits, strict=False):
            missed[rows] -= scaled[rows] @ fit
        better = (errors := weights @ missed**2) < least
        better &= (_LEAST_PENALTY * errors <= penalty * variances) | shrunk[1:].all(axis=0) | np.isinf(least)
        slopes[:, better], residuals[:, better], least = fits[-1][:, better], missed[:, better], np.fmin(least, errors)
    slopes[1:] /= scale[:, None]
    slopes[0] -= centre @ slopes[1:]
    return slopes, residuals
