"""Kernel estimates: ridge regressions of the parameters on likeness to the real runs, stacked.

Each is on one view: on its inner products, or on a Gaussian kernel of them. Everything is fitted once
without each fold of runs and once with all, and every choice for a fold is made without that fold's runs.
"""

from functools import partial

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from hpc_scdc.storage.arrays import Arrays

_SHARPNESS = 0.6  # Runs have mean square length 1, so typical pairs are about half alike.
_PENALTIES = torch.logspace(-8, 1.5, 20, dtype=torch.float64, device="cpu")


def gaussian_rows(products: Tensor, lengths: Tensor) -> Tensor:
    """(..., run), from inner products with the runs and their squared lengths (run,).

    A run whose length is infinite does not count. Rows sum to 1, so that they do not depend on how noisy the map is
    as a whole.
    """
    return (products - lengths / 2).mul_(_SHARPNESS).softmax(dim=-1)


def fit_fold(gaussian: bool, gram: np.ndarray, products: np.ndarray, targets: np.ndarray, unseen: np.ndarray) -> Arrays:
    """One view's `gram` (run, run) and `products` (run, copy, run), the latter for copies with errors added.

    At every penalty: the weights (penalty, seen run, target), and the predictions (penalty, copy, unseen run, target).
    """
    clean, truth = (torch.from_numpy(each).double() for each in (gram[np.ix_(~unseen, ~unseen)], targets[~unseen]))
    own, others = (torch.from_numpy(products[rows].compress(~unseen, axis=2)).double() for rows in (~unseen, unseen))
    if gaussian:
        own, others = (gaussian_rows(each, clean.diagonal()) for each in (own, others))
        clean = (_SHARPNESS * (clean - clean.diagonal() / 2 - clean.diagonal()[:, None] / 2)).exp()
    path = _ridge_path(clean, own, truth)
    return {"path": path.numpy(), "predictions": torch.einsum("ucr,prt->pcut", others, path).numpy()}


def at_best_penalties(fits: list[Arrays], targets: np.ndarray, folds: np.ndarray) -> Arrays:
    """From each fold's fit, and last that to all runs.

    Returns weights (fold + 1, run, target), and held-out predictions (copy, run, target).
    """
    predictions = np.zeros((*fits[0]["predictions"].shape[:2], *targets.shape))
    for fold, fit in enumerate(fits):
        predictions[:, :, folds == fold] = fit["predictions"]
    errors, every = np.square(predictions - targets).sum(axis=1), np.arange(targets.shape[1])
    weights, held_out = np.zeros((len(fits), *targets.shape)), np.zeros(predictions.shape[1:])
    for fold, fit in enumerate(fits):
        best = errors[:, folds != fold].sum(axis=1).argmin(axis=0)
        weights[fold, folds != fold] = fit["path"][best, :, every].T
        held_out[:, folds == fold] = fit["predictions"][best, :, :, every].transpose(1, 2, 0)
    return {"weights": weights, "held_out": held_out}


def stack(fits: list[Arrays], targets: np.ndarray, folds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Blend the fits with shares that are never negative.

    Returns weights (fold + 1, fit, run, target) and the blend's held-out predictions (copy, run, target).
    """
    weights = np.stack([fit["weights"] for fit in fits], axis=1)
    predictions = np.stack([fit["held_out"] for fit in fits], axis=-1)
    blended = np.zeros(predictions.shape[:-1])
    for fold in range(len(weights)):
        seen = folds != fold
        for target, truth in enumerate(targets.T):
            design = predictions[:, seen, target].reshape(-1, len(fits))
            shares = nnls(design, np.tile(truth[seen], len(predictions)), maxiter=1000)[0]
            # A fit that has shrunk to nothing must not be blown up again.
            shares *= min(1, 1.5 / max(shares.sum(), 1e-9))
            weights[fold, :, :, target] *= shares[:, None]
            blended[:, ~seen, target] = predictions[:, ~seen, target] @ shares
    return weights, blended


def _ridge_path(prior: Tensor, rows: Tensor, truth: Tensor) -> Tensor:
    """(penalty, run, target): the weights w that minimise |rows w - truth|^2 + penalty w' prior w.

    `rows` are (run, copy, run). `prior` is the kernel between the runs, which says what a simple function is.
    """
    # The products are single precision, and the jitter covers their rounding.
    jitter, eye = 1e-6 * (prior.trace() / len(prior) + 1e-12), torch.eye(len(prior), dtype=prior.dtype)
    while (factored := torch.linalg.cholesky_ex(prior + jitter * eye)).info:
        jitter *= 10
    solve, flat = partial(torch.linalg.solve_triangular, factored.L, upper=False), rows.flatten(0, 1)
    variances, axes = torch.linalg.eigh(solve(solve(flat.T @ flat).T))
    axes = torch.linalg.solve_triangular(factored.L.T, axes, upper=True)
    moments = axes.T @ (rows.sum(dim=1).T @ truth)
    shrunk = moments / (variances.clamp(min=0) + _PENALTIES[:, None] * variances.mean() + 1e-30)[..., None]
    return torch.einsum("ra,pat->prt", axes, shrunk)
