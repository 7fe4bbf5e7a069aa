"""The fitted low-rank model: from the inputs to a few coefficients, and from those to a first guess of Y*."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.diffusion.denoiser import FirstGuess
from hpc_scdc.emulators.lowrank.committee import standardised
from hpc_scdc.stats.gaussian_process import GaussianProcess
from hpc_scdc.stats.networks import Perceptron

_ANOMALY_LIMIT = 5.0  # Standard deviations: the U-Net has seen nothing further out.


@dataclass(frozen=True)
class Regression:
    """From x to the coefficients: the scores z(x), and then the latents h(x)."""

    processes: tuple[GaussianProcess, ...]
    """Their columns, end to end, are z. If they count for nothing they are conditioned on no runs."""
    committee: Perceptron
    """Its members' mean is h."""
    latent_process: GaussianProcess | None = None
    """A deep kernel (Wilson et al. 2016): it adds to the scores from the leading latents."""

    def __call__(self, inputs: Tensor) -> Tensor:
        """(row, coefficient), for `inputs` (row, input)."""
        latents, points = self.latents(inputs), inputs.double()
        coefficients = torch.cat([*(each.predict(points).float() for each in self.processes), latents], dim=1)
        if deep := self.latent_process:
            coefficients[:, : deep.weights.shape[1]] += deep.predict(latents[:, : deep.inputs.shape[1]].double())
        return coefficients

    def latents(self, inputs: Tensor) -> Tensor:
        return self.committee(standardised(inputs)).mean(dim=0)

    @property
    def latent_columns(self) -> slice:
        return slice(-self.committee.biases[-1].shape[-1], None)


@dataclass(frozen=True)
class Patterns:
    """A linear map from some `columns` of the coefficients to some flat `cells` of one channel."""

    columns: Tensor
    cells: Tensor
    basis: Tensor
    """(column, cell)."""

    def add(self, coefficients: Tensor, maps: Tensor) -> None:
        """Add to `maps` (row, all cells) in place."""
        maps.scatter_add_(1, self.cells.expand(len(maps), -1), coefficients[:, self.columns] @ self.basis)


@dataclass(frozen=True)
class LowRankModel:
    regression: Regression
    mean: Tensor
    """(2, *tiled)."""
    patterns: tuple[Patterns, ...]
    """For the value and for the margin."""
    standardisation: Tensor
    """(2, 2, *tiled): the mean and the inverse sd of the bounded guess over the runs, for the U-Net's input."""
    unit: Tensor
    """(2, 1, 1): each channel's typical error."""
    runs: Tensor
    """The training runs' places in the ensemble, ascending."""
    held_out: Tensor
    """(run, coefficient): for each of them, the coefficients from fits that left it out."""
    residual_rows: Tensor
    """The rows of `runs` whose residuals are kept."""
    residuals: Tensor
    """(residual run, residual coefficient): the errors of their held-out guesses."""
    residual_patterns: tuple[Patterns, ...]
    """From those coefficients to each channel."""
    folds: np.ndarray | None = None
    """(run,): the member of the committee that never saw each. Only a warm start needs them."""

    def coefficients(self, inputs: Tensor, runs: np.ndarray | None = None) -> Tensor:
        """(row, coefficient). Where `runs` names a training run, they are those that never saw it."""
        if runs is None:
            return self.regression(inputs)
        wanted = torch.as_tensor(runs, device=inputs.device)
        rows = torch.searchsorted(self.runs, wanted).clamp(max=len(self.runs) - 1)
        trained = self.runs[rows] == wanted
        if trained.all():
            return self.held_out[rows]
        return torch.where(trained[:, None], self.held_out[rows], self.regression(inputs))

    def guess(self, coefficients: Tensor) -> Tensor:
        """Y*, (row, 2, *tiled)."""
        return decode(self.patterns, coefficients, self.mean[None])

    def first_guess(self, coefficients: Tensor) -> FirstGuess:
        """The same, as the U-Net takes it."""
        guess, (centre, gain) = self.guess(coefficients), self.standardisation
        return FirstGuess(
            guess, bounded(guess).sub_(centre).mul_(gain).clamp_(-_ANOMALY_LIMIT, _ANOMALY_LIMIT), self.unit
        )


def decode(patterns: tuple[Patterns, ...], coefficients: Tensor, base: Tensor) -> Tensor:
    """(row, 2, *tiled): each channel's patterns times `coefficients` (row, column), added to `base` (start, 2, *tiled).

    Rows that share a start are adjacent. Each channel of the result is contiguous, as the U-Net's ends want it.
    """
    maps = base.new_empty(2, len(base), len(coefficients) // len(base), *base.shape[2:])
    maps = maps.copy_(base.transpose(0, 1)[:, :, None]).flatten(1, 2)
    for channel, each in zip(maps, patterns, strict=True):
        each.add(coefficients, channel.flatten(1))
    return maps.transpose(0, 1)


def bounded(guess: Tensor) -> Tensor:
    """A copy in which the margin stops growing once it is beyond doubt."""
    copy = guess.clone()
    copy[:, 1].clamp_(-3, 3)
    return copy
