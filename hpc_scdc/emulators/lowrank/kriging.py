"""Gaussian processes from the parameters to pattern coefficients: the smooth half of the low-rank path."""

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from hpc_scdc.storage.arrays import Arrays

_EVALUATIONS = 35  # With the next, it bounds a cost that is cubic in the runs.
_MOST_RUNS_FOR_LENGTHS = 400
# Log inverse lengths to start from: about three ranges, and a third of one. From the first alone, a wavy response
# passes for noise.
STARTS = (-1.0, 1.0)
_COST_SCALE = 10  # So that the optimiser's first step is of order 1.
# Leading patterns get lengths of their own. The rest are too noisy for that, and share them in groups.
_GROUP_STARTS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64, 96, 128, 192)


def groups(patterns: int) -> list[slice]:
    starts = [start for start in _GROUP_STARTS if start < patterns]
    return [slice(start, end) for start, end in zip(starts, [*starts[1:], patterns], strict=False)]


def matern(first: Tensor, second: Tensor, smooth: bool = False) -> Tensor:
    """The kernel (..., row, row) between points that are already divided by their lengths.

    It is Matern's 5/2, or if `smooth` their limit, the squared exponential.
    """
    squares = torch.cdist(first, second).square_()
    return squares.mul_(-0.5).exp_() if smooth else matern_at(squares)


def matern_at(squares: Tensor) -> Tensor:
    """Matern's 5/2 at squared distances, which it overwrites."""
    s = squares.mul_(5).clamp_(min=0).sqrt()
    return squares.div_(3).add_(s).add_(1).mul_(s.neg_().exp_())


def fit_process(
    theta: np.ndarray, targets: np.ndarray, blocks: np.ndarray, device: torch.device | None = None
) -> Arrays:
    """One kernel for `targets` (run, pattern), by marginal likelihood. Returns what `condition` does."""
    return condition(theta, targets, blocks, fit_kernel(theta, targets, device=device)[0])


def fit_kernel(
    theta: np.ndarray,
    targets: np.ndarray,
    shortest: np.ndarray | None = None,
    start: float = STARTS[0],
    smooth: bool = False,
    penalty: float = 0.0,
    device: torch.device | None = None,
) -> tuple[np.ndarray, float]:
    """The logs of the inverse lengths and of the nugget, and their cost in nats a run.

    The first begin at `start`. No length is below `shortest` (parameter,). A unit of inverse length costs
    `penalty` nats in all.
    """
    some = slice(_MOST_RUNS_FOR_LENGTHS)
    points, values = (torch.from_numpy(each[some]).to(device, torch.float64) for each in (theta - 0.5, targets))
    given = points, values, smooth, penalty
    highest = np.full(theta.shape[1], 4) if shortest is None else -np.log(shortest.clip(min=np.exp(-4)))
    bounds = [*((-7, each) for each in highest), (-21, 4)]
    options = {"maxfun": _EVALUATIONS, "maxiter": _EVALUATIONS}
    found = minimize(_cost, [*[start] * theta.shape[1], -5.0], given, "L-BFGS-B", True, bounds=bounds, options=options)
    return found.x, float(found.fun) / _COST_SCALE


def condition(
    theta: np.ndarray, targets: np.ndarray, blocks: np.ndarray, logs: np.ndarray, smooth: bool = False
) -> Arrays:
    """The process with the kernel `logs`, given the runs.

    Returns the inverse lengths (parameter,), the weights (run, pattern) on the kernel's columns, and each
    run's prediction with its whole block left out (run, pattern).
    """
    values = torch.from_numpy(targets).double()
    scaled = torch.from_numpy(theta - 0.5) * torch.from_numpy(logs[:-1]).exp()
    inverse = torch.cholesky_inverse(_factor(matern(scaled, scaled, smooth), float(np.exp(logs[-1]))))
    weights = inverse @ values
    held_out = values.clone()
    for block in np.unique(blocks):
        rows = torch.from_numpy(np.flatnonzero(blocks == block))
        held_out[rows] -= torch.linalg.solve(inverse[rows][:, rows], weights[rows])
    return {"inverse_lengths": np.exp(logs[:-1]), "weights": weights.numpy(), "held_out": held_out.numpy()}


class Doubt:
    """A process's variance given its runs, over its variance without any."""

    def __init__(self, theta: np.ndarray, inverse_lengths: np.ndarray, nugget: float, smooth: bool) -> None:
        self._scale, self._nugget, self._smooth = inverse_lengths, nugget, smooth
        self._runs = torch.from_numpy((theta - 0.5) * inverse_lengths)
        self._factor = _factor(matern(self._runs, self._runs, smooth), nugget)

    def at(self, theta: np.ndarray) -> np.ndarray:
        kernel = matern(self._runs, torch.from_numpy((theta - 0.5) * self._scale), self._smooth)
        known = torch.linalg.solve_triangular(self._factor, kernel, upper=False).square().sum(dim=0)
        return (1 - known).clamp(min=0).numpy() + self._nugget

    def held_out(self, blocks: np.ndarray) -> np.ndarray:
        """(run,): at each run, with its whole block left out."""
        inverse, variances = torch.cholesky_inverse(self._factor).numpy(), np.empty(len(blocks))
        for rows in (np.flatnonzero(blocks == block) for block in np.unique(blocks)):
            variances[rows] = np.linalg.inv(inverse[np.ix_(rows, rows)]).diagonal()
        return variances


def _kernel_and_slope(distances: Tensor, smooth: bool) -> tuple[Tensor, Tensor]:
    """k, and dk / d(distance^2)."""
    if smooth:
        kernel = (-distances.square() / 2).exp()
        return kernel, -kernel / 2
    s = 5**0.5 * distances
    decay = (-s).exp()
    linear = (1 + s) * decay
    return linear + s.square() / 3 * decay, -5 / 6 * linear


def _factor(kernel: Tensor, nugget: float) -> Tensor:
    while True:
        factor, failed = torch.linalg.cholesky_ex(
            kernel + nugget * torch.eye(len(kernel), dtype=kernel.dtype, device=kernel.device)
        )
        if not failed:
            return factor
        nugget *= 10


def _cost(logs: np.ndarray, points: Tensor, values: Tensor, smooth: bool, penalty: float) -> tuple[float, np.ndarray]:
    """The negative log marginal likelihood, with each pattern's variance profiled out, and its gradient."""
    count, nugget = len(points), float(np.exp(logs[-1]))
    scaled = points * (inverse_lengths := torch.from_numpy(logs[:-1]).to(points).exp())
    kernel, slope = _kernel_and_slope(torch.cdist(scaled, scaled), smooth)
    factor = _factor(kernel, nugget)
    inverse = torch.cholesky_inverse(factor)
    weights = inverse @ values
    energies = (weights * values).sum(dim=0)
    cost = count / 2 * energies.log().mean() + factor.diagonal().log().sum()
    by_kernel = (inverse - count / values.shape[1] * (weights / energies) @ weights.T) / 2
    by_squares = by_kernel * slope
    by_lengths = 4 * (by_squares.sum(dim=1) @ scaled.square() - (scaled * (by_squares @ scaled)).sum(dim=0))
    prior = penalty * inverse_lengths
    cost, by_lengths = cost + prior.sum(), by_lengths + prior
    gradient = np.append(by_lengths.cpu(), nugget * float(by_kernel.trace()))
    return _COST_SCALE * float(cost) / count, _COST_SCALE * gradient / count
