"""Ridge regression with cross-validated penalties, and the stacking of several regressions."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.optimize import nnls

from hpc_scdc.stats.folds import members_of


@dataclass(frozen=True)
class Ridge:
    """y = a + x b, where b minimises sum_i w_i |y_i - a - x_i b|^2 + lambda |b|^2 (Hoerl and Kennard 1970).

    It is fitted once without each fold of the rows, and last to all of them.
    """

    slopes: np.ndarray
    """b, (fold + 1, column, target)."""
    intercepts: np.ndarray
    """a, (fold + 1, target)."""

    @classmethod
    def fit(
        cls,
        design: np.ndarray,
        targets: np.ndarray,
        folds: np.ndarray,
        weights: np.ndarray | None = None,
        least_penalty: float = 1e-8,
        standardise: bool = True,
        device: torch.device | str = "cpu",
    ) -> Self:
        """From `design` (row, column), `targets` (row, target), and each row's fold, numbered from 0.

        Each target gets the lambda with the least error on the folds left out. A fold's own fit does not count that
        fold's error, so that `held_out` is honest. Penalties are in units of the columns' mean variance. Unless the
        columns are standardised, those that vary most are shrunk least.
        """
        weights = np.full(len(design), 1 / len(design)) if weights is None else weights / weights.sum()
        centre, level = weights @ design, weights @ targets
        variances = weights @ np.square(design - centre)
        variances = variances if standardise or not variances.size else np.full_like(variances, variances.mean())
        scale = np.where(variances > 1e-24 * (weights @ np.square(design)), np.sqrt(variances), np.inf)
        given = (design - centre) / scale, targets - level, weights
        x, y, w = (torch.as_tensor(each, dtype=torch.float64, device=device) for each in given)
        x = torch.cat([torch.ones_like(w)[:, None], x], dim=1)
        penalties = w.new_tensor(np.geomspace(1e4, least_penalty, 1 + round(2 * np.log10(1e4 / least_penalty))))

        parts = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 2)]
        sums = torch.stack([(x[rows].T * w[rows]) @ torch.cat([x[rows], y[rows]], dim=1) for rows in parts])
        paths = [_path(sums.sum(dim=0) - own, penalties) for own in sums]
        errors = torch.stack(
            [w[rows] @ (y[rows] - x[rows] @ path).square() for rows, path in zip(parts, paths, strict=True)]
        )
        best = (errors.sum(dim=0) - errors).argmin(dim=1)
        chosen = [path[own, :, torch.arange(len(own))].T for path, own in zip(paths, best, strict=True)]
        fits = torch.stack(chosen).cpu().numpy()
        slopes = fits[:, 1:] / scale[:, None]
        return cls(slopes, level + fits[:, 0] - centre @ slopes)

    def predict(self, design: np.ndarray) -> np.ndarray:
        """(..., target), for `design` (..., column)."""
        return np.asarray(self.intercepts[-1] + design @ self.slopes[-1])

    def held_out(self, design: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """The same for rows (row, ..., column) that it was fitted to, each by the fit that left its fold out."""
        predicted = np.empty((*design.shape[:-1], self.intercepts.shape[1]))
        for rows in members_of(folds):
            fold = min(folds[rows[0]], len(self.slopes) - 1)
            predicted[rows] = self.intercepts[fold] + design[rows] @ self.slopes[fold]
        return predicted


def stacking_weights(predictions: np.ndarray, truth: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """(fold + 1, model): the least squares of `truth` (row,) on held-out `predictions` (row, model), never negative.

    This is stacked regression (Breiman 1996), fitted without each fold and last to all rows. The weights' sum is held
    to 1.5, or a model that ridge has shrunk to nothing would be blown up again.
    """
    fits = (nnls(predictions[folds != fold], truth[folds != fold], maxiter=1000)[0] for fold in range(folds.max() + 2))
    return np.stack([each * min(1, 1.5 / max(each.sum(), 1e-9)) for each in fits])


def _path(sums: torch.Tensor, penalties: torch.Tensor) -> torch.Tensor:
    """(penalty, 1 + column, target), from the weighted sums of [1 x]' [1 x y]. One eigenbasis serves all penalties."""
    size, means = len(sums), sums[0] / sums[0, 0].clamp(min=1e-300)
    centred = sums[1:] - sums[1:, :1] * means
    variances, axes = torch.linalg.eigh(centred[:, 1:size])
    slopes = axes @ (axes.T @ centred[:, size:] / (variances.clamp(min=0) + penalties[:, None])[..., None])
    return torch.cat([(means[size:] - means[1:size] @ slopes)[:, None], slopes], dim=1)
