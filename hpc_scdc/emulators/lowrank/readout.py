"""Each cell's own regression on the committee's latents. Both return (1 + latent, cell): intercept and slopes."""

import torch
from torch import Tensor
from torch.nn import functional

_RIDGE = 0.4  # Keeps log odds finite in cells that the latents separate perfectly.
_NEWTON_STEPS = 6  # A fixed count, like the next, so that all cells step together.
_HUBER_STEPS = 6


def fit_values(latents: Tensor, values: Tensor) -> Tensor:
    """`latents` are (run, latent), and `values` (run, cell); NaN does not count. The loss is close to absolute."""
    design, counts, values = _Design(latents), values.isfinite().T.float(), values.T.nan_to_num()
    whole, inverse = counts.all(dim=1), torch.linalg.inv(design.hessians(counts.new_ones(1, len(latents)))[0].double())
    # Least squares bounds the robust loss's curvature, so one factorisation serves every step; and one serves all
    # the cells that every run has.
    factor = torch.linalg.lu_factor(design.hessians(counts[~whole]))

    def step(fit: Tensor, slope: Tensor) -> Tensor:
        gradient = design.gradient(fit, slope)
        change = (gradient.double() @ inverse).float()
        change[~whole] = torch.linalg.lu_solve(*factor, gradient[~whole, :, None])[..., 0]
        return fit - change

    fit = step(design.zeros(len(values)), -values)
    for _ in range(_HUBER_STEPS):
        missed = (fit @ design.rows.T - values) * counts
        typical = missed.abs().sum(dim=1, keepdim=True) / counts.sum(dim=1, keepdim=True).clamp(min=1)
        fit = step(fit, missed.clamp(-typical, typical))
    return fit.T


def fit_log_odds(latents: Tensor, ice: Tensor) -> Tensor:
    """Logistic regression by Newton's method. `ice` (run, cell) is 1, 0 or NaN."""
    design, counts, ice = _Design(latents), ice.isfinite().T.float(), ice.T.nan_to_num()
    fit = design.zeros(len(ice))
    for _ in range(_NEWTON_STEPS):
        chance = (fit @ design.rows.T).sigmoid()
        curvature = counts * (chance * (1 - chance)).clamp(min=1e-4)
        gradient = design.gradient(fit, counts * (chance - ice))
        fit = fit - torch.linalg.solve(design.hessians(curvature), gradient[..., None])[..., 0]
    return fit.T


class _Design:
    def __init__(self, latents: Tensor) -> None:
        self.rows = functional.pad(latents, (1, 0), value=1.0)
        self._products = (self.rows[:, :, None] * self.rows[:, None]).flatten(1)
        self._ridge = functional.pad(torch.full((latents.shape[1],), _RIDGE), (1, 0), value=1e-3)

    def zeros(self, cells: int) -> Tensor:
        return torch.zeros(cells, len(self._ridge))

    def hessians(self, curvature: Tensor) -> Tensor:
        """Each cell's, from the loss's curvature (cell, run)."""
        hessians = (curvature @ self._products).unflatten(1, (-1, len(self._ridge)))
        hessians.diagonal(dim1=1, dim2=2).add_(self._ridge)
        return hessians

    def gradient(self, fit: Tensor, slope: Tensor) -> Tensor:
        return slope @ self.rows + self._ridge * fit
