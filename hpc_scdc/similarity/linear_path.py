"""The Siamese encoder's linear path: which outputs it has, and their values for a map."""

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.parameters.prior import UNIFORM_SD
from hpc_scdc.quantities.quantity import Preprocessor
from hpc_scdc.similarity import regression
from hpc_scdc.storage.arrays import Arrays

_PATTERNS = 6
# An estimate that explains less than this share of a parameter's variance may owe it to chance.
_LEAST_SKILL = 0.02


class LinearPath:
    """From maps to estimates of the parameters, of some of their squares, and to leading patterns' scores."""

    def __init__(self, arrays: Arrays, preprocessor: Preprocessor) -> None:
        self.arrays, self._products, device = arrays, preprocessor.products, preprocessor.runs.device
        self._weights, self._intercepts = (
            torch.tensor(arrays[name], device=device) for name in ("weights", "intercepts")
        )
        self._lengths = preprocessor.runs.square().sum(dim=2).double()

    def __call__(self, maps: Tensor, fold: int = -1, unseen: np.ndarray | None = None) -> Tensor:
        """(map, output). With `fold`, from the fit without the runs that `unseen` marks."""
        lengths = self._lengths
        if unseen is not None:
            lengths = lengths.masked_fill(torch.as_tensor(unseen, device=maps.device), torch.inf)
        products = self._products(maps).double()
        rows = torch.stack([regression.kernel_rows(k, products, lengths) for k in range(regression.KERNELS)], dim=1)
        rows = rows.flatten(0, 1)
        return ((rows @ self._weights[fold]).sum(dim=0) + self._intercepts).float()


def choose_outputs(
    weights: np.ndarray, held_out: np.ndarray, targets: np.ndarray, grams: np.ndarray, folds: np.ndarray
) -> Arrays:
    """Keep the outputs that carry something, and add the smooth view's leading patterns."""
    parameters = targets.shape[1] // 2
    skill = 1 - np.square(held_out - targets).mean(axis=(0, 1)) / np.square(targets).mean(axis=0)
    estimates = UNIFORM_SD * weights[..., :parameters] * (skill[:parameters] > _LEAST_SKILL)
    # A square that is known better than its parameter is the mark of two modes.
    squares = weights[..., parameters:][..., skill[parameters:] > skill[:parameters].clip(min=0) + 2 * _LEAST_SKILL]

    view = 1  # The smooth one.
    variances, axes = (each[..., ::-1][..., :_PATTERNS] for each in np.linalg.eigh(grams[view].astype(np.float64)))
    keep = variances > max(1e-3 * variances[0], 1e-12)
    patterns = np.zeros((*weights.shape[:3], keep.sum()))
    for fold in range(len(weights)):
        # A fold's own runs are left out here too, or their noise would count as pattern.
        seen = folds != fold
        patterns[fold, view * regression.KERNELS, seen] = (
            axes[seen][:, keep] * len(axes) ** 0.5 / variances[keep] / seen.mean()
        )
    weights = np.concatenate([estimates, squares, patterns], axis=-1)
    return {"weights": weights, "intercepts": 0.5 * (np.arange(weights.shape[-1]) < parameters)}
