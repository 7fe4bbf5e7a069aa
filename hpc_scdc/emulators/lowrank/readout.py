"""Each cell's own regression on the committee's latents. Both return (1 + latent, cell): intercept and slopes."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

_RIDGE = 0.4  # Keeps log odds finite in cells that the latents separate perfectly.
_NEWTON_STEPS = 6  # A fixed count, like the next, so that all cells step together.
_HUBER_STEPS = 6


class Design:
    """Of `latents` (run, latent), and an intercept."""

    def __init__(self, latents: Tensor) -> None:
        self.rows = functional.pad(latents, (1, 0), value=1.0)
        self._ridge = functional.pad(latents.new_full(latents.shape[1:], _RIDGE), (1, 0), value=1e-3)
        # A Hessian is symmetric, so half of it is enough to sum.
        first, second = np.triu_indices(size := len(self._ridge))
        places = np.empty((size, size), np.int64)
        places[first, second] = places[second, first] = np.arange(len(first))
        self._places = torch.as_tensor(places.ravel(), device=latents.device)
        self._products = torch.cat([self.rows[:, i : i + 1] * self.rows[:, i:] for i in range(size)], dim=1)
        self.inverse = torch.linalg.inv(self.hessians(latents.new_ones(1, len(latents)))[0].double())
        """Of the Hessian of least squares on all runs."""

    def zeros(self, cells: int) -> Tensor:
        return self.rows.new_zeros(cells, len(self._ridge))

    def hessians(self, curvature: Tensor) -> Tensor:
        """Each cell's, from the loss's curvature (cell, run)."""
        halves = curvature @ self._products
        hessians = halves.gather(1, self._places.expand(len(halves), -1)).unflatten(1, (-1, len(self._ridge)))
        hessians.diagonal(dim1=1, dim2=2).add_(self._ridge)
        return hessians.mT  # The same, in the order that LAPACK wants.

    def gradient(self, fit: Tensor, slope: Tensor) -> Tensor:
        return slope @ self.rows + self._ridge * fit


def fit_values(design: Design, values: Tensor) -> Tensor:
    """`values` are (run, cell); NaN does not count. The loss is close to absolute."""
    counts, values = values.isfinite().T.float(), values.T.nan_to_num()
    # Least squares bounds the robust loss's curvature, so one factorisation serves every step; and one serves all
    # the cells that every run has.
    whole = counts.all(dim=1)
    factor = torch.linalg.lu_factor(design.hessians(counts[~whole]))

    def step(fit: Tensor, slope: Tensor) -> Tensor:
        gradient = design.gradient(fit, slope)
        change = (gradient.double() @ design.inverse).float()
        change[~whole] = torch.linalg.lu_solve(*factor, gradient[~whole, :, None])[..., 0]
        return fit - change

    fit = step(design.zeros(len(values)), -values)
    for _ in range(_HUBER_STEPS):
        missed = (fit @ design.rows.T - values) * counts
        typical = missed.abs().sum(dim=1, keepdim=True) / counts.sum(dim=1, keepdim=True).clamp(min=1)
        fit = step(fit, missed.clamp(-typical, typical))
    return fit.T


def fit_log_odds(design: Design, ice: Tensor) -> Tensor:
    """Logistic regression by Newton's method. `ice` (run, cell) is 1, 0 or NaN."""
    counts, ice = ice.isfinite().T.float(), ice.T.nan_to_num()
    fit = design.zeros(len(ice))
    for _ in range(_NEWTON_STEPS):
        chance = (fit @ design.rows.T).sigmoid()
        curvature = counts * (chance * (1 - chance)).clamp(min=1e-4)
        gradient = design.gradient(fit, counts * (chance - ice))
        fit = fit - torch.linalg.solve(design.hessians(curvature), gradient[..., None])[..., 0]
    return fit.T
