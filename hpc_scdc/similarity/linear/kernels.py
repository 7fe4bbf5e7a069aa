"""Kernel estimates: ridge regressions of the parameters on likeness to the real runs, stacked.

Each view gives two: one on the inner products, one on a Gaussian kernel of them. Everything is fitted once
without each fold of runs and once with all, and every choice for a fold is made without that fold's runs.
"""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from hpc_scdc.storage.arrays import Arrays

KERNELS = 2
_SHARPNESS = 0.6  # Runs have mean square length 1, so typical pairs are about half alike.
_PENALTIES = torch.logspace(-8, 1.5, 20, dtype=torch.float64, device="cpu")


def kernel_rows(kernel: int, products: Tensor, lengths: Tensor) -> Tensor:
    """Kernel 0 or 1 (..., map, run), from inner products and the runs' squared lengths (..., run).

    A run whose length is infinite does not count. The Gaussian kernel's rows sum to 1, so that they do not
    depend on how noisy the map is as a whole.
    """
    return products if kernel == 0 else (_SHARPNESS * (products - lengths[..., None, :] / 2)).softmax(dim=-1)


def fit_kernel(kernel: int, gram: np.ndarray, products: np.ndarray, targets: np.ndarray, folds: np.ndarray) -> Arrays:
    """One view's `gram` (run, run) and `products` (copy, run, run), the latter for copies with errors added.

    Returns weights (fold + 1, run, target), the last from all runs, and held-out predictions (copy, run, target).
    """
    clean, truth = (torch.from_numpy(array).double() for array in (gram, targets))
    noisy, count = torch.from_numpy(products).transpose(0, 1).contiguous(), int(folds.max()) + 1
    paths, predictions = ([], torch.zeros(len(_PENALTIES), len(products), *truth.shape, dtype=torch.float64))
    for fold in range(count + 1):
        seen, unseen = (torch.from_numpy(np.flatnonzero(rows)) for rows in (folds != fold, folds == fold))
        # Those of the seen runs first, so that both parts are views.
        chosen = noisy.index_select(0, torch.cat([seen, unseen])).index_select(2, seen)
        own, others = kernel_rows(kernel, chosen.double(), clean.diagonal()[seen]).split([len(seen), len(unseen)])
        paths.append((seen, path := _ridge_path(_prior(kernel, clean[seen][:, seen]), own, truth[seen])))
        predictions[:, :, unseen] = torch.einsum("ucr,prt->pcut", others, path)

    errors, every = (predictions - truth).square().sum(dim=1), torch.arange(truth.shape[1])
    weights, held_out = (torch.zeros(count + 1, *truth.shape, dtype=torch.float64), torch.zeros_like(predictions[0]))
    for fold, (seen, path) in enumerate(paths):
        best = errors[:, seen].sum(dim=1).argmin(dim=0)
        weights[fold, seen] = path[best, :, every].T
        held_out[:, folds == fold] = predictions[best, :, :, every].permute(1, 2, 0)[:, folds == fold]
    return {"weights": weights.numpy(), "held_out": held_out.numpy()}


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


def _prior(kernel: int, gram: Tensor) -> Tensor:
    """The kernel between the runs themselves, which says what a simple function is."""
    if kernel == 0:
        return gram
    return (_SHARPNESS * (gram - gram.diagonal() / 2 - gram.diagonal()[:, None] / 2)).exp()


def _ridge_path(prior: Tensor, rows: Tensor, truth: Tensor) -> Tensor:
    """(penalty, run, target): the weights w that minimise |rows w - truth|^2 + penalty w' prior w.

    `rows` are (run, copy, run).
    """
    # The products are single precision, and the jitter covers their rounding.
    jitter, eye = 1e-6 * (prior.trace() / len(prior) + 1e-12), torch.eye(len(prior), dtype=prior.dtype)
    while (factored := torch.linalg.cholesky_ex(prior + jitter * eye)).info:
        jitter *= 10
    flat, inverse = rows.flatten(0, 1), torch.linalg.solve_triangular(factored.L, eye, upper=False)
    variances, axes = torch.linalg.eigh(inverse @ (flat.T @ flat) @ inverse.T)
    axes = inverse.T @ axes
    moments = axes.T @ (rows.sum(dim=1).T @ truth)
    shrunk = moments / (variances.clamp(min=0) + _PENALTIES[:, None] * variances.mean() + 1e-30)[..., None]
    return torch.einsum("ra,pat->prt", axes, shrunk)
