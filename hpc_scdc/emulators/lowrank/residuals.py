"""What the low-rank model gets wrong of runs that it did not see: the residuals that draws add, and their size."""

from collections.abc import Iterator

import torch
from torch import Tensor

from hpc_scdc.emulators.lowrank.heights import VALUE, Heights
from hpc_scdc.emulators.lowrank.model import Patterns, bounded, decode
from hpc_scdc.stats.pca import loadings, principal_scores
from hpc_scdc.workers import DRAWS_AT_ONCE

_COMPONENTS = 192  # Residuals are rougher than the maps, and need more.


def residual_scores(value: Patterns, mean: Tensor, held_out: Tensor, runs: Heights) -> Tensor:
    """(run, component): the principal component scores of the value's residuals.

    `value` and `mean` (2, *tiled) make the guess, and `held_out` (run, coefficient) never saw the `runs`.
    """
    return principal_scores(_residuals(value, mean, held_out, runs), _COMPONENTS, runs.level)


def residual_basis(value: Patterns, mean: Tensor, held_out: Tensor, runs: Heights, scores: Tensor) -> Tensor:
    """(component, cell): the patterns of those `scores`."""
    return torch.cat([loadings(scores, piece) for piece in _residuals(value, mean, held_out, runs)], dim=1)


def scales(patterns: tuple[Patterns, ...], mean: Tensor, held_out: Tensor, runs: Heights) -> tuple[Tensor, Tensor]:
    """The `standardisation` and the `unit` of a `LowRankModel`."""
    sums, errors, ice = mean.new_zeros(2, *mean.shape, dtype=torch.float64), mean.new_zeros(2), 0
    for coefficients, heights in zip(held_out.split(DRAWS_AT_ONCE), runs.flat.split(DRAWS_AT_ONCE), strict=True):
        guesses = bounded(decode(patterns, coefficients, mean[None]))
        sums += torch.stack([guesses.sum(dim=0, dtype=torch.float64), guesses.double().square().sum(dim=0)])
        value, margin = guesses.flatten(2).unbind(1)
        errors[0] += (value + 1 - heights)[heights > 0].abs().sum()
        errors[1] += (1 - margin * (2 * heights.sign() - 1))[heights.isfinite()].relu().square().sum()
        ice += int((heights > 0).sum())
    centre, squares = sums / len(held_out)
    sd = (squares - centre.square()).clamp(min=0).sqrt()
    sd = sd + 0.3 * sd.square().mean(dim=(1, 2), keepdim=True).sqrt() + 1e-6  # Quiet cells must not be blown up.
    units = (errors[0] / max(ice, 1)).clamp(min=1e-6), (errors[1] / runs.flat.numel()).sqrt().clamp(min=0.1)
    return torch.stack([centre, 1 / sd]).float(), torch.stack(units).view(2, 1, 1)


def _residuals(value: Patterns, mean: Tensor, held_out: Tensor, runs: Heights) -> Iterator[Tensor]:
    """(run, cell) in pieces of cells; 0 where a run has no ice."""
    start, level = 0, mean[VALUE].flatten()[value.cells] + 1
    for heights in runs.pieces(VALUE):
        own = slice(start, start := start + heights.shape[1])
        yield (heights - level[own] - held_out[:, value.columns] @ value.basis[:, own]).where(heights > 0, 0)
