"""Robust and logistic regressions of many cells at once, on one design. Both give (1 + column, cell), intercept first.

Each cell has its own missing runs and its own curvature, so unlike `Ridge` they take a fixed penalty and Newton steps.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

_PENALTY = 0.4  # Keeps the log odds finite in cells that the columns separate perfectly.
_STEPS = 6  # A fixed count, so that all cells step together.


class Design:
    """`columns` (run, column) and an intercept, with what all cells' Hessians share."""

    def __init__(self, columns: Tensor) -> None:
        self.rows = functional.pad(columns, (1, 0), value=1.0)
        self._penalty = functional.pad(columns.new_full(columns.shape[1:], _PENALTY), (1, 0), value=1e-3)
        # A Hessian is symmetric, so half of it is enough to sum.
        first, second = np.triu_indices(size := len(self._penalty))
        places = np.empty((size, size), np.int64)
        places[first, second] = places[second, first] = np.arange(len(first))
        self._places = torch.as_tensor(places.ravel(), device=columns.device)
        self._products = torch.cat([self.rows[:, i : i + 1] * self.rows[:, i:] for i in range(size)], dim=1)
        self.inverse = torch.linalg.inv(self.hessians(columns.new_ones(1, len(columns)))[0].double())
        """Of the Hessian of least squares on all runs."""

    def zeros(self, cells: int) -> Tensor:
        return self.rows.new_zeros(cells, len(self._penalty))

    def hessians(self, curvature: Tensor) -> Tensor:
        """X' diag(curvature) X plus the penalty, for each row of `curvature` (cell, run)."""
        halves = curvature @ self._products
        hessians = halves.gather(1, self._places.expand(len(halves), -1)).unflatten(1, (-1, len(self._penalty)))
        hessians.diagonal(dim1=1, dim2=2).add_(self._penalty)
        return hessians.mT  # The same, in the order that LAPACK wants.

    def gradient(self, fit: Tensor, slope: Tensor) -> Tensor:
        """From the loss's `slope` (cell, run) at the `fit` (cell, 1 + column)."""
        return slope @ self.rows + self._penalty * fit


def huber_regression(design: Design, values: Tensor) -> Tensor:
    """Huber's (1964) regression of `values` (run, cell), in which NaN does not count.

    The loss turns from squared to absolute at each cell's mean absolute residual.
    """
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
    for _ in range(_STEPS):
        residuals = (fit @ design.rows.T - values) * counts
        typical = residuals.abs().sum(dim=1, keepdim=True) / counts.sum(dim=1, keepdim=True).clamp(min=1)
        fit = step(fit, residuals.clamp(-typical, typical))
    return fit.T


def logistic_regression(design: Design, outcomes: Tensor) -> Tensor:
    """The log odds of `outcomes` (run, cell), which are 1, 0 or NaN."""
    counts, outcomes = outcomes.isfinite().T.float(), outcomes.T.nan_to_num()
    fit = design.zeros(len(outcomes))
    for _ in range(_STEPS):
        chance = (fit @ design.rows.T).sigmoid()
        curvature = counts * (chance * (1 - chance)).clamp(min=1e-4)
        gradient = design.gradient(fit, counts * (chance - outcomes))
        fit = fit - torch.linalg.solve(design.hessians(curvature), gradient[..., None])[..., 0]
    return fit.T
