"""Estimates of the parameters as summaries, as in semi-automatic ABC (Fearnhead and Prangle 2012).

    s_j(y) = sum_v c_vj (a_vj + k_v(y, runs) w_vj)

For each view v of a map, a kernel ridge regression takes noisy copies of the real runs to input j of the emulator. The
weights c stack those regressions. All is fitted once without each fold of the runs, and last to all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.decisions import decided
from hpc_scdc.similarity.views import KERNELS, Views
from hpc_scdc.stats.pca import eigenpairs
from hpc_scdc.stats.ridge import Ridge, stacking_weights
from hpc_scdc.workers import Workers

_SHARPNESS = 0.6  # Of the Gaussian kernel. Runs have mean square length 1, so typical pairs are about half alike.
_LEAST_SKILL = 0.02  # An estimate that explains less of its target's variance may owe it to chance.


@dataclass(frozen=True)
class Estimates:
    views: Views
    weights: Tensor
    """c w, (kernel, fold + 1, run, summary)."""
    intercepts: Tensor
    """The sum of c a, (fold + 1, summary)."""

    @classmethod
    def fit(cls, views: Views, products: np.ndarray, inputs: np.ndarray, folds: np.ndarray, workers: Workers) -> Self:
        """`products` (run, view, copy, run) are of the noisy copies with the views' runs, at `inputs` (run, input).

        The targets are each input and its square about the middle, which tells two modes from one.
        """
        targets = np.hstack([inputs, np.square(inputs - 0.5)])
        targets = (targets - targets.mean(axis=0)) / np.where((sd := targets.std(axis=0)) > 1e-9, sd, np.inf)
        targets, folds = (each.repeat(products.shape[2], axis=0) for each in (targets, folds))

        def regress(number: int) -> dict[str, np.ndarray]:
            view, gaussian = KERNELS[number]
            gram = (views.runs[view] @ views.runs[view].T).double()
            rows, lengths = torch.from_numpy(products[:, view]).flatten(0, 1).to(gram), gram.diagonal()
            if gaussian:
                rows, gram = (
                    _gaussian_rows(rows, lengths),
                    (_SHARPNESS * (gram - (lengths + lengths[:, None]) / 2)).exp(),
                )
            # In Nystrom's features k K^(-1/2), kernel ridge regression is plain ridge. Its products are float32.
            variances, axes = eigenpairs(gram, len(gram), least=1e-6 * float(lengths.mean()))
            features = (rows @ (whiten := axes / variances.sqrt())).cpu().numpy()
            ridge = Ridge.fit(features, targets, folds, standardise=False, device=gram.device)
            fitted = {"weights": whiten.cpu().numpy() @ ridge.slopes, "intercepts": ridge.intercepts}
            return {name: each[None] for name, each in (fitted | {"held_out": ridge.held_out(features, folds)}).items()}

        fits = workers.rows(regress, len(KERNELS))
        stacked, device = workers.once(lambda: _stacked(fits, targets, folds)), views.runs.device
        return cls(views, *(torch.as_tensor(stacked[name], device=device) for name in ("weights", "intercepts")))

    def __len__(self) -> int:
        return self.weights.shape[-1]

    def __call__(self, maps: Tensor, fold: int | None = None) -> Tensor:
        """(map, summary) of prepared `maps` (map, y, x). With `fold`, by the fits that left its runs out."""
        seen, own = self.views(maps), -1 if fold is None else min(fold, len(self.intercepts) - 1)
        total = self.intercepts[own].float()
        for (view, gaussian), weights in zip(KERNELS, self._weights, strict=True):
            rows = seen[view]
            if gaussian:
                rows = _gaussian_rows((rows @ self.views.runs[view].T).double(), self._lengths[view])
            total = total + (rows @ weights[own]).float()
        return total

    @cached_property
    def _weights(self) -> list[Tensor]:
        """A linear kernel's weights on the runs are weights on the cells, which spares the products with every run."""
        pairs = zip(KERNELS, self.weights, strict=True)
        return [
            own if gaussian else (self.views.runs[view].T.double() @ own).float() for (view, gaussian), own in pairs
        ]

    @cached_property
    def _lengths(self) -> Tensor:
        return self.views.runs.square().sum(dim=2).double()


def _gaussian_rows(products: Tensor, lengths: Tensor) -> Tensor:
    """exp(-sharpness |y - run|^2 / 2), (row, run), from y's products with the runs and their squared `lengths`.

    Each row is scaled to a sum of 1, so that it does not depend on how noisy the map is as a whole.
    """
    return (products - lengths / 2).mul_(_SHARPNESS).softmax(dim=-1)


def _stacked(fits: dict[str, np.ndarray], targets: np.ndarray, folds: np.ndarray) -> dict[str, np.ndarray]:
    """The stacked weights and intercepts of the targets that can be estimated."""
    predictions = fits["held_out"].T  # (target, row, kernel)
    shares = np.stack([stacking_weights(*pair, folds) for pair in zip(predictions, targets.T, strict=True)])
    stacked = (predictions * shares[:, folds]).sum(axis=2).T
    linear, square = np.split(targets.var(axis=0) - np.square(stacked - targets).mean(axis=0), 2)
    # A square that is known better than its input is the mark of two modes.
    kept = np.concatenate([linear > _LEAST_SKILL, square > linear.clip(min=0) + 2 * _LEAST_SKILL])
    choice = f"{kept[: len(linear)].sum()} of {len(linear)} inputs, and {kept[len(linear) :].sum()} of their squares"
    decided("estimates", choice, f"on runs left out they explain {', '.join(f'{each:.2f}' for each in linear)}")
    shares = shares.T[..., kept]  # (kernel, fold + 1, summary)
    return {
        "weights": fits["weights"][..., kept] * shares[:, :, None],
        "intercepts": (fits["intercepts"][..., kept] * shares).sum(axis=0),
    }
